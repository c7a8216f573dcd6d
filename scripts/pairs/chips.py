"""Pairs of chips: rendered ones, and real ones with settlements painted in or out."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ebia_dl.common.arrays import Array
from ebia_dl.routes.unet.data.robust import HALO, SWIR
from ebia_dl.routes.unet.models.pair_network import other_year
from ebia_dl.routes.unet.pretraining.alterations import (
    chip_noise,
    lay_on_ground,
    under_clouds,
    with_seasons,
    with_surroundings,
)
from ebia_dl.routes.unet.pretraining.chips import (
    CLOUDY,
    REAL_JITTER,
    WARPED,
    WITH_SEASONS,
    PretrainingChips,
    as_sample,
)
from ebia_dl.routes.unet.pretraining.cutting import Chip, chip_at, draw_pixels
from ebia_dl.routes.unet.pretraining.tiles import BUILT_OVER, FULL, SETTLEMENT, WEIGHT, read_tile
from pairs.renderings import VIEWS, PairFiles

SOURCES = {"changing": 0.36, "still": 0.1, "real": 0.27, "built": 0.2, "dates": 0.07}
KINDS = (0.58, 0.24, 0.18)  # of the chips: at a settlement or a change, at a decoy, and anywhere
ON_REAL_GROUND, OTHER_COLOURS, WITHOUT_SWIR, OUT_OF_REGISTER = 0.3, 0.25, 0.15, 0.55
OTHER_GROUND = 0.35  # of the pairs on real ground: real fields change more than any recolouring does
LARGEST_SHIFT = 0.75  # pixels; whole ones are taken out before the network sees a pair
# How ground differs between seasons, in each band's spread: lighter, greener, drier.
_SEASONS = np.array([[1, 1, 1, 0.7, 0.9, 0.9], [-0.6, -0.4, -0.9, 1, -0.4, -0.8], [0, 0, 0.2, 0, 0.7, 0.7]])

Pair = tuple[Chip, Chip, Array]  # and where nothing was painted, so that even unlabelled ground is unchanged


@dataclass(frozen=True)
class PairChips:
    """A `ChipSource` whose arrays have a first axis of two years."""

    pairs: PairFiles
    count: int
    single: PretrainingChips
    revisited: list[Path]  # real tiles of several dates, between which nothing was built

    def draw(self, number: int, size: int, random: np.random.Generator) -> dict[str, Array]:
        source = random.choice(list(SOURCES), p=list(SOURCES.values()))
        draw = {
            "changing": self._changing,
            "still": self._still,
            "real": self._real,
            "built": self._built,
            "dates": self._dates,
        }[source]
        is_real = source in ("real", "built", "dates")
        *chips, untouched = draw(int(random.choice(3, p=KINDS)), size + 2 * HALO, random)
        jitter = self.single.config.jitter * (REAL_JITTER if is_real else 1)
        samples = []
        for chip in chips:
            if is_real and random.random() < WITH_SEASONS:
                chip = with_seasons(chip, random)
            if random.random() < CLOUDY:  # a village under a cloud has not gone
                chip = replace(under_clouds(chip, random), labels=chip.labels)
            samples.append(as_sample(chip, jitter, random))
        pair = {name: np.stack([each[name] for each in samples]) for name in samples[0]}
        for name in ("shift", "stretch"):  # the rest of the site is much the same in both years
            pair[name][1] += random.uniform(0.3, 1) * (pair[name][0] - pair[name][1])
        has_swir = np.array([chip.reflectance.shape[-1] > SWIR.start for chip in chips])
        offset = random.uniform(-1, 1, 2) * LARGEST_SHIFT * (random.random() < OUT_OF_REGISTER)
        return (
            pair
            | {
                "has_swir": has_swir & (random.random() >= WITHOUT_SWIR) & (random.random(2) > 0.02),
                "offset": random.permutation(np.float32([offset, (0, 0)])),
                "softness": 0.6 * pair["softness"],  # a shift softens too
                "untouched": np.stack([untouched[HALO:-HALO, HALO:-HALO]] * 2),
            }
        )

    def prepare(self, batch: Mapping[str, Tensor]) -> dict[str, Tensor]:
        batch = {name: values.transpose(0, 1).flatten(0, 1) for name, values in batch.items()}
        batch["reflectance"] = _shifted(batch["reflectance"].float(), batch["offset"])
        seen = ~batch["reflectance"][:, 1, 0, HALO:-HALO, HALO:-HALO].isnan()
        chips = self.single.prepare(batch)
        share, weight = chips["mask_settlement"], chips["mask_weight"]
        is_known = (weight > 0) & (other_year(weight) > 0)
        of_change = torch.where(
            is_known, weight.maximum(other_year(weight)).clamp(min=0.7), batch["untouched"]
        )
        return chips | {
            "mask_alone": (share - other_year(share)).clamp(min=0),
            "mask_alone_weight": of_change * (seen & other_year(seen)),
        }

    def _real_chip(self, kind: int, side: int, random: np.random.Generator) -> Chip:
        return self.single.real_chip(kind, side, random.random() < WARPED, random)

    def _changing(self, kind: int, side: int, random: np.random.Generator) -> Pair:
        tiles = [read_tile(file) for file in self.pairs(int(random.integers(self.count)))]
        pixels, views = draw_pixels(tiles[1], kind, side, False, random), random.integers(VIEWS, size=2)
        if random.random() >= OTHER_COLOURS:
            views[1] = views[0]
        earlier, later = (
            chip_at(tile, view, pixels, random) for tile, view in zip(tiles, views, strict=True)
        )
        if random.random() < ON_REAL_GROUND:
            ground = self._real_chip(2, side, random)
            then = self._real_chip(2, side, random) if random.random() < OTHER_GROUND else ground
            earlier = lay_on_ground(earlier, in_another_season(then, random), random)
            later = lay_on_ground(later, ground, random)
        return earlier, later, np.zeros((side, side), bool)

    def _still(self, kind: int, side: int, random: np.random.Generator) -> Pair:
        return _two_views(self.single.renderings.pick(0, random), kind, side, random)

    def _dates(self, kind: int, side: int, random: np.random.Generator) -> Pair:
        return _two_views(self.revisited[random.integers(len(self.revisited))], kind, side, random)

    def _built(self, _: int, side: int, random: np.random.Generator) -> Pair:
        """A real village, or a part of a real town, is laid on other real ground."""
        village = with_surroundings(self._real_chip(0, side, random), random)
        ground = self._real_chip(int(random.choice(3, p=(0.4, 0.2, 0.4))), side, random)
        cover = village.labels[..., BUILT_OVER] / np.float32(FULL)
        if cover.mean() > 0.3 or random.random() < 0.3:
            cover = np.minimum(cover, 6 * (chip_noise(side, 5, random) - random.uniform(-0.5, 0.8)))
        later = _covered(ground, village, cover.clip(0, 1))
        return in_another_season(ground, random), in_another_season(later, random), cover <= 0

    def _real(self, kind: int, side: int, random: np.random.Generator) -> Pair:
        chip = self._real_chip(kind, side, random)
        other = self._real_chip(int(random.integers(3)), side, random)
        cover = 6 * (chip_noise(side, int(random.integers(4, 16)), random) - random.uniform(-0.8, 2))
        if random.random() < 0.4:  # all changes but the settlements
            cover = np.minimum(
                cover, 1 - with_surroundings(chip, random).labels[..., BUILT_OVER] / np.float32(FULL)
            )
        elif random.random() < 0.7:  # the settlements of either are painted out, or in
            settled = chip if kind == 0 and random.random() < 0.6 else other
            part = 6 * (chip_noise(side, 5, random) - random.uniform(-2, 0.5))
            built = with_surroundings(settled, random).labels[..., BUILT_OVER] / np.float32(FULL)
            cover = np.maximum(cover, np.minimum(built, part))
        painted = _covered(chip, other, cover.clip(0, 1))
        if random.random() < 0.5:
            return in_another_season(chip, random), painted, cover <= 0
        return chip, in_another_season(painted, random), cover <= 0


def _two_views(path: Path, kind: int, side: int, random: np.random.Generator) -> Pair:
    tile = read_tile(path)
    pixels = draw_pixels(tile, kind, side, False, random)
    one, other = (chip_at(tile, view, pixels, random) for view in random.permutation(len(tile.views))[:2])
    return one, other, np.ones((side, side), bool)


def _covered(chip: Chip, other: Chip, cover: Array) -> Chip:
    """`chip` with pieces of `other`, which keep their contrast."""
    bands = min(each.reflectance.shape[-1] for each in (chip, other))
    below, above = (each.reflectance[:, :, :1, :bands].astype(np.float32) for each in (chip, other))
    above += chip.quantiles[2, :bands] - other.quantiles[2, :bands]
    reflectance = below + ndimage.gaussian_filter(cover, 0.6)[..., None, None] * (above - below)
    labels = np.where(cover[..., None] > 0.5, other.labels, chip.labels)
    labels[(cover > 0.5) & (chip.labels[..., WEIGHT] == 0), WEIGHT] = 0
    return Chip(reflectance, labels, chip.quantiles[:, :bands], chip.resolution)


def in_another_season(chip: Chip, random: np.random.Generator) -> Chip:
    """Pixels of one colour change alike, as a field does. Settlements change less, and pixel by pixel."""
    median = chip.reflectance[:, :, chip.reflectance.shape[2] // 2].astype(np.float32)
    side, bands = len(median), median.shape[-1]
    spread = np.maximum(chip.quantiles[3] - chip.quantiles[1], 1e-3)
    colour = np.nan_to_num((median - chip.quantiles[2]) / spread).clip(-2, 2)
    phases = np.stack([chip_noise(side, int(random.integers(3, 9)), random) for _ in _SEASONS], -1)
    waves = np.sin(colour @ random.normal(0, 1.3, (bands, 3)).astype(np.float32) + 1.5 * phases)
    settled = chip.labels[..., SETTLEMENT, None] / np.float32(FULL)
    grain = random.standard_normal(waves.shape, np.float32) * (0.25 + settled) * random.uniform(0, 0.12)
    change = (waves * (1 - 0.6 * settled) * random.uniform(0.03, 0.45) + grain) @ _SEASONS[:, :bands]
    return replace(chip, reflectance=np.maximum(median + change * spread, 0.4 * median)[:, :, None])


def _shifted(reflectance: Tensor, offset: Tensor) -> Tensor:
    """Moved by a part of a pixel, as scenes of two years are against each other."""
    for axis in (-2, -1):
        part = offset[:, axis].view(-1, 1, 1, 1, 1)
        beside = torch.where(part > 0, reflectance.roll(1, axis), reflectance.roll(-1, axis))
        reflectance = reflectance + part.abs() * (beside - reflectance).nan_to_num_()
    return reflectance
