"""The pattern of streets, roofs and gardens, in a form that can be compared between years and sensors."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import ndimage
from skimage.registration import phase_cross_correlation

from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest
from ebia_dl.geo.grid import Window, trim_halo
from ebia_dl.imagery.features.composite import Composite
from ebia_dl.tiling.raster import LazyRaster, Raster
from ebia_dl.tiling.runtime import Runtime
from ebia_dl.tiling.sampling import systematic_windows

BANDS = ("green_p50", "red_p50", "nir_p50")  # another stands in for any that a site lacks
FINEST_M, COARSEST_M = 15, 50  # the pattern lies between these scales
STEPS = 1000  # values are whole numbers, so that their sums do not depend on the tiles
PLOT = 512  # pixels
LARGEST_SHIFT = 3  # pixels; a larger one is chance


def local_contrast(composite: Composite, runtime: Runtime) -> Raster:
    """(band, y, x): local contrast, which hardly depends on the calibration. NaN where not seen."""
    stand_in = f"{composite.variables[0]}_p50"
    names = [name if name in composite.names else stand_in for name in BANDS]
    bands = LazyRaster(composite.grid, digest(composite.key, names), partial(composite.read, names=names))
    return runtime.compute("detail", bands.key, composite.grid, partial(_read_contrast, bands))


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


def coregister(details: Sequence[Raster]) -> list[Raster]:
    """Each year's detail, moved onto that of the next. Old and new scenes often lie half a pixel apart."""
    result = [details[-1]]
    for detail in details[-2::-1]:
        shift = estimate_shift(detail, result[0])
        result.insert(
            0, LazyRaster(detail.grid, digest(detail.key, shift), partial(_read_shifted, detail, shift))
        )
    return result


def estimate_shift(moving: Raster, fixed: Raster) -> Array:
    """The rows and columns by which one year's detail must move to lie on another's."""

    def on_both(window: Window) -> Array:
        return np.asarray(~np.isnan(moving.read(window)[0] + fixed.read(window)[0]))

    shifts = []
    for plot in systematic_windows(fixed.grid, PLOT, on_both):
        images = [np.nan_to_num(each.read(plot).mean(0)) for each in (fixed, moving)]
        if all(image.any() for image in images):
            shifts.append(phase_cross_correlation(*images, upsample_factor=8, normalization=None)[0])
    credible = [shift for shift in shifts if abs(shift).max() <= LARGEST_SHIFT]
    return np.median(credible, 0) if credible else np.zeros(2)


def _read_shifted(detail: Raster, shift: Array, window: Window) -> Array:
    halo = LARGEST_SHIFT + 1
    values = detail.read(window.grow(halo))
    moved = np.stack([ndimage.shift(np.nan_to_num(band), shift, order=1) for band in values])
    return trim_halo(np.where(np.isnan(values), np.nan, np.rint(moved)), halo)
