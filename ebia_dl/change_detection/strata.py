"""The map of change from the first year to the last, as strata to draw a sample from."""

import geopandas as gpd
import shapely

from ebia_dl.change_detection.tracking import Snapshot
from ebia_dl.geo.grid import HECTARE
from ebia_dl.geo.polygons import polygon_parts

# Each with whether it is settlement before, and after.
STRATA = {
    "gained": (False, True),
    "lost": (True, False),
    "stable_settlement": (True, True),
    "stable_other": (False, False),
}


def strata_of(first: Snapshot, last: Snapshot, crs: str) -> gpd.GeoDataFrame:
    """One row for each of `STRATA`, on the ground that both years saw."""
    area = first.observed.intersection(last.observed)
    before = shapely.union_all(first.polygons)
    after = shapely.union_all(last.polygons)
    parts = [after - before, before - after, before & after]
    parts = [*(part & area for part in parts), area - before - after]
    areas = [shapely.MultiPolygon(list(polygon_parts(part))) for part in parts]
    columns = {
        "stratum": list(STRATA),
        "from_year": first.year,
        "to_year": last.year,
        "area_ha": shapely.area(areas) / HECTARE,
    }
    return gpd.GeoDataFrame(columns, geometry=areas, crs=crs)
