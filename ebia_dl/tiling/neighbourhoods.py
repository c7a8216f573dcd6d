"""Statistics of the ground near each pixel, which depend on neither the site's extent nor its corner.

The ground is divided into fixed cells of about 2.4 km. Each corner of a cell takes its statistics from the
4 × 4 cells around it, and a pixel interpolates between the corners of its own cell. So nothing counts that
lies over 7.3 km away along either axis.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest
from ebia_dl.geo.grid import Window
from ebia_dl.tiling.raster import LazyRaster, Raster
from ebia_dl.tiling.resample import reframe, upsample
from ebia_dl.tiling.runtime import Runtime

SAMPLE_M = 90  # the most from one sampled pixel to the next
CELL = 27  # samples along a side
REACH = 2  # cells from a corner
SAMPLE_TILE, CORNER_TILE = 6 * CELL, 16


def local_statistics(
    raster: Raster, summarise: Callable[[Array], Array], name: str, runtime: Runtime
) -> Raster:
    """(statistic, band, y, x) on the raster's grid, and a little beyond it.

    `summarise` turns (band, pixel) values into (statistic, band). It may get no pixel at all.
    """
    step = max(int(SAMPLE_M / raster.grid.resolution), 1)
    # One more ring of cells serves a network's halo.
    cells = raster.grid.coarser(step * CELL).grow(1)
    sampled = cells.grow(REACH).finer(CELL)
    fine = reframe(raster, replace(sampled.finer(step), resolution=raster.grid.resolution))
    samples = runtime.with_tile_size(SAMPLE_TILE).compute(
        "samples", raster.key, sampled, partial(_read_samples, fine, step)
    )
    half = cells.resolution / 2
    corners = replace(
        cells,
        west=cells.west - half,
        north=cells.north + half,
        height=cells.height + 1,
        width=cells.width + 1,
    )
    stored = runtime.with_tile_size(CORNER_TILE).compute(
        name, samples.key, corners, partial(_summarise_tile, samples, summarise)
    )
    return LazyRaster(raster.grid, digest(stored.key), partial(upsample, stored, raster.grid, bilinear=True))


def _read_samples(raster: Raster, step: int, tile: Window) -> Array:
    return raster.read(tile.finer(step))[:, step // 2 :: step, step // 2 :: step]


def _summarise_tile(samples: Raster, summarise: Callable[[Array], Array], tile: Window) -> Array:
    more = 2 * REACH - 1
    values = samples.read(Window(tile.row, tile.col, tile.height + more, tile.width + more).finer(CELL))
    found = []
    for row, col in np.ndindex(tile.shape):
        near = values[:, row * CELL :, col * CELL :][:, : 2 * REACH * CELL, : 2 * REACH * CELL]
        near = near.reshape(len(near), -1)
        found.append(summarise(near.compress(~np.isnan(near[0]), 1)))
    return np.stack(found, -1, dtype=np.float32).reshape(*found[0].shape, *tile.shape)
