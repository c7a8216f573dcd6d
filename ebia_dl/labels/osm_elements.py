"""OpenStreetMap's nodes, ways and relations as geometry."""

from collections.abc import Mapping, Sequence
from typing import Any

import geopandas as gpd
import shapely

from ebia_dl.common.arrays import Array
from ebia_dl.geo.crs import WGS84
from ebia_dl.geo.polygons import polygon_parts

Element = Mapping[str, Any]


def features_of(elements: Sequence[Element], tags: Mapping[str, Sequence[str]]) -> gpd.GeoDataFrame:
    """The elements that carry one of `tags`: nodes as points, and the others as valid areas.

    The column `broken` marks an area that was not valid as drawn. It is empty if it could not be repaired.
    """
    nodes = {each["id"]: (each["lon"], each["lat"]) for each in elements if each["type"] == "node"}
    ways = {
        each["id"]: shapely.LineString([nodes[node] for node in each["nodes"]])
        for each in elements
        if each["type"] == "way" and len(each.get("nodes", ())) > 1 and nodes.keys() >= set(each["nodes"])
    }
    rows = {}
    for element in elements:
        own = element.get("tags", {})
        if not any(own.get(key) in values for key, values in tags.items()):
            continue
        if element["type"] == "node":
            shape, broken = shapely.Point(nodes[element["id"]]), False
        elif element["type"] == "way" and own.get("area") != "no":
            shape, broken = _area([ways.get(element["id"])], [])
        elif element["type"] == "relation" and own.get("type") in ("multipolygon", "boundary"):
            members = [each for each in element.get("members", ()) if each["type"] == "way"]
            shape, broken = _area(
                [ways.get(each["ref"]) for each in members if each.get("role", "") in ("outer", "")],
                [ways.get(each["ref"]) for each in members if each.get("role") == "inner"],
            )
        else:
            continue
        rows[element["type"], element["id"]] = [*map(own.get, tags), broken, shape]
    return gpd.GeoDataFrame(list(rows.values()), columns=[*tags, "broken", "geometry"], crs=WGS84)


def _area(
    outer: Sequence[shapely.LineString | None], inner: Sequence[shapely.LineString | None]
) -> tuple[shapely.Geometry, bool]:
    """What the `outer` ways enclose and the `inner` ones do not, and whether that took a repair."""
    shells, broken_shell = _enclosed_area(outer)
    holes, broken_hole = _enclosed_area(inner)
    if not len(shells):
        return shapely.Polygon(), True
    # A hole that holds a whole shell does not cut it: that shell is an island.
    parts = [shell.difference(shapely.union_all(holes[~shapely.covers(holes, shell)])) for shell in shells]
    stray = not all(shapely.covers(shells, hole).any() for hole in holes)
    return shapely.union_all(parts), broken_shell or broken_hole or stray


def _enclosed_area(ways: Sequence[shapely.LineString | None]) -> tuple[Array, bool]:
    """The rings that the ways form, filled, and whether some way is missing, crossed or left open."""
    lines = [way for way in ways if way is not None]
    noded = shapely.get_parts(shapely.union_all(lines))
    faces, cuts, dangles, _ = shapely.polygonize_full(noded)
    rings = shapely.get_parts(shapely.line_merge(shapely.MultiLineString(lines)))
    crossed = not shapely.is_simple(rings).all() or _corners(noded) > _corners(lines)
    broken = len(lines) < len(ways) or crossed or not (cuts.is_empty and dangles.is_empty)
    return shapely.polygons(shapely.get_exterior_ring(polygon_parts(faces))), broken


def _corners(lines: Array | Sequence[shapely.LineString]) -> int:
    return len(set(map(tuple, shapely.get_coordinates(lines).tolist())))
