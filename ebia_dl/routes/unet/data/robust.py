"""The pretrained network's input: reflectance set against the land nearby, so any calibration will do."""

import math
from collections.abc import Sequence

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.config.models import RESNETS, UNetConfig
from ebia_dl.geo.grid import trim_halo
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
DIMMEST_NIR, DIMMEST_COLOUR = 0.03, 0.02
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


def standardise(composite: Array, quantiles: Array, resolution: float, channels: Sequence[str]) -> Array:
    """The `channels` of a (percentile, band, y, x) composite with all six bands, or the first four.

    `quantiles` are (quantile, band, y, x), of the land near each pixel.

    The median is given three times. Scaled by the land's spread, it shows what is unusual there. As the
    logarithm of its height over the darkest ground, it keeps the ratios of the bands through shadow. Less the
    mean of its neighbours, it shows the fine grain of a village, even under haze. The outer percentiles are
    given as their distance from it, which for a single date is 0. The colours tell a site that is all forest
    from one that is all desert, which look alike against their own spread. The composite's `HALO` is dropped.
    """
    darkest, low, typical, high = np.broadcast_to(quantiles, (len(QUANTILES), *composite.shape[1:]))
    spread = np.maximum(high - low, 1e-3)
    median = composite[len(composite) // 2]
    detail = _arcsinh(14 * (trim_halo(median, 1) - _mean_of_neighbours(median)) / trim_halo(spread, 1))
    strength = np.stack([abs(detail[VISIBLE]).mean(0), abs(detail[VISIBLE.stop :]).mean(0)])
    texture = np.log(_mean_of_neighbours(strength) + 0.1) + 0.5

    lowest, median, highest = (trim_halo(each, HALO) for each in (composite[0], median, composite[-1]))
    darkest, typical, spread = (trim_halo(each, HALO) for each in (darkest, typical, spread))
    floor = darkest - 0.3 * spread
    by_band = [
        _arcsinh(2.5 * (median - lowest) / spread),
        _arcsinh(2.5 * (median - typical) / spread),
        _arcsinh(2.5 * (highest - median) / spread),
        1.5 * np.log(np.maximum((median - floor) / (typical - floor), 0.1)),
        trim_halo(detail, 1),
    ]
    image = np.zeros((len(channels), *median.shape[1:]), np.float32)
    for number, values in enumerate(by_band):
        image[number * len(ROLES) :][: len(values)] = values
    shared, colours = np.split(image, [len(CHANNELS)])
    shared[-4:-2] = texture
    shared[-2] = len(median) < len(ROLES)
    shared[-1] = (30 - resolution) / 10
    if len(colours):
        shares = median / np.maximum(typical[NIR], DIMMEST_NIR)
        colours[: len(median)] = np.log(np.maximum(shares, DIMMEST_COLOUR)) + 1
    image[:, np.isnan(median[0])] = np.nan
    return image


def _mean_of_neighbours(values: Array) -> Array:
    """The mean of the seen pixels of each 3 × 3 window. The halo of one pixel is dropped."""

    def total(layer: Array) -> Array:
        rows = layer[..., :-2, :] + layer[..., 1:-1, :] + layer[..., 2:, :]
        return np.asarray(rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:])

    observed = ~np.isnan(values[0])
    return np.asarray(
        total(np.where(observed, values, 0)) / np.maximum(total(observed.astype(np.float32)), 1)
    )


def _arcsinh(values: Array) -> Array:
    """Through the logarithm, which numpy vectorises on every processor."""
    size = np.abs(values)
    size += np.sqrt(size * size + 1)
    return np.asarray(np.copysign(np.log(size, out=size), values, out=size))
