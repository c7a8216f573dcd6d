"""The tables of the report of change."""

import geopandas as gpd
import pandas as pd

from ebia_dl.change_detection.series import ChangeSeries
from ebia_dl.change_detection.tracking import STATUSES
from ebia_dl.outputs.report.page import Section

MEANINGS = {
    "unchanged": "about the same area in its first and its last year",
    "emergent": "new, on ground that was open country",
    "disappeared": "gone, and the imagery shows it",
    "grown": "clearly larger",
    "shrunk": "clearly smaller",
    "merged": "grown together with another",
    "split": "fallen into parts",
    "unknown": "not seen in the last year, or seen in one year alone",
}
HEADINGS = {
    "year": "Year",
    "count": "Settlements",
    "area_ha": "Area (ha)",
    "gained_ha": "Gained since the year before (ha)",
    "lost_ha": "Lost (ha)",
    "own_map_ha": "Mapped by itself (ha)",
    "polygons": "Polygons of any size",
    "seen_ground_ha": "Ground seen (ha)",
    "weight": "Weight of the year",
}


def _in_whole_hectares(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(**{name: table[name].map("{:,.0f}".format) for name in table if name.endswith("_ha")})


def sizes(table: pd.DataFrame) -> Section:
    years, groups = table["year"].unique(), table.groupby("size", sort=False)
    start, end = groups.first(), groups.last()
    columns = {
        f"Settlements in {years[0]}": start["count"],
        f"Settlements in {years[-1]}": end["count"],
        f"Area in {years[0]} (ha)": start["area_ha"],
        "Gained (ha)": groups["gained_ha"].sum(),
        "Lost (ha)": groups["lost_ha"].sum(),
        f"Area in {years[-1]} (ha)": end["area_ha"],
    }
    shown = pd.DataFrame(columns)
    shown.loc["all"] = shown.sum()
    caption = "By the largest settlement that each was ever part of, so that no ground changes its class."
    return Section(
        "sizes", "By size", table, caption, shown=shown.map("{:,.0f}".format).reset_index(names="Size")
    )


def statuses(series: ChangeSeries) -> Section:
    first, *_, last = series.ledger.years
    table = series.changes.groupby("status").agg(
        settlements=("id", "size"), start_ha=("start_ha", "sum"), end_ha=("end_ha", "sum")
    )
    table = table.reindex(STATUSES, fill_value=0).reset_index().round(4)
    shown = _in_whole_hectares(table)
    shown.insert(1, "meaning", table["status"].map(MEANINGS))
    shown.columns = ["Status", "Meaning", "Settlements", f"Area in {first} (ha)", f"Area in {last} (ha)"]
    caption = f"The {len(series.changes):,} rows of changes.gpkg."
    return Section("statuses", "What became of them", table, caption, shown=shown)


def built_over(table: pd.DataFrame) -> Section:
    shown = _in_whole_hectares(table).rename(columns=lambda name: name.removesuffix("_ha").replace("_", " "))
    caption = (
        "The gained hectares, by the land cover that the model sees there in the earlier year. This is rough "
        "unless it has learnt from a land-cover map of the region."
    )
    return Section("built_over", "What was built over", table, caption, shown=shown)


def events(frame: gpd.GeoDataFrame) -> Section:
    largest = pd.DataFrame(frame.drop(columns="geometry")).sort_values("area_ha", ascending=False)
    headings = {
        "id": "Settlement",
        "kind": "What happened",
        "from_year": "After",
        "to_year": "By",
        "area_ha": "Ground that changed (ha)",
        "confidence": "Probability",
    }
    caption = "The rows of events.gpkg, the largest first."
    return Section("events", "Events", largest, caption, folded=True, shown=largest.rename(columns=headings))


def years(trend: pd.DataFrame) -> Section:
    shown = _in_whole_hectares(trend[[name for name in HEADINGS if name in trend]]).rename(columns=HEADINGS)
    caption = (
        "Settlements are counted as at the top of this page. The polygons of any size are those of the "
        "year's settlements.gpkg. Ground that a year between did not see stays as it was."
    )
    return Section("years", "Each year", trend, caption, shown=shown)
