"""The pretrained network's input: reflectance set against the site's own, so that any calibration will do."""

import math
from collections.abc import Sequence

import numpy as np

from ebia_dl.arrays import Array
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
# The ResNets also get each band as a share of the site's usual NIR.
COLOUR_CHANNELS = (*CHANNELS, *(f"{role}_colour" for role in ROLES))
DIMMEST_NIR, DIMMEST_COLOUR = 0.03, 0.02
FINEST_M, COARSEST_M = 17, 36  # it is pretrained on pixels of 20 to 30 m
HALO = 2  # pixels that `standardise` needs around those that it gives
QUANTILES = (1, 10, 50, 90)
FEWEST_LAND_PIXELS = 200


def channels_of(config: UNetConfig) -> tuple[str, ...]:
    return COLOUR_CHANNELS if config.encoder in RESNETS else CHANNELS


def downsampling_factor(resolution: float) -> int:
    """How many of a site's pixels, along a side, make one of the network's."""
    return math.ceil(FINEST_M / resolution)


def site_quantiles(medians: Array) -> Array:
    """(quantile, band) of the land among (band, pixel) values. Sea and cloud would swamp a site's own."""
    blue, green, _, nir = medians[:4]
    is_land = ~((nir < 0.1) & (nir < 0.7 * green)) & (blue < 0.35)
    land = medians[:, is_land] if is_land.sum() >= FEWEST_LAND_PIXELS else medians
    return np.asarray(np.percentile(land, QUANTILES, axis=1), np.float32)


def standardise(composite: Array, quantiles: Array, resolution: float, channels: Sequence[str]) -> Array:
    """The `channels` of a (percentile, band, y, x) composite with all six bands, or the first four.

    The median is given three times. Scaled by the site's spread, it shows what is unusual there. As the
    logarithm of its height over the darkest ground, it keeps the ratios of the bands through shadow. Less the
    mean of its neighbours, it shows the fine grain of a village, even under haze. The outer percentiles are
    given as their distance from it, which for a single date is 0. The colours tell a site that is all forest
    from one that is all desert, which look alike against their own spread. The composite's `HALO` is dropped.
    """
    darkest, low, typical, high = quantiles[..., None, None]
    spread = np.maximum(high - low, 1e-3)
    floor = darkest - 0.3 * spread
    median = composite[len(composite) // 2]
    detail = _arcsinh(14 * (trim_halo(median, 1) - _mean_of_neighbours(median)) / spread)
    strength = np.stack([abs(detail[VISIBLE]).mean(0), abs(detail[VISIBLE.stop :]).mean(0)])
    texture = np.log(_mean_of_neighbours(strength) + 0.1) + 0.5

    lowest, median, highest = (trim_halo(each, HALO) for each in (composite[0], median, composite[-1]))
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
