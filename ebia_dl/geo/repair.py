"""Making one valid polygon a settlement out of what people draw and export."""

from collections import Counter

import geopandas as gpd
import numpy as np
import shapely
from scipy import spatial

from ebia_dl.common.arrays import Array
from ebia_dl.geo.longitudes import metric_crs
from ebia_dl.geo.polygons import connected_groups, drop_empty, geometry_array, polygon_parts

UNFINISHED = "open lines dropped"
CLOSING_GAP = 0.02  # of a line's length; a ring drawn by hand does not end exactly where it began
NEAR_M, FAR_M = 500, 2000  # between the parts of one feature
MANY_PARTS = 10
_LINES = (shapely.GeometryType.LINESTRING, shapely.GeometryType.MULTILINESTRING)


def repair(shapes: gpd.GeoSeries, *, split: bool) -> tuple[Array, Counter[str]]:
    """Valid 2D polygons, and a count of each repair. `split` takes dissolved features apart."""
    features = shapes.to_numpy()
    repairs: Counter[str] = Counter()
    repairs["flattened from 3D"] = int(shapely.has_z(features).sum())
    geometries, repairs["closed lines filled"], repairs[UNFINISHED] = _fill_closed_lines(
        shapely.force_2d(features)
    )
    geometries, repairs["invalid made valid"] = _make_valid(geometries)
    polygons = drop_empty(geometries)
    repairs["without an area dropped"] = len(geometries) - len(polygons) - repairs[UNFINISHED]
    if split:
        polygons, count = _split_dissolved(gpd.GeoSeries(polygons, crs=shapes.crs))
        repairs["dissolved from many parts, each now taken as one settlement"] = count
    return polygons, Counter({name: count for name, count in repairs.items() if count > 0})


def _fill_closed_lines(geometries: Array) -> tuple[Array, int, int]:
    """The geometries with polygons in place of rings; the number of these; and that of unfinished ones."""
    is_line = np.isin(shapely.get_type_id(geometries), _LINES) & ~shapely.is_empty(geometries)
    lines = geometries[is_line]
    enclosed = geometry_array(map(_enclosed_area, lines))
    is_open = shapely.is_empty(enclosed)
    joined = _join_strokes(lines[is_open])
    areas = np.concatenate([enclosed[~is_open], geometry_array(map(_enclosed_area, joined))])
    rest = joined[shapely.is_empty(areas[(~is_open).sum() :])]
    areas = drop_empty(areas)
    if len(areas) < len(rest) and len(areas):  # these are roads, with a roundabout or two
        return geometries, 0, 0
    # Among polygons, an open line is a path unless it nearly comes back to its start.
    gaps = shapely.distance(shapely.get_point(rest, 0), shapely.get_point(rest, -1))
    unfinished = len(rest) if len(areas) else int((gaps < shapely.length(rest) / 4).sum())
    return np.concatenate([geometries[~is_line], areas, rest]), len(areas), unfinished


def _join_strokes(lines: Array) -> Array:
    """Lines whose ends meet, or nearly do, as one line."""
    strokes = shapely.get_parts(lines)
    if len(strokes) < 2:
        return np.asarray(strokes)
    ends = shapely.get_coordinates(shapely.get_point(strokes[:, None], [0, -1]))
    gaps, nearest = (each[:, 0] for each in spatial.KDTree(ends).query(ends, [2]))
    reach = 2 * CLOSING_GAP * np.repeat(shapely.length(strokes), 2)
    own = np.arange(len(ends))
    is_bridged = (gaps > 0) & (gaps <= reach) & (nearest[nearest] == own) & (own < nearest)
    bridges = shapely.linestrings(np.stack([ends, ends[nearest]], 1)[is_bridged])
    return np.asarray(shapely.get_parts(shapely.line_merge(shapely.multilinestrings([*strokes, *bridges]))))


def _make_valid(geometries: Array) -> tuple[Array, int]:
    """Valid geometries, with collections reduced to their polygons; and the number that were invalid."""
    invalid = ~shapely.is_valid(geometries) & ~shapely.is_missing(geometries)
    valid = geometries.copy()
    valid[invalid] = shapely.make_valid(geometries[invalid], method="structure")
    for index in np.flatnonzero(shapely.get_type_id(valid) == shapely.GeometryType.GEOMETRYCOLLECTION):
        valid[index] = shapely.union_all(polygon_parts(valid[index]))
    return valid, int(invalid.sum())


def _enclosed_area(line: shapely.Geometry) -> shapely.Geometry:
    """The ground inside a feature's rings, less that of rings within them."""
    inside: shapely.Geometry = shapely.Polygon()
    for part in shapely.get_parts(shapely.line_merge(line)):
        corners = shapely.get_coordinates(part)
        if len(corners) >= 4 and np.hypot(*(corners[0] - corners[-1])) <= CLOSING_GAP * part.length:
            ring = shapely.make_valid(shapely.Polygon(corners), method="structure", keep_collapsed=False)
            inside = inside.symmetric_difference(ring)
    return inside


def _split_dissolved(shapes: gpd.GeoSeries) -> tuple[Array, int]:
    """The shapes, with those that hold many settlements taken apart; and the number of these."""
    features = shapes.to_numpy()
    several = np.flatnonzero(shapely.get_num_geometries(features) > 1)
    if not len(several):
        return features, 0
    multipart = shapes.iloc[several]
    in_metres = multipart.to_crs(metric_crs(multipart)).to_numpy()
    dissolved = several[[_is_dissolved(each, len(features) == 1) for each in in_metres]]
    # A file that was dissolved by district is so throughout, also where a district's villages lie close.
    if 4 * len(dissolved) >= len(features) or shapely.get_num_geometries(features).min() >= 3:
        dissolved = several
    parts = shapely.get_parts(features[dissolved])
    return np.concatenate([np.delete(features, dissolved), parts]), len(dissolved)


def _is_dissolved(feature: shapely.Geometry, is_alone: bool) -> bool:
    """A village may have a few parts close together, or an outlier beside its main part."""
    parts = shapely.get_parts(feature)
    areas, tree = shapely.area(parts), shapely.STRtree(parts)
    has_main_part = areas.max() >= areas.sum() / 2
    if len(parts) >= MANY_PARTS and not has_main_part:
        return True

    def clusters(distance: float) -> int:
        return len(
            set(connected_groups(len(parts), *tree.query(parts, predicate="dwithin", distance=distance)))
        )

    return clusters(NEAR_M) >= (3 if has_main_part and not is_alone else 2) or clusters(FAR_M) >= 2
