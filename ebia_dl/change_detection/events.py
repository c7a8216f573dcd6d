"""The changes as a table of events, and what their uncertainty means for the trend."""

from collections.abc import Iterator, Sequence

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ebia_dl.change_detection.histories import possible_histories
from ebia_dl.change_detection.patches import Patches
from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import HECTARE
from ebia_dl.geo.polygons import clip, geometry_array, polygon_parts

COLUMNS = {"id": int, "kind": str, "from_year": int, "to_year": int, "area_ha": float, "confidence": float}
DRAWS = 1000


def event_table(patches: Patches, history: gpd.GeoDataFrame, years: Sequence[int]) -> gpd.GeoDataFrame:
    """One row for each settlement and step at which it gained ground, and one for each at which it lost some.

    The geometry is that ground. `from_year` is the last year that saw it as it was.
    """
    areas = _changed_areas(patches[patches.has_changed], history, years)
    rows = pd.DataFrame(areas, columns=[*COLUMNS, "geometry"])
    events = []
    for (id_, last, kind), parts in rows.groupby(["id", "to_year", "kind"]):
        hectares, ground = (
            parts["area_ha"],
            shapely.multipolygons(polygon_parts(parts["geometry"].to_numpy())),
        )
        confidence = np.average(parts["confidence"], weights=hectares)
        events.append((id_, kind, parts["from_year"].min(), last, hectares.sum(), confidence, ground))
    table = pd.DataFrame(events, columns=[*COLUMNS, "geometry"])
    outlines = geometry_array(table["geometry"])
    return gpd.GeoDataFrame(table[list(COLUMNS)].astype(COLUMNS), geometry=outlines, crs=history.crs)


def _changed_areas(
    changed: Patches, history: gpd.GeoDataFrame, years: Sequence[int]
) -> Iterator[tuple[int, str, int, int, float, float, shapely.Geometry]]:
    settled, confidence = changed.settled, changed.confidence
    event_of = history.set_index(["id", "year"])["event"]
    by_year = [history[(history["year"] == year) & (history["event"] != "disappeared")] for year in years]
    for number, step in np.argwhere(settled[:, 1:] != settled[:, :-1]).tolist():
        polygon, is_gain = changed.polygons[number], settled[number, step + 1]
        standing = by_year[step + 1] if is_gain else by_year[step]
        near = standing.iloc[np.sort(standing.sindex.query(polygon, "intersects"))]
        last_seen = max(np.flatnonzero(changed.observed[number, : step + 1]).tolist(), default=step)
        for id_, area in zip(near["id"], clip(near.geometry.to_numpy(), polygon), strict=True):
            event = event_of.get((id_, years[step + 1]))
            if event not in ("emergent", "disappeared") and area.area < polygon.area / 10:
                continue
            span = years[last_seen], years[step + 1]
            yield id_, _kind(event, is_gain), *span, area.area / HECTARE, confidence[number], area


def _kind(event: str | None, is_gain: bool) -> str:
    if is_gain:
        return event if event in ("emergent", "merged") else "grown"
    return event if event in ("disappeared", "split") else "shrunk"


def with_main_event(changes: gpd.GeoDataFrame, events: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """`changes` with the years and the confidence of the largest event that is of each one's status."""
    largest = events.sort_values("area_ha").drop_duplicates(["id", "kind"], keep="last")
    columns = largest.set_index(["id", "kind"])[["from_year", "to_year", "confidence"]]
    return changes.join(columns, on=["id", "status"]).astype({"from_year": "Int64", "to_year": "Int64"})


def with_intervals(
    trend: pd.DataFrame, patches: Patches, area: shapely.Geometry, min_area_ha: float, seed: int
) -> pd.DataFrame:
    """`trend` with the middle 95 % of its count and area, as each history is drawn from its posterior."""
    random = np.random.default_rng(seed)
    histories = possible_histories(len(trend)).astype(int)
    hectares = shapely.area(clip(patches.polygons, area)) / HECTARE
    shares = {"count": patches.is_whole & (hectares >= min_area_ha), "area_ha": hectares}
    shifts: dict[str, list[Array]] = {column: [] for column in shares}
    limits, settled = patches.posterior.cumsum(1)[:, :-1], patches.settled
    for _ in range(DRAWS):
        drawn = histories[(random.random((len(hectares), 1)) > limits).sum(1)]
        for column, share in shares.items():
            shifts[column].append(share @ (drawn - settled))
    trend = trend.copy()
    for column, values in shifts.items():
        low, high = np.percentile(values, [2.5, 97.5], axis=0, method="nearest")
        trend[f"{column}_low"] = (trend[column] + np.minimum(low, 0)).clip(lower=0)
        trend[f"{column}_high"] = trend[column] + np.maximum(high, 0)
    return trend.round(2)
