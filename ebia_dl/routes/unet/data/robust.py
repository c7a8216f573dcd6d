"""The pretrained network's input: reflectance set against the land nearby, so any calibration will do."""

import math

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.config.models import RESNETS, UNetConfig
from ebia_dl.imagery.features.composite import PERCENTILES
from ebia_dl.imagery.scene import ROLES

VISIBLE, NIR, SWIR = slice(0, 3), 3, slice(4, 6)
CHANNELS = (
    *(f"{role}_p{level}" for level in PERCENTILES for role in ROLES),
    *(f"{role}_log" for role in ROLES),
    *(f"{role}_detail" for role in ROLES),
    "visible_texture",
    "infrared_texture",
    "lacks_swir",
    "pixel_size",
)
# The ResNets also get each band as a share of the usual NIR.
COLOUR_CHANNELS = (*CHANNELS, *(f"{role}_colour" for role in ROLES))
FINEST_M, COARSEST_M = 17, 36  # it is pretrained on pixels of 20 to 30 m
HALO = 2  # pixels that `standardise` needs around those that it gives
QUANTILES = (1, 10, 50, 90)
FEWEST_LAND_PIXELS = 30
# For the open sea, whose own spread would make villages of its waves.
_USUAL_LAND = np.array(
    [
        [0.02, 0.035, 0.025, 0.12, 0.08, 0.04],
        [0.03, 0.05, 0.04, 0.2, 0.14, 0.07],
        [0.05, 0.08, 0.08, 0.27, 0.22, 0.13],
        [0.08, 0.11, 0.13, 0.35, 0.3, 0.22],
    ],
    np.float32,
)


def channels_of(config: UNetConfig) -> tuple[str, ...]:
    return COLOUR_CHANNELS if config.encoder in RESNETS else CHANNELS


def downsampling_factor(resolution: float) -> int:
    """How many of a site's pixels, along a side, make one of the network's."""
    return math.ceil(FINEST_M / resolution)


def land_quantiles(medians: Array) -> Array:
    """(quantile, band) of the land among (band, pixel) values. Sea and cloud would swamp the land's own."""
    blue, green, _, nir = medians[:4]
    is_dry = (nir >= 0.1) | (nir >= 0.7 * green)
    for chosen in (is_dry & (blue < 0.35), is_dry):
        if (count := chosen.sum()) >= FEWEST_LAND_PIXELS:
            land = np.sort(medians.compress(chosen, 1).astype(np.float32, copy=False))
            return land[:, np.multiply(QUANTILES, count) // 100].T
    return _USUAL_LAND[:, : len(medians)]
