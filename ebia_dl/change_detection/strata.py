"""The map of change from the first year to the last, as strata to draw a sample from."""

import geopandas as gpd
import numpy as np
import shapely

from ebia_dl.change_detection.ledger import Ledger
from ebia_dl.geo.grid import HECTARE
from ebia_dl.geo.polygons import as_multipolygon, clip, without

# Each with whether it is settlement before, and after.
STRATA = {
    "gained": (False, True),
    "lost": (True, False),
    "stable_settlement": (True, True),
    "stable_other": (False, False),
}


def strata_of(ledger: Ledger) -> gpd.GeoDataFrame:
    """One row for each of `STRATA`."""
    first, last = ledger.years[0], ledger.years[-1]
    before, after = ledger.outlines(first), ledger.outlines(last)
    other = ledger.ground - shapely.union_all(np.concatenate([before, after]))
    parts = without(after, before), without(before, after), clip(after, shapely.union_all(before)), other
    areas = list(map(as_multipolygon, parts))
    columns = {
        "stratum": list(STRATA),
        "from_year": first,
        "to_year": last,
        "area_ha": shapely.area(areas) / HECTARE,
    }
    return gpd.GeoDataFrame(columns, geometry=areas, crs=ledger.standing.crs)
