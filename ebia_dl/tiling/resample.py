"""A raster on pixels a whole number of times coarser, and back."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ebia_dl.arrays import Array
from ebia_dl.geo.grid import Window
from ebia_dl.hashing import digest
from ebia_dl.tiling.raster import LazyRaster, Raster

READ_PIXELS = 512  # along a side of the finer raster, at once


def downsample(raster: Raster, factor: int) -> Raster:
    """The mean of each `factor` × `factor` pixels, of those that are not NaN."""
    if factor == 1:
        return raster
    grid = raster.grid
    height = math.ceil(grid.height / factor)
    width = math.ceil(grid.width / factor)
    coarse = replace(grid, resolution=grid.resolution * factor, height=height, width=width)
    return LazyRaster(coarse, digest(raster.key, factor), partial(_block_means, raster, factor))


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


def upsample(raster: Raster, factor: int, window: Window, *, bilinear: bool) -> Array:
    """A window of the grid that is `factor` times finer than that of a one-band `raster`."""
    rows = (np.arange(window.row, window.row + window.height) + 0.5) / factor - 0.5
    cols = (np.arange(window.col, window.col + window.width) + 0.5) / factor - 0.5
    top, left = math.floor(rows[0]), math.floor(cols[0])
    values = raster.read(Window(top, left, math.floor(rows[-1]) - top + 2, math.floor(cols[-1]) - left + 2))
    if not bilinear:
        return np.asarray(values[np.ix_(np.rint(rows).astype(int) - top, np.rint(cols).astype(int) - left)])

    def interpolated(layer: Array) -> Array:
        for axis, (places, first) in enumerate([(rows, top), (cols, left)]):
            before = np.floor(places).astype(int) - first
            share = np.expand_dims(places % 1, 1 - axis)
            layer = layer.take(before, axis) * (1 - share) + layer.take(before + 1, axis) * share
        return layer

    with np.errstate(invalid="ignore"):
        return np.asarray(interpolated(np.nan_to_num(values)) / interpolated(~np.isnan(values)), np.float32)
