"""The one account behind every figure of change: first year + gained − lost = last year."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ebia_dl.change_detection.events import GAINS
from ebia_dl.change_detection.tracking import standing_in, was_observed
from ebia_dl.common.arrays import Array
from ebia_dl.evaluation.tallies import tally
from ebia_dl.geo.grid import HECTARE
from ebia_dl.geo.polygons import clip, connected_groups
from ebia_dl.labels.legends import CLASSES
from ebia_dl.routes.postprocessing.attributes import cover_shares
from ebia_dl.tiling.raster import Raster
from ebia_dl.tiling.runtime import Runtime

TOWNS, TOWN_HA = "towns", 200
# Each with the least area in it. All but the last are villages.
SIZE_CLASSES = {"under 5 ha": 0, "5 to 20 ha": 5, "20 to 50 ha": 20, "50 to 200 ha": 50, TOWNS: TOWN_HA}


@dataclass(frozen=True)
class Ledger:
    years: Sequence[int]
    ground: shapely.MultiPolygon  # that the first and the last year both saw; nothing beyond it counts
    standing: gpd.GeoDataFrame  # see `standing_on`
    events: gpd.GeoDataFrame

    @property
    def entries(self) -> gpd.GeoDataFrame:
        """Settlements and events as rows to `tally`. An event is entered in the year that it led to."""
        events = self.events
        is_gain, size_of = events["kind"].isin(GAINS), self.standing.groupby("id")["size"].first()
        changes = events[["id", "geometry"]].assign(
            year=events["to_year"],
            size=events["id"].map(size_of),
            count=0,
            area_ha=0.0,
            gained_ha=events["area_ha"] * is_gain,
            lost_ha=events["area_ha"] * ~is_gain,
        )
        return pd.concat([self.standing.assign(gained_ha=0.0, lost_ha=0.0), changes], ignore_index=True)

    def by_year(self) -> pd.DataFrame:
        return tally(self.entries, self.years)

    def by_size(self) -> pd.DataFrame:
        return tally(self.entries, self.years, size=list(SIZE_CLASSES))

    def outlines(self, year: int) -> Array:
        return np.asarray(self.standing.geometry[self.standing["year"] == year].to_numpy())

    def built_over(self, covers: Mapping[int, Raster], runtime: Runtime) -> pd.DataFrame:
        """The gained hectares of each step, by their land cover in the year before."""
        gains, rows = self.events[self.events["kind"].isin(GAINS)], []
        for (earlier, later), events in gains.groupby(["from_year", "to_year"]):
            hectares = events["area_ha"] @ cover_shares(events.geometry.to_numpy(), covers[earlier], runtime)
            rows.append((earlier, later, *hectares, max(events["area_ha"].sum() - hectares.sum(), 0)))
        columns = ["from_year", "to_year", *(f"{name}_ha" for name in (*CLASSES, "unknown"))]
        return pd.DataFrame(rows, columns=columns).round(4)


def standing_on(ground: shapely.Geometry, history: gpd.GeoDataFrame, min_area_ha: float) -> gpd.GeoDataFrame:
    """What each settlement has on `ground` in each year: its `area_ha`, its `size` class, and its `count`.

    The count is 1 if it has the minimum area, and most of it lies there.
    """
    rows = standing_in(history).reset_index(drop=True)
    whole = rows.geometry.to_numpy()
    pieces = clip(whole, ground)
    columns = rows[["id", "year"]].assign(
        size=_size_classes(whole, rows["id"]),
        count=(was_observed(whole, ground) & (shapely.area(whole) >= min_area_ha * HECTARE)).astype(int),
        area_ha=shapely.area(pieces) / HECTARE,
    )
    return gpd.GeoDataFrame(columns, geometry=pieces, crs=history.crs)[columns["area_ha"] > 0]


def _size_classes(outlines: Array, ids: pd.Series) -> Array:
    """By the largest settlement that the ground was ever part of, so that no ground changes its class."""
    first, second = shapely.STRtree(outlines).query(outlines, "intersects")
    group = connected_groups(ids.to_numpy().max(initial=0) + 1, ids.to_numpy()[first], ids.to_numpy()[second])
    largest_ha = pd.Series(shapely.area(outlines) / HECTARE).groupby(group[ids]).transform("max")
    classes = pd.cut(largest_ha, [*SIZE_CLASSES.values(), np.inf], right=False, labels=list(SIZE_CLASSES))
    return np.asarray(classes, object)
