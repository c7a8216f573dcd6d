"""The report of change between years."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import geopandas as gpd

from ebia_dl.change_detection.series import ChangeSeries
from ebia_dl.entities.tracking import STATUSES
from ebia_dl.features.site_features import SiteFeatures
from ebia_dl.report import charts, maps
from ebia_dl.report.comparison import provenance
from ebia_dl.report.page import BLUE, GREEN, GREY, ORANGE, PINK, SKY, VERMILION, YELLOW, Page, Section
from ebia_dl.report.pictures import Backdrop, to_data_url
from ebia_dl.report.webmap import vector_layer
from ebia_dl.routes.credits import all_credits
from ebia_dl.routes.protocol import Bundle

COLOURS = dict(zip(STATUSES, (SKY, YELLOW, VERMILION, GREEN, ORANGE, PINK, BLUE, GREY), strict=True))
EXAMPLES = {"emergent": 2, "disappeared": 2, "grown": 1, "merged": 1}


def change_page(
    years: Mapping[int, SiteFeatures], series: ChangeSeries, bundle: Bundle, notes: Sequence[str]
) -> Page:
    first, last = min(years), max(years)
    site, changes = years[last].imagery.site, series.changes
    backdrops = {year: Backdrop(inputs.composite, inputs.statistics) for year, inputs in years.items()}
    counts = (
        changes.groupby("status")["area_ha"]
        .agg(settlements="size", area_ha="sum")
        .reindex(STATUSES, fill_value=0)
    )
    start, end = series.trend.iloc[0], series.trend.iloc[-1]
    answer = (
        f"On the ground that every year saw, {start['count']:,.0f} settlements of {start['area_ha']:,.0f} ha "
        f"in {first} became {end['count']:,.0f} of {end['area_ha']:,.0f} ha in {last}. "
        f"{counts['settlements']['emergent']} emerged and {counts['settlements']['disappeared']} vanished. "
        "Before quoting these areas, check a sample with 'ebia change_points'."
    )
    drawing = [
        (changes.geometry[changes["status"] == status].to_numpy(), colour)
        for status, colour in COLOURS.items()
    ]
    change_map = maps.side_by_side(backdrops[last], {f"{first} to {last}": drawing}, COLOURS)
    trend_caption = (
        "On the ground that every year saw, with a least-squares line. The bars hold 95 % of the histories "
        "that the evidence allows; what the model misses in every year is not in them."
    )
    largest = series.events.drop(columns="geometry").sort_values("area_ha", ascending=False)
    sections = [
        Section("trend", "Trend", charts.trends(series.trend), trend_caption),
        Section("change", "Change map", change_map),
        *_examples(backdrops, series),
        Section("events", "Events", largest, "The area is that of the ground which changed.", folded=True),
        Section("years", "Each year", series.trend),
        *(provenance(inputs.imagery) for inputs in years.values()),
    ]
    return Page(
        f"Settlements of {site.name}, {first} to {last}",
        answer,
        site.simulated,
        _map_data(backdrops, series),
        [Section("statuses", "What became of them", counts.reset_index())],
        sections,
        notes,
        all_credits(site, [bundle]),
    )


def _map_data(backdrops: Mapping[int, Backdrop], series: ChangeSeries) -> dict[str, Any]:
    grid = backdrops[max(backdrops)].composite.grid
    changes = series.changes
    events = series.events
    steps = []
    for snapshot in series.snapshots:
        frame = gpd.GeoDataFrame(
            {"year": [snapshot.year] * len(snapshot.polygons)}, geometry=snapshot.polygons
        )
        layer = vector_layer(str(snapshot.year), frame, [""] * len(frame), grid, False)
        image = to_data_url(backdrops[snapshot.year].thumbnail)
        steps.append({"year": snapshot.year, "image": image, "layer": layer})
    return {
        "width": grid.width * grid.resolution,
        "height": grid.height * grid.resolution,
        "images": [],
        "years": steps,
        "layers": [
            vector_layer("change", changes, changes["status"].map(COLOURS), grid, False),
            vector_layer("events", events, events["kind"].map(COLOURS), grid, True),
        ],
        "legend": {"outline of the year": "#ffffff", **COLOURS},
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
