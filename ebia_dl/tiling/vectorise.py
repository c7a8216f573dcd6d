"""Polygons from masks, joined across tiles."""

from collections.abc import Callable
from functools import partial

import numpy as np
import shapely
from affine import Affine
from rasterio.features import shapes

from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import Grid, Window
from ebia_dl.geo.polygons import canonical_form, dissolve, geometry_array
from ebia_dl.tiling.runtime import Runtime


def polygonize(mask: Array, window: Window) -> Array:
    """The 4-connected regions of a mask, as polygons in pixel coordinates."""
    rows, cols = np.flatnonzero(mask.any(1)), np.flatnonzero(mask.any(0))
    if not len(rows):
        return geometry_array([])
    mask = mask[rows[0] : rows[-1] + 1, cols[0] : cols[-1] + 1]
    # The half keeps the transform from being the identity, which rasterio warns about.
    origin = Affine.translation(window.col + cols[0] + 0.5, window.row + rows[0])
    found = shapes(mask.astype(np.uint8), mask, transform=origin)
    rings = ([np.array(ring) - [0.5, 0] for ring in shape["coordinates"]] for shape, _ in found)
    return geometry_array(shapely.Polygon(each[0], each[1:]) for each in rings)


def vectorise(mask: Callable[[Window], Array], grid: Grid, runtime: Runtime) -> Array:
    """Whole polygons, along pixel edges, from a mask that is read tile by tile."""
    return join_tiles(partial(_trace_tile, mask), grid, runtime)


def _trace_tile(mask: Callable[[Window], Array], tile: Window) -> Array:
    return polygonize(mask(tile), tile)


def join_tiles(outline: Callable[[Window], Array], grid: Grid, runtime: Runtime) -> Array:
    """Whole polygons on the map, from the pieces in pixel coordinates that `outline` finds in each tile.

    The pieces' corners must be exact binary fractions, so that neighbours fit exactly.
    """
    tiles, inner, cut = grid.tiles(runtime.tile_size), [], []
    for pieces, (row, col, height, width) in zip(runtime.map(outline, tiles, "Outlines"), tiles, strict=True):
        bounds = shapely.bounds(pieces).reshape(-1, 4)
        at_top_or_left = (bounds[:, :2] <= [col, row]).any(1)
        at_bottom_or_right = (bounds[:, 2:] >= [col + width - 1, row + height - 1]).any(1)
        is_cut = at_top_or_left | at_bottom_or_right
        inner.append(pieces[~is_cut])
        cut.append(pieces[is_cut])
    in_pixels = canonical_form(np.concatenate([*inner, dissolve(np.concatenate(cut))]))
    return canonical_form(grid.to_map(in_pixels))
