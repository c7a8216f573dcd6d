"""Cutting chips from rendered and real tiles. They leave here as reflectance, for `recolouring`."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage
from torch import Tensor

from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest
from ebia_dl.config import UNetConfig
from ebia_dl.imagery.features.composite import PERCENTILES
from ebia_dl.imagery.scene import ROLES
from ebia_dl.routes.unet.data.robust import HALO, SWIR, channels_of
from ebia_dl.routes.unet.pretraining.real_tiles import RealTile
from ebia_dl.routes.unet.pretraining.recolouring import draw_colours, prepare_batch
from ebia_dl.routes.unet.pretraining.tiles import (
    BUILT_OVER,
    COVER,
    FULL,
    SETTLEMENT,
    UNIT_WEIGHT,
    WEIGHT,
    Tile,
    read_tile,
)

MEDIAN_ONLY = 0.4  # of the chips of a time series: many users hold just a median
WITHOUT_SWIR = 0.35
ZOOM = 1.25  # the most, either way
# The share of chips that is zoomed and turned by any angle, which doubles and drops pixels. It is the same
# for rendered and real ground, or the network would take imagery that was reprojected for open country.
WARPED = 0.45
RETINTED = 0.5  # of the rendered chips, whose built ground gets another colour
EVENED = 0.3  # of those
WITH_SEASONS = 0.3  # of the real chips with one date
CLOUDY = 0.05
NOISY = 0.4  # of the chips, which get the noise of an older sensor
PLAIN = 0.4  # of the chips, which are hardly spoilt, so that fine signs of a village are learnt too
CLEARED = 0.4  # of the real chips, whose haze is taken off, as in a product of surface reflectance
DARKENED = 0.25  # of the retinted chips, whose roofs are dark, as tiles are under a low sun
REAL_JITTER = 1.8  # times the model's
ON_REAL_GROUND = 0.4  # of the rendered chips, whose houses and roads are laid on a real chip
MOVED = 0.4  # of the real chips at a settlement, which is laid on other real ground
# How built ground differs from one country to the next: lighter, greyer, more like roofs in the infrared.
_TINTS = np.array([[1, 1, 1, 0.6, 0.6, 0.7], [0.6, 0.25, 0, -0.1, -0.4, -0.3], [0, 0, 0, -0.6, 0, 0.4]])
_PLASTER = np.array([0.16, 0.18, 0.2, 0.1, 0.12, 0.13], np.float32)  # how much brighter it is than the land
_NOISE = np.array([0.09, 0.07, 0.05, 0.02, 0.025, 0.035])  # the most, in spreads of each band
_AIR = np.array([0.85, 0.6, 0.6, 0.1, 0, 0], np.float32)  # the most of the darkest ground's light
_CLOUD_TOP = np.array([0.55, 0.55, 0.56, 0.6, 0.48, 0.36], np.float32)
_SKYLIGHT = np.array([0.95, 0.85, 0.8, 0.5, 0.4, 0.4], np.float32)  # of the darkest land, in a shadow


@dataclass(frozen=True)
class Chip:
    reflectance: Array  # (y, x, percentile, band), with `HALO`
    labels: Array  # (y, x, layer), likewise
    quantiles: Array
    resolution: float


@dataclass(frozen=True)
class Renderings:
    """`count` are in use at a time. Every so many chips, a fresh one takes the place of the oldest."""

    file: Callable[[int], Path]  # of a rendering's number; it makes one that is missing
    key: str
    count: int
    fresh_every: int | None = None
    first: int = 0  # the number of the first

    def pick(self, chip: int, random: np.random.Generator) -> Path:
        oldest = self.first + (chip // self.fresh_every if self.fresh_every else 0)
        return self.file(oldest + int(random.integers(self.count)))


@dataclass(frozen=True)
class PretrainingChips:
    renderings: Renderings
    real: Sequence[RealTile]
    real_share: float
    config: UNetConfig
    # Of a rendered settlement's pixel, beside one of open country. Rendered villages are plainer than real
    # ones, so with less the network is timid at their rims. With more it takes farms for hamlets.
    rendered_weight: float = 1.25

    @property
    def key(self) -> str:
        pool = self.renderings
        shares = self.real_share, self.rendered_weight
        return digest(pool.key, pool.count, pool.fresh_every, pool.first, self.real, shares)

    def prepare(self, batch: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return prepare_batch(batch, channels_of(self.config))

    def draw(self, number: int, size: int, random: np.random.Generator) -> dict[str, Array]:
        config, side = self.config, size + 2 * HALO
        kind = int(np.searchsorted([config.focus, config.focus + config.decoys], random.random()))
        jitter, is_plain = config.jitter, random.random() < PLAIN
        warped = not is_plain and random.random() < WARPED
        if is_real := bool(self.real) and random.random() < self.real_share:
            chip, jitter = self.real_chip(kind, side, warped, random), REAL_JITTER * jitter
            if kind == 0 and not is_plain and random.random() < MOVED:
                ground = self.real_chip(2, side, warped, random)
                chip = lay_on_ground(with_surroundings(chip, random), ground, random)
        else:
            chip = cut_chip(read_tile(self.renderings.pick(number, random)), kind, side, warped, random)
            chip = with_settlement_weight(chip, np.float32(self.rendered_weight) * chip.labels[..., WEIGHT])
            if random.random() < RETINTED:
                chip = retinted(chip, random)
            if is_real := bool(self.real) and random.random() < ON_REAL_GROUND:
                chip = lay_on_ground(chip, self.real_chip(2, side, warped, random), random)
        if random.random() < CLOUDY:  # on one date: what is white all year is a town, and no cloud
            chip = under_clouds(chip, random)
        elif is_real and chip.reflectance.shape[2] == 1 and random.random() < WITH_SEASONS:
            chip = with_seasons(chip, random)
        if not is_plain and random.random() < NOISY:
            chip = with_sensor_noise(chip, random)
        return as_sample(chip, jitter, random, is_plain)

    def real_chip(self, kind: int, side: int, warped: bool, random: np.random.Generator) -> Chip:
        chances = self._cumulative_chances[min(kind, 1)]
        tile = self.real[np.searchsorted(chances, random.random() * chances[-1], "right")]
        chip = cut_chip(read_tile(tile.path), kind, side, warped, random)
        if random.random() < CLEARED:
            chip = without_haze(chip, random)
        return with_settlement_weight(
            chip, np.float32(UNIT_WEIGHT * tile.settlement_weight) * (chip.labels[..., WEIGHT] > 0)
        )

    @cached_property
    def _cumulative_chances(self) -> tuple[Array, Array]:
        settled, labelled = np.cumsum([(tile.settled, tile.labelled) for tile in self.real], 0).T
        return settled if settled[-1] else labelled, labelled


def cut_chip(tile: Tile, kind: int, side: int, warped: bool, random: np.random.Generator) -> Chip:
    """A chip near one of the tile's centres of `kind`, flipped and turned. No pixel is interpolated."""
    view = int(random.integers(len(tile.views)))
    return chip_at(tile, view, draw_pixels(tile, kind, side, warped, random), random)


def draw_pixels(tile: Tile, kind: int, side: int, warped: bool, random: np.random.Generator) -> Array:
    """For each pixel of a chip, the number of the tile's pixel that it shows."""
    height, width, _ = tile.labels.shape
    row, col = tile.centres[kind, random.integers(tile.centres.shape[1])].tolist()
    down, across = random.integers(-side // 3, side // 3, 2).tolist()
    top = max(min(row + down - side // 2, height - side), 0)
    left = max(min(col + across - side // 2, width - side), 0)
    is_flipped = random.random() < 0.5
    if warped:
        rows, cols = _offsets(side, is_flipped, random.uniform(0, 4), ZOOM ** random.uniform(-1, 1))
    else:
        rows, cols = _square_offsets(side, is_flipped, int(random.integers(4)), 1)
    if warped or side > min(height, width):
        return np.asarray(_mirrored(rows + top, height) * width + _mirrored(cols + left, width))
    return np.asarray(rows * width + cols + (top * width + left))


def chip_at(tile: Tile, view: int, pixels: Array, random: np.random.Generator) -> Chip:
    reflectance = tile.views[view]
    values = reflectance.reshape(-1, *reflectance.shape[2:]).take(pixels, 0)
    labels = tile.labels.reshape(-1, tile.labels.shape[2]).take(pixels, 0)
    if values.shape[2] > 1 and random.random() < MEDIAN_ONLY:
        values = values[:, :, 1:2]
    return Chip(values, labels, tile.quantiles[view], tile.resolution)


def _offsets(side: int, is_flipped: bool, quarter_turns: float, zoom: float) -> tuple[Array, Array]:
    """For each pixel of a chip, the row and the column that it shows, from the chip's corner."""
    middle = (side - 1) / 2
    steps = np.arange(side, dtype=np.float32) - middle
    down, across = steps[:, None], -steps if is_flipped else steps
    cos, sin = zoom * math.cos(quarter_turns * math.pi / 2), zoom * math.sin(quarter_turns * math.pi / 2)
    rows, cols = middle + cos * down + sin * across, middle + cos * across - sin * down
    return np.rint(rows).astype(np.intp), np.rint(cols).astype(np.intp)


_square_offsets = lru_cache(64)(_offsets)


def _mirrored(places: Array, length: int) -> Array:
    """Places beyond a tile's edges, folded back into it."""
    return np.asarray(np.maximum(length - 1 - abs(length - 1 - abs(places)), 0))


def with_settlement_weight(chip: Chip, weight: Array) -> Chip:
    labels, share = chip.labels.copy(), chip.labels[..., SETTLEMENT] / np.float32(FULL)
    labels[..., WEIGHT] = np.minimum((1 - share) * labels[..., WEIGHT] + share * weight, FULL)
    return replace(chip, labels=labels)


def retinted(chip: Chip, random: np.random.Generator) -> Chip:
    """With houses, plots and roads of another colour, or evened out, as in a town that is all whitewashed.

    They are in a settlement or not, so this paints no label.
    """
    built = ndimage.gaussian_filter(chip.labels[..., BUILT_OVER] / np.float32(FULL), 0.6)
    lightness = -0.35 if random.random() < DARKENED else 0.1
    tint = (random.normal([lightness, 0, 0], [0.28, 0.2, 0.15]) @ _TINTS).astype(np.float32)
    if random.random() >= EVENED:
        return replace(chip, reflectance=chip.reflectance * np.exp(built[..., None, None] * tint))
    typical = chip.quantiles[2]
    colour = typical + np.exp(tint) * _PLASTER * random.uniform(0.2, 1.2)
    share = (random.uniform(0.25, 0.7) * built * ndimage.uniform_filter(built, 3))[..., None, None]
    return replace(chip, reflectance=chip.reflectance + share * (colour - chip.reflectance))


def with_surroundings(chip: Chip, random: np.random.Generator) -> Chip:
    """A real chip, on which the settlements and a ragged rim count as built over."""
    near = ndimage.gaussian_filter(chip.labels[..., SETTLEMENT] / np.float32(FULL), random.uniform(1, 4))
    labels = chip.labels.copy()
    share = (6 * near * np.exp(0.7 * chip_noise(len(near), 12, random))).clip(0, 1)
    labels[..., BUILT_OVER] = np.maximum(FULL * share, labels[..., SETTLEMENT])
    return replace(chip, labels=labels)


def lay_on_ground(built: Chip, ground: Chip, random: np.random.Generator) -> Chip:
    """The houses, plots and roads of one chip on the real ground of another, with the contrast that they had.

    Pieces of its countryside come along, so that being laid on is no sign of a settlement.
    """
    side, bands = len(built.labels), min(each.reflectance.shape[-1] for each in (built, ground))
    pieces = chip_noise(side, 8, random)
    cover = np.maximum(built.labels[..., BUILT_OVER] * np.float32(1.2 / FULL), 6 * (pieces - 1.1))
    cover = ndimage.gaussian_filter(cover.clip(0, 1), 0.6)
    above, below = (
        each.reflectance[:, :, each.reflectance.shape[2] // 2, :bands] for each in (built, ground)
    )
    quantiles = ground.quantiles[:, :bands]
    above = above + (quantiles[2] - built.quantiles[2, :bands])
    reflectance = cover[..., None] * above + (1 - cover[..., None]) * below
    is_laid = (cover > 0.5) | (built.labels[..., SETTLEMENT] > 0)
    labels = np.where(is_laid[..., None], built.labels, ground.labels)
    in_own_settlement = ground.labels[..., SETTLEMENT] > labels[..., SETTLEMENT]
    labels[in_own_settlement | (ground.labels[..., WEIGHT] == 0), WEIGHT] = 0
    return Chip(reflectance[:, :, None], labels, quantiles, ground.resolution)


def under_clouds(chip: Chip, random: np.random.Generator) -> Chip:
    """With small clouds that no mask caught, and their shadows. What they hide counts as open country."""
    side, bands = len(chip.labels), chip.reflectance.shape[-1]
    grain = chip_noise(side, side // 2, random)
    field = (
        chip_noise(side, int(random.integers(3, 12)), random)
        + 0.35 * chip_noise(side, 16, random)
        + 0.15 * grain
    )
    opacity = ((field - random.uniform(0.2, 1.4)) * random.uniform(0.5, 3)).clip(0, 1)[..., None]
    shadow = np.roll(opacity, random.integers(-15, 16, 2), (0, 1))
    tops = _CLOUD_TOP[:bands] * random.uniform(0.5, 1.2) * (1 + 0.15 * grain[..., None])
    darkest = chip.quantiles[0] * _SKYLIGHT[:bands]
    ground = chip.reflectance[:, :, chip.reflectance.shape[2] // 2]
    ground = ground + 0.7 * shadow * (darkest - ground)
    labels = chip.labels.copy()
    is_hidden = opacity[..., 0] > 0.5
    labels[is_hidden, SETTLEMENT], labels[is_hidden, COVER] = 0, 0
    return replace(chip, reflectance=(ground + opacity * (tops - ground))[:, :, None], labels=labels)


def with_seasons(chip: Chip, random: np.random.Generator) -> Chip:
    """One date with invented outer percentiles, or the network would learn that a time series is not real."""
    side, bands = len(chip.labels), chip.reflectance.shape[-1]
    median = chip.reflectance.astype(np.float32)
    swing = random.uniform(0.03, 0.25) * random.lognormal(0, 0.35, (2, bands)).astype(np.float32)
    fields = [chip_noise(side, int(random.integers(4, side // 2)), random) for _ in range(2)]
    swing = swing * np.exp(random.uniform(0.1, 0.5) * np.stack(fields, -1))[..., None]
    low, high = np.split(swing, 2, axis=2)
    return replace(chip, reflectance=np.concatenate([median / (1 + low), median, median * (1 + high)], 2))


def without_haze(chip: Chip, random: np.random.Generator) -> Chip:
    """With a share of the darkest ground's light taken off. Else haze alone would mark the Indian chips."""
    bands = chip.reflectance.shape[-1]
    haze = random.uniform(0.3, 1) * _AIR[: chip.quantiles.shape[1]] * chip.quantiles[0].clip(0)
    return replace(chip, reflectance=chip.reflectance - haze[:bands], quantiles=chip.quantiles - haze)


def with_sensor_noise(chip: Chip, random: np.random.Generator) -> Chip:
    """As TM and ETM+ show it, whose visible bands are grainy even on an even field."""
    side, bands = len(chip.labels), chip.reflectance.shape[-1]
    spread = chip.quantiles[3, :bands] - chip.quantiles[1, :bands]
    strength = (random.uniform(0.2, 1) * _NOISE[:bands] * spread).astype(np.float32)
    noise = random.standard_normal((side, side, 1, bands), np.float32)
    return replace(chip, reflectance=chip.reflectance + strength * noise)


def chip_noise(side: int, bumps: int, random: np.random.Generator) -> Array:
    coarse = Image.fromarray(random.standard_normal((bumps, bumps), np.float32))
    return np.asarray(coarse.resize((side, side), Image.Resampling.BICUBIC))


def as_sample(
    chip: Chip, jitter: float, random: np.random.Generator, is_plain: bool = False
) -> dict[str, Array]:
    """Arrays of one shape, whatever the chip's bands and percentiles."""
    bands = chip.reflectance.shape[-1]
    reflectance = np.zeros((len(PERCENTILES), len(ROLES), *chip.labels.shape[:2]), np.float16)
    reflectance[:, :bands] = np.ascontiguousarray(chip.reflectance.transpose(2, 3, 0, 1), np.float16)
    quantiles = np.zeros((len(chip.quantiles), len(ROLES)), np.float32)
    quantiles[:, :bands] = chip.quantiles
    return {
        "reflectance": reflectance,
        "labels": chip.labels[HALO:-HALO, HALO:-HALO],
        "quantiles": quantiles,
        "resolution": np.array(chip.resolution, np.float32),
        "has_swir": np.array(bands > SWIR.start and (is_plain or random.random() >= WITHOUT_SWIR)),
        **draw_colours(jitter, random, is_plain),
    }
