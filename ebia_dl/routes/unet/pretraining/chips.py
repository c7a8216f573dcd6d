"""Drawing the chips of a pretraining. They leave here as reflectance, for `recolouring`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from torch import Tensor

from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest
from ebia_dl.config import UNetConfig
from ebia_dl.imagery.features.composite import PERCENTILES
from ebia_dl.imagery.scene import ROLES
from ebia_dl.routes.unet.data.robust import HALO, SWIR, channels_of
from ebia_dl.routes.unet.pretraining.alterations import (
    lay_on_ground,
    retinted,
    under_clouds,
    under_ripples,
    with_seasons,
    with_sensor_noise,
    with_settlement_weight,
    with_surroundings,
    without_haze,
)
from ebia_dl.routes.unet.pretraining.cutting import Chip, cut_chip
from ebia_dl.routes.unet.pretraining.real_tiles import RealTile
from ebia_dl.routes.unet.pretraining.recolouring import draw_colours, prepare_batch
from ebia_dl.routes.unet.pretraining.tiles import (
    UNIT_WEIGHT,
    WEIGHT,
    read_tile,
)

WITHOUT_SWIR = 0.35
# The share of chips that is zoomed and turned by any angle, which doubles and drops pixels. It is the same
# for rendered and real ground, or the network would take imagery that was reprojected for open country.
WARPED = 0.45
RETINTED = 0.5  # of the rendered chips, whose built ground gets another colour
WITH_SEASONS = 0.3  # of the real chips with one date
CLOUDY = 0.05
NOISY = 0.4  # of the chips, which get the noise of an older sensor
PLAIN = 0.4  # of the chips, which are hardly spoilt, so that fine signs of a village are learnt too
CLEARED = 0.4  # of the real chips, whose haze is taken off, as in a product of surface reflectance
REAL_JITTER = 1.8  # times the model's
ON_REAL_GROUND = 0.4  # of the rendered chips, whose houses and roads are laid on a real chip
MOVED = 0.4  # of the real chips at a settlement, which is laid on other real ground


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
    rippled: float = 0.06  # the share of chips that lie under a sheet of thin cloud
    # Of the retinted chips, whose roofs all get one colour. It teaches the network to map thin cloud too.
    evened: float = 0

    @property
    def key(self) -> str:
        pool = self.renderings
        shares = self.real_share, self.rendered_weight, self.rippled, self.evened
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
                chip = retinted(chip, random, self.evened)
            if is_real := bool(self.real) and random.random() < ON_REAL_GROUND:
                chip = lay_on_ground(chip, self.real_chip(2, side, warped, random), random)
        if random.random() < CLOUDY:  # on one date: what is white all year is a town, and no cloud
            chip = under_clouds(chip, random)
        elif self.rippled and random.random() < self.rippled:
            chip = under_ripples(chip, random)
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
