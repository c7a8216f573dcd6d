"""Polygon algebra that stays fast with many polygons, and polygons from tiled masks."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
import shapely
from affine import Affine
from rasterio.features import shapes
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ebia_dl.geo.grid import Grid, Window
from ebia_dl.geo.runtime import Runtime
from ebia_dl.support.arrays import Array


def geometries(items: Iterable[shapely.Geometry]) -> Array:
    return np.fromiter(items, dtype=object)


def polygons_of(geometry: Array | shapely.Geometry) -> Array:
    """The single, non-empty polygons in any geometries."""
    parts: Array = shapely.get_parts(shapely.get_parts(geometry))
    return present(parts[shapely.get_type_id(parts) == shapely.GeometryType.POLYGON])


def groups(count: int, first: Array, second: Array) -> Array:
    """For `count` items linked in pairs, the number of the connected group of each."""
    links = coo_array((np.ones(len(first), bool), (first, second)), shape=(count, count))
    return np.asarray(connected_components(links, directed=False)[1])


def unite(polygons: Array, group: Array) -> Array:
    """The union of each group, in the order of the groups' numbers."""
    order = np.argsort(group, kind="stable")
    members = np.split(polygons[order], np.flatnonzero(np.diff(group[order])) + 1)
    return geometries(each[0] if len(each) == 1 else shapely.union_all(each) for each in members if len(each))


def dissolve(polygons: Array) -> Array:
    """Join polygons that overlap or share an edge. A shared corner does not join them."""
    first, second = shapely.STRtree(polygons).query(polygons, predicate="intersects")
    return polygons_of(unite(polygons, groups(len(polygons), first, second)))


def clip(polygons: Array, area: shapely.Geometry) -> Array:
    """What lies inside `area` of each polygon; empty where nothing does."""
    area = shapely.from_wkb(area.wkb)  # a prepared geometry is not safe to share between threads
    shapely.prepare(area)
    clipped = polygons.copy()
    touching = shapely.intersects(area, polygons)
    clipped[~touching] = shapely.Polygon()
    for index in np.flatnonzero(touching & ~shapely.covers(area, polygons)):
        clipped[index] = shapely.MultiPolygon(list(polygons_of(polygons[index].intersection(area))))
    return clipped


def holes_of(polygons: Array) -> Array:
    rings, owner = shapely.get_rings(polygons, return_index=True)
    return np.asarray(shapely.polygons(rings[np.diff(owner, prepend=-1) == 0]))


def fill_holes(polygons: Array, fill: Array) -> Array:
    """Fill those of `holes_of(polygons)` that `fill` marks. Islands in them become part of their host."""
    if not fill.any():
        return polygons
    rings, owner = shapely.get_rings(polygons, return_index=True)
    keep = np.ones(len(rings), bool)
    keep[np.diff(owner, prepend=-1) == 0] = ~fill
    filled = shapely.polygons(rings[keep], indices=owner[keep])
    islands = shapely.STRtree(shapely.point_on_surface(polygons)).query(
        shapely.polygons(rings[~keep]), "contains"
    )
    return np.delete(filled, islands[1])


def present(polygons: Array) -> Array:
    return np.asarray(polygons[shapely.area(polygons) > 0])


def canonical(polygons: Array) -> Array:
    """The same polygons, north to south, in a form that does not show how they were pieced together."""
    # Normalising first starts each ring at a true corner, which simplifying would otherwise keep.
    polygons = shapely.normalize(shapely.simplify(shapely.normalize(polygons), 0))
    west, south, east, north = shapely.bounds(polygons).reshape(-1, 4).T
    return polygons[np.lexsort((shapely.area(polygons), east, south, west, -north))]


def trace(mask: Array, window: Window) -> Array:
    """The 4-connected regions of a mask, as polygons in pixel coordinates."""
    rows, cols = np.flatnonzero(mask.any(1)), np.flatnonzero(mask.any(0))
    if not len(rows):
        return geometries([])
    mask = mask[rows[0] : rows[-1] + 1, cols[0] : cols[-1] + 1]
    # The half keeps the transform from being the identity, which rasterio warns about.
    origin = Affine.translation(window.col + cols[0] + 0.5, window.row + rows[0])
    found = shapes(mask.astype(np.uint8), mask, transform=origin)
    rings = ([np.array(ring) - [0.5, 0] for ring in shape["coordinates"]] for shape, _ in found)
    return geometries(shapely.Polygon(each[0], each[1:]) for each in rings)


def vectorise(mask: Callable[[Window], Array], grid: Grid, runtime: Runtime) -> Array:
    """Whole polygons, along pixel edges, from a mask that is read tile by tile."""
    return join_tiles(partial(_trace_tile, mask), grid, runtime)


def _trace_tile(mask: Callable[[Window], Array], tile: Window) -> Array:
    return trace(mask(tile), tile)


def join_tiles(outline: Callable[[Window], Array], grid: Grid, runtime: Runtime) -> Array:
    """Whole polygons on the map, from the pieces in pixel coordinates that `outline` finds in each tile.

    The pieces' corners must be exact binary fractions, so that neighbours fit exactly.
    """
    tiles, inner, cut = grid.tiles(runtime.tile_size), [], []
    for pieces, (row, col, height, width) in zip(runtime.map(outline, tiles, "Outlines"), tiles, strict=True):
        bounds = shapely.bounds(pieces).reshape(-1, 4)
        is_cut = (bounds[:, :2] <= [col, row]).any(1) | (
            bounds[:, 2:] >= [col + width - 1, row + height - 1]
        ).any(1)
        inner.append(pieces[~is_cut])
        cut.append(pieces[is_cut])
    return canonical(grid.to_map(canonical(np.concatenate([*inner, dissolve(np.concatenate(cut))]))))
