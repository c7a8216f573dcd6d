"""Polygon algebra that stays fast with many polygons."""

from collections.abc import Iterable, Iterator

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ebia_dl.common.arrays import Array

FEW_POLYGONS, FEW_CORNERS = 8, 2000


def geometry_array(items: Iterable[shapely.Geometry]) -> Array:
    return np.fromiter(items, dtype=object)


def polygon_parts(geometry: Array | shapely.Geometry) -> Array:
    """The single, non-empty polygons in any geometries."""
    parts: Array = shapely.get_parts(shapely.get_parts(geometry))
    return drop_empty(parts[shapely.get_type_id(parts) == shapely.GeometryType.POLYGON])


def connected_groups(count: int, first: Array, second: Array) -> Array:
    """For `count` items linked in pairs, the number of the connected group of each."""
    links = coo_array((np.ones(len(first), bool), (first, second)), shape=(count, count))
    return np.asarray(connected_components(links, directed=False)[1])


def union_by_group(polygons: Array, group: Array) -> Array:
    """The union of each group, in the order of the groups' numbers."""
    order = np.argsort(group, kind="stable")
    members = np.split(polygons[order], np.flatnonzero(np.diff(group[order])) + 1)
    return geometry_array(
        each[0] if len(each) == 1 else shapely.union_all(each) for each in members if len(each)
    )


def dissolve(polygons: Array) -> Array:
    """Join polygons that overlap or share an edge. A shared corner does not join them."""
    first, second = shapely.STRtree(polygons).query(polygons, predicate="intersects")
    return polygon_parts(union_by_group(polygons, connected_groups(len(polygons), first, second)))


def as_multipolygon(geometry: Array | shapely.Geometry) -> shapely.MultiPolygon:
    """Without the points and lines that an overlay leaves where shapes touch.

    With them, GEOS fails on the next overlay if its other shape is empty.
    """
    return shapely.MultiPolygon(list(polygon_parts(geometry)))


def clip(polygons: Array, area: shapely.Geometry) -> Array:
    """What lies inside `area` of each polygon; empty where nothing does."""
    if len(polygons) <= FEW_POLYGONS or shapely.get_num_coordinates(area) <= FEW_CORNERS:
        return _clip_plainly(polygons, area)
    # Each overlay reads all of its area, so a few neighbours at a time get only the rings around them.
    rings, owner = shapely.get_rings(polygon_parts(area), return_index=True)
    index, corners = shapely.STRtree(rings), np.nan_to_num(shapely.bounds(polygons))
    clipped = polygons.copy()
    for group in _neighbours(corners, np.arange(len(polygons))):
        box = shapely.box(*corners[group, :2].min(0) - 1, *corners[group, 2:].max(0) + 1)
        near = np.sort(index.query(box))  # a shell comes before its holes, and its bounds hold theirs
        parts = shapely.polygons(rings[near], indices=np.unique(owner[near], return_inverse=True)[1])
        clipped[group] = _clip_plainly(polygons[group], shapely.MultiPolygon(list(parts)))
    return clipped


def _clip_plainly(polygons: Array, area: shapely.Geometry) -> Array:
    area = shapely.from_wkb(area.wkb)  # a prepared geometry is not safe to share between threads
    shapely.prepare(area)
    clipped = polygons.copy()
    touching = shapely.intersects(area, polygons)
    clipped[~touching] = shapely.Polygon()
    for index in np.flatnonzero(touching & ~shapely.covers(area, polygons)):
        clipped[index] = as_multipolygon(polygons[index].intersection(area))
    return clipped


def _neighbours(corners: Array, numbers: Array) -> Iterator[Array]:
    """The `numbers` in small groups whose `corners` lie close together."""
    if len(numbers) <= FEW_POLYGONS:
        yield numbers
        return
    along = corners[numbers, np.ptp(corners[numbers, :2], axis=0).argmax()]
    for half in np.array_split(numbers[np.argsort(along)], 2):
        yield from _neighbours(corners, half)


def without(polygons: Array, others: Array) -> Array:
    """What lies outside all `others` of each polygon."""
    index = shapely.STRtree(others)
    return geometry_array(
        as_multipolygon(polygon - shapely.union_all(others[index.query(polygon, "intersects")]))
        for polygon in polygons
    )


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


def drop_empty(polygons: Array) -> Array:
    return np.asarray(polygons[shapely.area(polygons) > 0])


def canonical_form(polygons: Array) -> Array:
    """The same polygons, north to south, in a form that does not show how they were pieced together."""
    # Normalising first starts each ring at a true corner, which simplifying would otherwise keep.
    return north_to_south(shapely.normalize(shapely.simplify(shapely.normalize(polygons), 0)))


def north_to_south(polygons: Array) -> Array:
    west, south, east, north = shapely.bounds(polygons).reshape(-1, 4).T
    return polygons[np.lexsort((shapely.area(polygons), east, south, west, -north))]
