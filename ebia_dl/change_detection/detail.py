"""The pattern of streets, roofs and gardens, in a form that can be compared between years and sensors."""

from functools import partial

import numpy as np
from scipy import ndimage

from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest
from ebia_dl.geo.grid import Window, trim_halo
from ebia_dl.imagery.features.composite import Composite
from ebia_dl.tiling.raster import LazyRaster, Raster
from ebia_dl.tiling.runtime import Runtime

BANDS = ("green_p50", "red_p50", "nir_p50")  # another stands in for any that a site lacks
FINEST_M, COARSEST_M = 15, 50  # the pattern lies between these scales
NEIGHBOURHOOD_M, ALIKE = 120, 0.5  # a pattern lasts where it has this correlation, over about this distance
STEPS = 1000  # values are whole numbers, so that their sums do not depend on the tiles


def local_contrast(composite: Composite, runtime: Runtime) -> Raster:
    """(band, y, x): local contrast, which hardly depends on the calibration. NaN where not seen."""
    stand_in = f"{composite.variables[0]}_p50"
    names = [name if name in composite.names else stand_in for name in BANDS]
    bands = LazyRaster(composite.grid, digest(composite.key, names), partial(composite.read, names=names))
    return runtime.compute("detail", bands.key, composite.grid, partial(_read_contrast, bands))


def pattern_lasts(before: Raster, after: Raster, window: Window) -> Array:
    """Where two years of `local_contrast` look alike."""
    sigma = NEIGHBOURHOOD_M / before.grid.resolution
    halo = round(3 * sigma)
    x, y = (np.nan_to_num(each.read(window.grow(halo))).astype(np.float64) for each in (before, after))
    mean = partial(ndimage.gaussian_filter, sigma=sigma, radius=halo, axes=(1, 2))
    correlation = mean(x * y) / np.sqrt((mean(x * x) + 1) * (mean(y * y) + 1))
    return trim_halo(correlation.mean(0) > ALIKE, halo)


def _read_contrast(bands: Raster, window: Window) -> Array:
    resolution = bands.grid.resolution
    halo = round(3 * COARSEST_M / resolution)
    values = np.log(np.maximum(bands.read(window.grow(halo)), 0.005), dtype=np.float64)
    observed = ~np.isnan(values[:1])

    def smoothed(metres: float) -> Array:
        blur = partial(ndimage.gaussian_filter, sigma=metres / resolution, radius=halo, axes=(1, 2))
        return np.asarray(blur(np.nan_to_num(values)) / np.maximum(blur(observed.astype(np.float64)), 1e-6))

    contrast = np.rint(STEPS * (smoothed(FINEST_M) - smoothed(COARSEST_M)))
    return trim_halo(np.where(observed, contrast, np.nan), halo).astype(np.float32)
