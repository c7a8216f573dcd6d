"""The report of change between years."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import to_hex

from ebia_dl.change_detection.series import ChangeSeries
from ebia_dl.change_detection.strata import STRATA
from ebia_dl.change_detection.tracking import STATUSES
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.outputs.report import charts, maps
from ebia_dl.outputs.report.comparison import provenance
from ebia_dl.outputs.report.page import BLUE, GREEN, GREY, ORANGE, PINK, SKY, VERMILION, YELLOW, Page, Section
from ebia_dl.outputs.report.pictures import Backdrop, to_data_url
from ebia_dl.outputs.report.webmap import coloured_layer, map_size, vector_layer

COLOURS = dict(zip(STATUSES, (SKY, YELLOW, VERMILION, GREEN, ORANGE, PINK, BLUE, GREY), strict=True))
STRATA_COLOURS = dict(zip(STRATA, (YELLOW, VERMILION, BLUE, "#ffffff"), strict=True))
EXAMPLES = {"emergent": 2, "disappeared": 2, "grown": 1, "merged": 1}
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
EVENTS, FATES = "ground that changed", "what became of each settlement"
LAYERS = {
    "imagery": "Each side of the divider shows a year in true colour, with its settlements in white.",
    EVENTS: "The ground that a settlement gained or lost, in the colour of what happened.",
    FATES: "Each whole settlement as it was last seen, in the colour of its status over all the years.",
}


def year_colours(years: Sequence[int]) -> dict[str, str]:
    """From blue for the first year to yellow for the last."""
    colours = colormaps["viridis"](np.linspace(0.25, 1, len(years)))
    return {str(year): to_hex(colour) for year, colour in zip(years, colours, strict=True)}


def change_page(
    years: Mapping[int, SiteFeatures], series: ChangeSeries, credits: Sequence[str], notes: Sequence[str]
) -> Page:
    first, last = min(years), max(years)
    site, changes = years[last].imagery.site, series.changes
    backdrops = {
        year: Backdrop(inputs.make_composite(), inputs.measure_statistics()) for year, inputs in years.items()
    }
    drawing = [
        (changes.geometry[changes["status"] == status].to_numpy(), colour)
        for status, colour in COLOURS.items()
    ]
    change_map = maps.side_by_side(backdrops[last], {f"{first} to {last}": drawing}, COLOURS)
    trend_caption = (
        "On the ground that every year saw, with a least-squares line. The bars hold 95 % of the histories "
        "that the evidence allows; what the model misses in every year is not in them."
    )
    sections = [
        Section("trend", "Trend", charts.trends(series.trend), trend_caption),
        Section("change", "Change map", change_map),
        *_examples(backdrops, series),
        _events(series.events),
        _years(series.trend),
        *(provenance(inputs.imagery) for inputs in years.values()),
    ]
    return Page(
        f"Settlements of {site.name}, {first} to {last}",
        _answer(series),
        {year: inputs.imagery.selection.dates_shown for year, inputs in years.items()},
        site.simulated,
        _map_data(backdrops, series),
        [_statuses(series)],
        sections,
        notes,
        credits,
        _caveats(series.trend),
    )


def _answer(series: ChangeSeries) -> str:
    start, end = series.trend.iloc[0], series.trend.iloc[-1]
    statuses = series.changes["status"].value_counts()
    return (
        f"{start['count']:,} settlements of {start['area_ha']:,.0f} ha in {start['year']} became "
        f"{end['count']:,} of {end['area_ha']:,.0f} ha in {end['year']}. "
        f"{statuses.get('emergent', 0)} emerged and {statuses.get('disappeared', 0)} vanished."
    )


def _caveats(trend: pd.DataFrame) -> list[str]:
    start, doubtful = trend.iloc[0], ", ".join(map(str, trend["year"][trend["poor_imagery"]]))
    return [
        f"Counted are settlements of {start['min_area_ha']:g} ha and more, on the "
        f"{start['shared_ground_ha']:,.0f} ha of ground that every year saw. The count also changes where "
        "settlements grow together, or grow past that size.",
        f"Doubtful years: {doubtful}. Their imagery is blurred, or the model hardly recognises lasting "
        "settlements in it, so they count for less."
        if doubtful
        else "No year is doubtful: the imagery of each is about as good as that of the best.",
        "Mapped areas are biased. Before you quote them, check a sample with 'ebia change_points'.",
    ]


def _statuses(series: ChangeSeries) -> Section:
    counts = series.changes.groupby("status")["area_ha"].agg(settlements="size", area_ha="sum")
    counts = counts.reindex(STATUSES, fill_value=0).reset_index()
    shown = {
        "Status": counts["status"],
        "Meaning": counts["status"].map(MEANINGS),
        "Settlements": counts["settlements"],
        "Area when last seen (ha)": counts["area_ha"].map("{:,.0f}".format),
    }
    caption = (
        f"All {len(series.changes):,} settlements that reach {series.trend['min_area_ha'].iloc[0]:g} ha in "
        "some year, on ground that two years or more saw. These are the rows of changes.gpkg."
    )
    return Section("statuses", "What became of them", counts, caption, shown=pd.DataFrame(shown))


def _events(events: gpd.GeoDataFrame) -> Section:
    largest = pd.DataFrame(events.drop(columns="geometry")).sort_values("area_ha", ascending=False)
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


def _years(trend: pd.DataFrame) -> Section:
    def with_interval(column: str) -> list[str]:
        rows = trend[[column, f"{column}_low", f"{column}_high"]].itertuples(index=False)
        return [f"{value:,.0f} ({low:,.0f} to {high:,.0f})" for value, low, high in rows]

    shown = {
        "Year": trend["year"],
        "Settlements counted": with_interval("count"),
        "Their area (ha)": with_interval("area_ha"),
        "Settlements on all ground seen": trend["count_all"],
        "Polygons of any size": trend["polygons"],
        "Ground seen (ha)": trend["seen_ground_ha"].map("{:,.0f}".format),
        "Weight of the year": trend["weight"],
        "Doubtful": trend["poor_imagery"].map({True: "yes", False: "no"}),
    }
    caption = (
        "Settlements are counted as at the top of this page, with 95 % intervals. The polygons of any size "
        "are those of the year's settlements.gpkg. The best year has a weight of 1."
    )
    return Section("years", "Each year", trend, caption, shown=pd.DataFrame(shown))


def _map_data(backdrops: Mapping[int, Backdrop], series: ChangeSeries) -> dict[str, Any]:
    grid = backdrops[max(backdrops)].composite.grid
    changes, events, steps = series.changes, series.events, []
    for snapshot in series.snapshots:
        frame = gpd.GeoDataFrame(
            {"year": [snapshot.year] * len(snapshot.polygons)}, geometry=snapshot.polygons
        )
        layer = vector_layer(str(snapshot.year), frame, [""] * len(frame), grid, False)
        image = to_data_url(backdrops[snapshot.year].thumbnail)
        steps.append({"year": snapshot.year, "image": image, "layer": layer})
    return {
        **map_size(grid),
        "images": [],
        "years": steps,
        "layers": [
            coloured_layer(FATES, changes, "status", COLOURS, grid, False),
            coloured_layer(EVENTS, events, "kind", COLOURS, grid, True),
        ],
        "legend": {"outline of the year": "#ffffff"},
        "explained": LAYERS,
    }


def _examples(backdrops: Mapping[int, Backdrop], series: ChangeSeries) -> Iterator[Section]:
    events = series.events
    strips = [
        [
            maps.Chip(
                f"{kind} {row.id}, {snapshot.year}",
                backdrops[snapshot.year].in_false_colour(),
                row.geometry,
                [(snapshot.polygons, YELLOW)],
            )
            for snapshot in series.snapshots
        ]
        for kind, count in EXAMPLES.items()
        for row in events[events["kind"] == kind].nlargest(count, "area_ha").itertuples()
    ]
    if strips:
        figure = maps.gallery(strips, {"mapped": YELLOW})
        yield Section("examples", "The largest changes, year by year", figure, "In false colour.")
