"""Counts and hectares by year, whose rows add up to the whole: by zone, or by any other column."""

from collections.abc import Sequence

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ebia_dl.errors import InputError
from ebia_dl.geo.grid import HECTARE
from ebia_dl.geo.polygons import clip

AMOUNTS = ("count", "area_ha", "gained_ha", "lost_ha")
OUTSIDE = "(outside all zones)"


def tally(entries: pd.DataFrame, years: Sequence[int], **groups: Sequence[str]) -> pd.DataFrame:
    """The sums of those `AMOUNTS` that `entries` has, with a row for each value of `groups` and each year."""
    levels = {**groups, "year": years}
    rows = pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(index=False)
    sums = entries.groupby(list(levels))[[name for name in AMOUNTS if name in entries]].sum()
    return rows.join(sums, on=list(levels)).fillna(0).astype({"count": int}).round(4)


def tally_by_zone(
    entries: gpd.GeoDataFrame, years: Sequence[int], zones: gpd.GeoSeries, seen: shapely.Geometry
) -> pd.DataFrame:
    """Hectares are divided at the borders. A settlement is counted in the zone that has most of it.

    `zones` do not overlap, and their index names them.
    """
    zones = zones.to_crs(entries.crs).make_valid(method="structure", keep_collapsed=False)
    shapes, borders = entries.geometry.to_numpy(), zones.to_numpy()
    if not zones.intersects(seen.envelope).any():
        raise InputError("zones: none of them lies on the map. Check the file, its CRS and its axes' order.")
    index, pieces = shapely.STRtree(shapes), []
    for name, zone in zones.items():
        near = index.query(zone)
        shares = shapely.area(clip(shapes[near], zone)) / shapely.area(shapes[near])
        pieces.append(pd.DataFrame({"zone": name, "entry": near, "share": shares}))
    inside = pd.concat(pieces)
    rest = 1 - np.bincount(inside["entry"], inside["share"], len(shapes))
    outside = pd.DataFrame({"zone": OUTSIDE, "entry": np.arange(len(shapes)), "share": rest})[rest > 1e-6]
    parts = pd.concat([inside, outside], ignore_index=True)
    amounts = entries.iloc[parts["entry"]].set_axis(parts.index)
    parts["year"] = amounts["year"]
    parts["count"] = amounts["count"] * parts.index.isin(parts.groupby("entry")["share"].idxmax())
    hectares = [name for name in AMOUNTS[1:] if name in entries]
    parts[hectares] = amounts[hectares].mul(parts["share"], axis=0)
    table = tally(parts, years, zone=[*zones.index, *[OUTSIDE] * bool(len(outside))])
    sizes = {"zone_ha": shapely.area(borders), "seen_ha": shapely.area(clip(borders, seen))}
    return table.join((pd.DataFrame(sizes, zones.index) / HECTARE).round(2), on="zone")
