"""The ground that each settlement gained and lost, from each year to the next."""

from collections.abc import Sequence
from itertools import pairwise

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ebia_dl.change_detection.patches import Patches
from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import HECTARE
from ebia_dl.geo.polygons import as_multipolygon, geometry_array, polygon_parts, without

COLUMNS = {"id": int, "kind": str, "from_year": int, "to_year": int, "area_ha": float, "confidence": float}
GAINS, LOSSES = ("grown", "emergent", "merged"), ("shrunk", "disappeared", "split")  # the first by default
ROUNDING_M2 = 1  # a smaller difference between two outlines is the rounding of their corners
NEAR_M = 60  # a patch that changed moves the outlines so far around it


def event_table(
    standing: gpd.GeoDataFrame, history: gpd.GeoDataFrame, years: Sequence[int]
) -> gpd.GeoDataFrame:
    """A row for each settlement and step at which it gained ground, and one for each at which it lost some.

    The geometry is that ground: all by which the `standing` outlines of the two years differ.
    """
    event_of, rows = history.set_index(["id", "year"])["event"], []
    for earlier, later in pairwise(years):
        before, after = (standing[standing["year"] == year] for year in (earlier, later))
        for own, other, kinds in ((after, before, GAINS), (before, after, LOSSES)):
            differences = without(own.geometry.to_numpy(), other.geometry.to_numpy())
            for id_, parts in zip(own["id"], map(polygon_parts, differences), strict=True):
                if ground := as_multipolygon(parts[shapely.area(parts) > ROUNDING_M2]):
                    event = event_of.get((id_, later))
                    kind = event if event in kinds else kinds[0]
                    rows.append((id_, kind, earlier, later, ground.area / HECTARE, np.nan, ground))
    table = pd.DataFrame(rows, columns=[*COLUMNS, "geometry"]).sort_values(["id", "to_year", "kind"])
    columns = table[list(COLUMNS)].astype(COLUMNS).reset_index(drop=True)
    return gpd.GeoDataFrame(columns, geometry=geometry_array(table["geometry"]), crs=history.crs)


def with_evidence(events: gpd.GeoDataFrame, patches: Patches, years: Sequence[int]) -> gpd.GeoDataFrame:
    """`events` with the confidence of their patches, and from the last year that saw these as they were."""
    changed, events = patches[patches.has_changed], events.copy()
    index, steps = shapely.STRtree(changed.polygons), np.diff(changed.settled.astype(int))
    for row in events.itertuples():
        step, near = years.index(row.from_year), index.query(row.geometry, "dwithin", NEAR_M)
        near = near[steps[near, step] == (1 if row.kind in GAINS else -1)]
        if len(near):
            own = changed[near]
            last_seen = min(_last_true(observed[: step + 1]) for observed in own.observed)
            events.loc[row.Index, "from_year"] = years[last_seen]
            events.loc[row.Index, "confidence"] = np.average(
                own.confidence, weights=shapely.area(own.polygons)
            )
    return events


def _last_true(flags: Array) -> int:
    return len(flags) - 1 - int(flags[::-1].argmax())


def with_main_event(changes: gpd.GeoDataFrame, events: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """`changes` with the years and the confidence of the largest event that is of each one's status."""
    largest = events.sort_values("area_ha").drop_duplicates(["id", "kind"], keep="last")
    columns = largest.set_index(["id", "kind"])[["from_year", "to_year", "confidence"]]
    return changes.join(columns, on=["id", "status"]).astype({"from_year": "Int64", "to_year": "Int64"})
