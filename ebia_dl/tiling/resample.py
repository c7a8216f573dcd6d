"""A raster on another extent, on pixels a whole number of times coarser, and back."""

from functools import partial

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest
from ebia_dl.geo.grid import Grid, Window
from ebia_dl.tiling.raster import LazyRaster, Raster

READ_PIXELS = 512  # along a side of the finer raster, at once


def reframe(raster: Raster, grid: Grid) -> Raster:
    """The raster on a `grid` that has the same pixels, and another extent."""
    return LazyRaster(grid, digest(raster.key, grid), partial(_read_reframed, raster, grid))


def _read_reframed(raster: Raster, grid: Grid, window: Window) -> Array:
    return raster.read(raster.grid.around(grid.bounds(window)))


def downsample(raster: Raster, factor: int) -> Raster:
    """The mean of each `factor` × `factor` pixels, of those that are not NaN."""
    if factor == 1:
        return raster
    coarse = raster.grid.coarser(factor)
    fine = reframe(raster, raster.grid.aligned(factor))
    return LazyRaster(coarse, digest(fine.key, factor), partial(_block_means, fine, factor))


def _block_means(raster: Raster, factor: int, window: Window) -> Array:
    step, means = max(READ_PIXELS // factor, 1), None
    for part in window.split(step, step):
        values = raster.read(part.finer(factor)).astype(np.float32, copy=False)
        values = values.reshape(*values.shape[:-2], part.height, factor, part.width, factor)
        if means is None:
            means = np.empty((*values.shape[:-4], *window.shape), np.float32)
        with np.errstate(invalid="ignore"):
            means[..., *part.within(window)] = np.nansum(values, (-3, -1)) / (~np.isnan(values)).sum((-3, -1))
    assert means is not None
    return means


def upsample(raster: Raster, grid: Grid, window: Window, *, bilinear: bool) -> Array:
    """A window of `grid`, whose pixels are no coarser than the raster's. Interpolation skips NaN."""
    coarse = raster.grid
    x, y = grid.centres(window)
    # Rounded, so that a place gets the same value whatever the corners of the two grids.
    rows = np.round((coarse.north - y) / coarse.resolution - 0.5, 6)
    cols = np.round((x - coarse.west) / coarse.resolution - 0.5, 6)
    top, left = int(rows[0] // 1), int(cols[0] // 1)
    rows, cols = rows - top, cols - left
    values = raster.read(Window(top, left, int(rows[-1]) + 2, int(cols[-1]) + 2))
    if not bilinear:
        return np.asarray(values.take(np.rint(rows).astype(int), -2).take(np.rint(cols).astype(int), -1))
    if (seen := ~np.isnan(values)).all():
        return _interpolate(values, rows, cols)
    with np.errstate(invalid="ignore"):
        weights = _interpolate(seen.astype(np.float32), rows, cols)
        return np.asarray(_interpolate(np.nan_to_num(values), rows, cols) / weights)


def _interpolate(values: Array, rows: Array, cols: Array) -> Array:
    for axis, places in ((-1, cols), (-2, rows[:, None])):
        before = places.astype(int).ravel()
        steps = np.diff(values, axis=axis).take(before, axis)
        steps *= (places % 1).astype(np.float32)
        steps += values.take(before, axis)
        values = steps
    return values
