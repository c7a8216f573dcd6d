"""A file of reference outlines as one polygon a settlement. Shapes of anything else are refused."""

import logging

import geopandas as gpd
import numpy as np
import shapely

from ebia_dl.common.arrays import Array
from ebia_dl.config import Outlines
from ebia_dl.errors import InputError, unless_checked
from ebia_dl.geo.grid import HECTARE
from ebia_dl.geo.longitudes import to_metric_crs
from ebia_dl.geo.polygons import clip, connected_groups, union_by_group
from ebia_dl.io.vectors.reading import is_raster_file, read_polygons

log = logging.getLogger(__name__)

OVERLAP = 0.01  # of the smaller polygon; less is a digitising sliver between two neighbours
SEAM_M, SHORTEST_EDGE_M = 1, 5  # pieces share an edge if they run so near each other for so long
HOUSE_HA, VILLAGE_HA, TERRITORY_HA = 0.05, 2, 50
MOST_SETTLED = 2 / 3  # of the ground


def read_drawn_outlines(
    source: Outlines, crs: str | None = None, near: gpd.GeoSeries | None = None, entity: str | None = None
) -> gpd.GeoSeries:
    """The settlements, in `crs` or else in a metric one. `near` is as for `read_polygons`.

    Another `entity` may have any size.
    """
    assert source.path is not None
    if (shapes := read_polygons(source, crs, near=near)).empty:
        return shapes
    shapes = to_metric_crs(shapes) if crs is None else shapes
    pieces = shapes.to_numpy()
    first, second = shapely.STRtree(pieces).query(pieces, "dwithin", SEAM_M)
    first, second = first[first < second], second[first < second]
    areas = shapely.area(pieces)
    shared = shapely.area(shapely.intersection(pieces[first], pieces[second]))
    is_joined = overlaps = shared > OVERLAP * np.minimum(areas[first], areas[second])
    if not source.checked:
        seams = shapely.buffer(pieces[second], SEAM_M, quad_segs=1)
        edges = shapely.length(shapely.intersection(shapely.boundary(pieces[first]), seams))
        _require_no_border(pieces, source)
        if not entity:
            _require_no_territories(pieces, edges[~overlaps].sum(), source)
        is_joined = overlaps | (edges >= SHORTEST_EDGE_M)
    outlines = union_by_group(pieces, connected_groups(len(pieces), first[is_joined], second[is_joined]))
    if not (source.checked or entity):
        _require_no_houses(outlines, source)
    if joined := len(pieces) - len(outlines):
        log.warning("%s: %d merged into a polygon that they overlap or adjoin.", source.path.name, joined)
    return gpd.GeoSeries(outlines, crs=shapes.crs)


def require_open_country(outlines: Array, ground: shapely.Geometry, source: Outlines) -> None:
    """Refuse outlines that take up most of the ground."""
    assert source.path is not None
    share = shapely.area(clip(outlines, ground)).sum() / ground.area
    if share > MOST_SETTLED and not source.checked:
        cause = (
            "If the mask is inverted, give its 'values' for settlement."
            if is_raster_file(source.path)
            else "If they are boundaries, give outlines instead; if they are of all land uses, give 'where'."
        )
        raise InputError(
            f"The shapes of {source.path} cover nearly all the ground ({share:.0%}), so they are no "
            f"outlines of settlements. {cause} {unless_checked('reference')}"
        )


def _require_no_border(pieces: Array, source: Outlines) -> None:
    areas = shapely.area(pieces)
    outer, inner = shapely.STRtree(shapely.point_on_surface(pieces)).query(pieces, "contains")
    is_held = (areas[inner] < areas[outer] / 2) & (areas[inner] > 10 * HOUSE_HA * HECTARE)
    counts, held = (np.bincount(outer[is_held], each, len(pieces)) for each in (None, areas[inner[is_held]]))
    if (is_border := (counts > 1) & (held < areas / 2)).any():
        raise InputError(
            f"One polygon of {source.path} holds {counts[is_border].max()} others, as the border of a study "
            f"area does. Remove it, or choose the settlements with 'where'. {unless_checked('reference')}"
        )


def _require_no_territories(pieces: Array, shared_edges_m: float, source: Outlines) -> None:
    """Large polygons that border on each other on most sides."""
    is_tiling = 2 * shared_edges_m > 0.4 * shapely.length(pieces).sum()
    if is_tiling and np.median(shapely.area(pieces)) > TERRITORY_HA * HECTARE:
        raise InputError(
            f"The polygons of {source.path} cover all the ground between them, as administrative boundaries "
            "do, so they are no outlines of settlements. Give outlines of the built villages, or their "
            f"'buildings'. {unless_checked('reference')}"
        )


def _require_no_houses(outlines: Array, source: Outlines) -> None:
    hectares = shapely.area(outlines) / HECTARE
    has_villages = hectares[hectares >= VILLAGE_HA].sum() > hectares.sum() / 2
    if len(hectares) >= 10 and np.median(hectares) < HOUSE_HA and not has_villages:
        raise InputError(
            f"The polygons of {source.path} are as small as houses ({np.median(hectares) * HECTARE:.0f} m² "
            "is usual). Give footprints under the key 'buildings', as in reference: {buildings: "
            f"houses.shp}}. {unless_checked('reference')}"
        )
