"""The report of change between years."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from ebia_dl.change_detection.events import GAINS
from ebia_dl.change_detection.ledger import TOWN_HA, TOWNS
from ebia_dl.change_detection.series import ChangeSeries
from ebia_dl.change_detection.strata import STRATA
from ebia_dl.change_detection.tracking import STATUSES
from ebia_dl.geo.grid import Grid
from ebia_dl.geo.polygons import as_multipolygon
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.outputs.report import change_tables, charts, maps
from ebia_dl.outputs.report.comparison import provenance
from ebia_dl.outputs.report.page import BLUE, GREEN, GREY, ORANGE, PINK, SKY, VERMILION, YELLOW, Page, Section
from ebia_dl.outputs.report.pictures import Backdrop, to_data_url
from ebia_dl.outputs.report.webmap import coloured_layer, map_size, vector_layer

COLOURS = dict(zip(STATUSES, (SKY, YELLOW, VERMILION, GREEN, ORANGE, PINK, BLUE, GREY), strict=True))
STRATA_COLOURS = dict(zip(STRATA, (ORANGE, PINK, BLUE, "#ffffff"), strict=True))
EXAMPLES = {"emergent": 2, "disappeared": 2, "grown": 1, "merged": 1}
OWN_MAP_DIFFERS = 0.15  # by this share of the area, the report explains it
EVENTS, FATES = "ground that changed", "what became of each settlement"
LAYERS = {
    "imagery": "Each side of the divider shows a year in true colour, with its settlements in white.",
    EVENTS: "The ground that a settlement gained or lost. A click tells when.",
    FATES: "Each whole settlement as it was last seen, in the colour of its status over all the years.",
}


@dataclass(frozen=True)
class Subject:
    """The place whose change is reported."""

    name: str
    grid: Grid
    inputs: Mapping[int, SiteFeatures]  # of each year; given maps may come without
    credits: Sequence[str]
    simulated: bool


def year_colours(years: Sequence[int]) -> dict[str, str]:
    """From blue for the first year to yellow for the last."""
    colours = colormaps["viridis"](np.linspace(0.25, 1, len(years)))
    return {str(year): to_hex(colour) for year, colour in zip(years, colours, strict=True)}


def change_page(
    series: ChangeSeries,
    subject: Subject,
    strata: gpd.GeoDataFrame,
    built_over: pd.DataFrame | None,
    notes: Sequence[str],
) -> Page:
    first, *_, last = series.ledger.years
    backdrops = {year: Backdrop.of(inputs) for year, inputs in subject.inputs.items()}
    sizes = series.ledger.by_size()
    villages = sizes[sizes["size"] != TOWNS].groupby("year", as_index=False).sum(numeric_only=True)
    sections = [
        Section("change", "Change map", _change_map(series, subject.grid, backdrops.get(last), strata)),
        Section("trend", "Trend", charts.trends(villages, series.trend), "With a least-squares line."),
        change_tables.statuses(series),
        *([] if built_over is None else [change_tables.built_over(built_over)]),
        *(_examples(backdrops, series) if backdrops else ()),
        change_tables.events(series.ledger.events),
        change_tables.years(series.trend),
        *(provenance(inputs.imagery) for inputs in subject.inputs.values()),
    ]
    return Page(
        f"Settlements of {subject.name}, {first} to {last}",
        _answer(series, villages),
        {year: inputs.imagery.selection.dates_shown for year, inputs in subject.inputs.items()},
        subject.simulated,
        _map_data(backdrops, subject.grid, series),
        [change_tables.sizes(sizes)],
        sections,
        notes,
        subject.credits,
        list(_caveats(series.trend)),
    )


def _answer(series: ChangeSeries, villages: pd.DataFrame) -> str:
    (start, *_, end), trend = villages.itertuples(), series.trend
    before, *_, after = villages["count"]
    statuses = series.changes["status"].value_counts()
    return (
        f"{before:,} villages of {start.area_ha:,.0f} ha in {start.year} became {after:,} of "
        f"{end.area_ha:,.0f} ha in {end.year}. Together with any towns, {trend['area_ha'].iloc[0]:,.0f} ha "
        f"gained {trend['gained_ha'].sum():,.0f} and lost {trend['lost_ha'].sum():,.0f}, to reach "
        f"{trend['area_ha'].iloc[-1]:,.0f} ha; {statuses.get('emergent', 0)} settlements emerged and "
        f"{statuses.get('disappeared', 0)} vanished."
    )


def _caveats(trend: pd.DataFrame) -> Iterator[str]:
    start = trend.iloc[0]
    yield (
        f"Counted are settlements of {start['min_area_ha']:g} ha and more, on the "
        f"{start['shared_ground_ha']:,.0f} ha of ground that the first and the last year both saw. A village "
        f"is one that is never part of a settlement of {TOWN_HA} ha. The count also changes where "
        "settlements grow together, or grow past the minimum."
    )
    if "own_map_ha" not in trend:
        yield "The maps were given. Every difference between them counts as change, even a redrawn edge."
    else:
        yield _doubtful_years(trend)
        for row in trend[
            abs(trend["own_map_ha"] - trend["area_ha"]) > OWN_MAP_DIFFERS * trend["area_ha"]
        ].itertuples():
            yield (
                f"Mapped by itself, as 'ebia predict' does, {row.year} has {row.own_map_ha:,.0f} ha, and not "
                f"{row.area_ha:,.0f}. Where the imagery shows no change, all years share one outline, so "
                "what the model misses or adds in one year alone is not taken for change."
            )
    yield "Mapped areas are biased. For areas with intervals, check a sample with 'ebia change_points'."


def _doubtful_years(trend: pd.DataFrame) -> str:
    if doubtful := ", ".join(map(str, trend["year"][trend["poor_imagery"]])):
        return (
            f"Doubtful years: {doubtful}. Their imagery is blurred, or the model hardly recognises lasting "
            "settlements in it, so they count for less."
        )
    return "No year is doubtful: the imagery of each is about as good as that of the best."


def _change_map(
    series: ChangeSeries, grid: Grid, backdrop: Backdrop | None, strata: gpd.GeoDataFrame
) -> Figure:
    first, *_, last = series.ledger.years
    labels = {"stable_settlement": f"settled in {first} and {last}", "gained": "gained", "lost": "lost"}
    ground = strata.set_index("stratum").geometry
    areas = {label: (ground[name], STRATA_COLOURS[name]) for name, label in labels.items()}
    if unseen := as_multipolygon(grid.box() - series.ledger.ground):
        areas["not counted"] = unseen, "#444444"
    return maps.filled(grid, backdrop, areas)


def _map_data(backdrops: Mapping[int, Backdrop], grid: Grid, series: ChangeSeries) -> dict[str, Any]:
    events, steps = series.ledger.events, []
    for year, found in series.settlements.items():
        frame = gpd.GeoDataFrame({"year": [year] * len(found.polygons)}, geometry=found.polygons)
        layer = vector_layer(str(year), frame, [""] * len(frame), grid, False)
        image = to_data_url(backdrops[year].thumbnail) if backdrops else None
        steps.append({"year": year, "image": image, "layer": layer})
    events = events.assign(ground=np.where(events["kind"].isin(GAINS), "gained", "lost"))
    return {
        **map_size(grid),
        "images": [],
        "years": steps,
        "layers": [
            coloured_layer(FATES, series.changes, "status", COLOURS, grid, False),
            coloured_layer(EVENTS, events, "ground", STRATA_COLOURS, grid, True) | {"filled": True},
        ],
        "legend": {"outline of the year": "#ffffff"},
        "explained": LAYERS,
    }


def _examples(backdrops: Mapping[int, Backdrop], series: ChangeSeries) -> Iterator[Section]:
    events = series.ledger.events
    strips = [
        [
            maps.Chip(
                f"{kind} {row.id}, {year}",
                backdrops[year].in_false_colour(),
                row.geometry,
                [(found.polygons, YELLOW)],
            )
            for year, found in series.settlements.items()
        ]
        for kind, count in EXAMPLES.items()
        for row in events[events["kind"] == kind].nlargest(count, "area_ha").itertuples()
    ]
    if strips:
        figure = maps.gallery(strips, {"mapped": YELLOW})
        yield Section("examples", "The largest changes, year by year", figure, "In false colour.")
