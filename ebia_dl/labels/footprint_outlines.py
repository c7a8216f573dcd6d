"""Settlement outlines from building footprints: grown, shrunk, with small holes filled, if they hold enough.

The footprints are sorted into tiles on disk, so memory goes by the fullest tile and time by their number.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import shapely

from ebia_dl.common.arrays import Array
from ebia_dl.config import Outlines
from ebia_dl.geo.grid import HECTARE
from ebia_dl.geo.polygons import (
    canonical_form,
    connected_groups,
    fill_holes,
    holes_of,
    north_to_south,
    polygon_parts,
    union_by_group,
)
from ebia_dl.tiling.runtime import Runtime

TILE_M = 3000
QUARTER_CIRCLE = 3  # segments: a grown corner is then 3 % too near at most
SAME_SHARE, SAME_PLACE_M = (
    0.3,
    3,
)  # a footprint so far on another, or a point so near one, is the same building
TOLERANCE_M = 2  # of the outlines


@dataclass(frozen=True)
class DerivedOutlines:
    settlements: Array
    other_buildings: Array  # the outline of each group of buildings that is too small for a settlement
    buildings: int


@dataclass(frozen=True)
class _Pieces:
    """What one tile holds."""

    whole: Array  # settlements
    cut: Array  # what may go on in the next tile
    counts: Array  # the buildings of each of those
    other_buildings: Array
    buildings: int


def derive_outlines(
    batches: Iterable[Array], rule: Outlines, folder: Path, runtime: Runtime
) -> DerivedOutlines:
    """`batches` hold polygons or points, in metres. `folder` is an empty one to work in."""
    for shapes in batches:
        _sort_into_tiles(shapes, rule.grow_m + rule.shrink_m + 2 * TOLERANCE_M, folder)
    local = replace(runtime, cluster=None)
    tiles = list(local.map(partial(_pieces_of, rule), sorted(folder.iterdir()), "Outlining buildings"))
    whole = np.concatenate([np.empty(0, object), *(tile.whole for tile in tiles)])
    cut = np.concatenate([np.empty(0, object), *(tile.cut for tile in tiles)])
    counts = np.concatenate([np.empty(0), *(tile.counts for tile in tiles)])
    groups = connected_groups(len(cut), *shapely.STRtree(cut).query(cut, predicate="intersects"))
    is_large = np.bincount(groups, counts)[groups] >= rule.min_buildings
    joined = _tidied(polygon_parts(union_by_group(cut[is_large], groups[is_large])), rule)
    others = [cut[~is_large], *(tile.other_buildings for tile in tiles)]
    return DerivedOutlines(
        north_to_south(_without_islands(np.concatenate([whole, joined]))),
        shapely.simplify(np.concatenate(others), TOLERANCE_M),
        sum(tile.buildings for tile in tiles),
    )


def _tidied(polygons: Array, rule: Outlines) -> Array:
    filled = fill_holes(polygons, shapely.area(holes_of(polygons)) < rule.max_hole_ha * HECTARE)
    # Where GEOS drops the first corner of a ring, it strays up to twice as far as it is told.
    return np.asarray(shapely.simplify(canonical_form(filled), TOLERANCE_M / 2))


def _without_islands(polygons: Array) -> Array:
    """A piece that lay in a filled hole of a larger one is part of that."""
    return np.delete(polygons, shapely.STRtree(polygons).query(polygons, "contains_properly")[1])


def _sort_into_tiles(shapes: Array, reach_m: float, folder: Path) -> None:
    """Add each building to the file of every tile that it bears on."""
    shapes = shapely.get_parts(shapes)
    shapes = shapes[~shapely.is_empty(shapes)]
    if not len(shapes):
        return
    reach = shapely.bounds(shapes) + np.array([-reach_m, -reach_m, reach_m, reach_m])
    west, south, east, north = (reach // TILE_M).astype(int).T
    across = east - west + 1
    copies = across * (north - south + 1)
    owners = np.repeat(np.arange(len(shapes)), copies)
    up, right = np.divmod(np.arange(len(owners)) - (copies.cumsum() - copies)[owners], across[owners])
    tiles, numbers = np.unique(west[owners] + right + 1j * (south[owners] + up), return_inverse=True)
    order = np.argsort(numbers, kind="stable")
    packed = shapely.to_wkb(shapely.geometrycollections(shapes[owners[order]], indices=numbers[order]))
    for tile, content in zip(tiles.tolist(), packed, strict=True):
        with (folder / f"{tile.real:.0f}_{tile.imag:.0f}").open("ab") as file:
            file.write(len(content).to_bytes(8) + content)


def _read_tile(path: Path) -> Array:
    records = []
    with path.open("rb") as file:
        while length := int.from_bytes(file.read(8)):
            records.append(file.read(length))
    return np.asarray(shapely.get_parts(shapely.from_wkb(records)))


def _pieces_of(rule: Outlines, path: Path) -> _Pieces:
    corner = np.array(path.name.split("_"), int) * TILE_M
    tile, shapes = shapely.box(*corner, *(corner + TILE_M)), _read_tile(path)
    is_broken = ~shapely.is_valid(shapes)
    shapes[is_broken] = shapely.convex_hull(shapes[is_broken])
    places = _each_once(shapes)
    grown = shapely.union_all(shapely.buffer(shapes, rule.grow_m, quad_segs=QUARTER_CIRCLE))
    closed = polygon_parts(shapely.buffer(shapely.get_parts(grown), -rule.shrink_m, quad_segs=QUARTER_CIRCLE))
    is_cut = ~shapely.contains_properly(tile, closed)
    whole, cut = closed[~is_cut], polygon_parts(shapely.intersection(closed[is_cut], tile))
    own = shapely.STRtree(shapely.points(places[(places // TILE_M * TILE_M == corner).all(1)]))
    in_whole, in_cut = (
        np.bincount(own.query(each, "intersects")[0], minlength=len(each)) for each in (whole, cut)
    )
    is_large = in_whole >= rule.min_buildings
    return _Pieces(_tidied(whole[is_large], rule), cut, in_cut, whole[~is_large], len(own))


def _each_once(shapes: Array) -> Array:
    """A place in each building. Files that overlap, or are of two makers, give one twice."""
    places, areas = shapely.get_coordinates(shapely.point_on_surface(shapes)), shapely.area(shapes)
    order = np.lexsort((*places.T, -areas))  # the same in every tile
    shapes, places, areas = shapes[order], places[order], areas[order]
    smaller, larger = shapely.STRtree(shapes).query(shapes, "dwithin", np.where(areas > 0, 0, SAME_PLACE_M))
    smaller, larger = smaller[smaller > larger], larger[smaller > larger]
    shared = shapely.area(shapely.intersection(shapes[smaller], shapes[larger]))
    return np.asarray(np.delete(places, smaller[shared >= SAME_SHARE * areas[smaller]], axis=0))
