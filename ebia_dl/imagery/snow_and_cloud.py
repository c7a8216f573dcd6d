"""Snow and thick cloud in a scene that has no cloud mask, by their colour."""

from collections.abc import Mapping

import numpy as np
from scipy import ndimage

from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import trim_halo

NARROWEST_M = 150  # what is white and narrower may be a roof
CLOUD_BRIGHTNESS, CLOUD_REDNESS = 0.4, 1.2  # sand is as bright, but far redder than it is blue
SNOW_INDEX, SNOW_GREEN, SNOW_NIR = 0.4, 0.25, 0.2  # muddy water has the index of snow, but is dark in the NIR


def is_snow_or_cloud(bands: Mapping[str, Array], with_snow: bool) -> Array:
    """Which pixels have such a colour, from the reflectance of each band. It needs blue to NIR."""
    blue, green, red, nir = (bands[role] for role in ("blue", "green", "red", "nir"))
    is_cloud = (np.minimum.reduce([blue, green, red, nir]) > CLOUD_BRIGHTNESS) & (red < CLOUD_REDNESS * blue)
    if (swir := bands.get("swir1")) is None:
        return np.asarray(is_cloud)
    is_snow = (green - swir > SNOW_INDEX * (green + swir)) & (green > SNOW_GREEN) & (nir > SNOW_NIR)
    return np.asarray(is_cloud | is_snow if with_snow else is_cloud & ~is_snow)


def without_specks(white: Array, side: int) -> Array:
    """Those of the `white` pixels that lie in a white square of `side`. Beyond the array, all is white."""
    if not white.any():
        return white
    cores = ndimage.minimum_filter(np.pad(white, side, constant_values=True), side)
    return trim_halo(ndimage.maximum_filter(cores, side), side)
