"""The mean of a raster inside each polygon."""

from collections.abc import Callable
from functools import partial

import numpy as np
import shapely

from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import Grid, Window
from ebia_dl.tiling.runtime import Runtime


def zonal_means(
    polygons: Array, read: Callable[[Window], Array], bands: int, grid: Grid, runtime: Runtime
) -> Array:
    """(polygon, band) means over the pixels with their centre inside; 0 where there are none.

    `read` gives whole numbers, whose sums do not depend on the order of the tiles.
    """
    index = shapely.STRtree(polygons)
    near = [(tile, index.query(grid.box(tile))) for tile in grid.tiles(runtime.tile_size)]
    near = [(tile, members) for tile, members in near if len(members)]
    jobs = [(tile, polygons[members]) for tile, members in near]
    sums = np.zeros((len(polygons), 1 + bands))
    for found, (_, members) in zip(
        runtime.map(partial(_sums, read, grid), jobs, "Attributes"), near, strict=True
    ):
        sums[members] += found
    return np.asarray(sums[:, 1:] / np.maximum(sums[:, :1], 1))


def _sums(read: Callable[[Window], Array], grid: Grid, job: tuple[Window, Array]) -> Array:
    tile, polygons = job
    zones = grid.rasterize(polygons, tile)
    inside = zones > 0
    values = read(tile).reshape(-1, *tile.shape)[:, inside]
    return np.stack([np.bincount(zones[inside] - 1, each, len(polygons)) for each in (None, *values)], 1)
