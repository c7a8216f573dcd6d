"""The report of change between years."""

from collections.abc import Mapping, Sequence

import geopandas as gpd
import pandas as pd

from ebia_dl.entities.tracking import STATUSES, Snapshot
from ebia_dl.features.inputs import Inputs
from ebia_dl.report import charts, maps
from ebia_dl.report.comparison import all_credits, provenance
from ebia_dl.report.page import BLUE, GREEN, GREY, ORANGE, PINK, SKY, VERMILION, YELLOW, Page, Section
from ebia_dl.report.pictures import FALSE_COLOUR, Backdrop
from ebia_dl.report.webmap import map_data, vector_layer
from ebia_dl.routes.protocol import Bundle

COLOURS = dict(zip(STATUSES, (SKY, YELLOW, VERMILION, GREEN, ORANGE, PINK, BLUE, GREY), strict=True))
EXAMPLES = {"emergent": 2, "disappeared": 2, "grown": 1, "merged": 1}


def change_page(
    years: Mapping[int, Inputs],
    snapshots: Sequence[Snapshot],
    changes: gpd.GeoDataFrame,
    trend: pd.DataFrame,
    bundle: Bundle,
    notes: Sequence[str],
) -> Page:
    first, last = min(years), max(years)
    inputs, backdrop = years[last], Backdrop(years[last])
    counts = (
        changes.groupby("status")["area_ha"]
        .agg(settlements="size", area_ha="sum")
        .reindex(STATUSES, fill_value=0)
    )
    start, end = trend.iloc[0], trend.iloc[-1]
    answer = (
        f"On the ground that every year saw, {start['count']:,.0f} settlements of {start['area_ha']:,.0f} ha "
        f"in {first} became {end['count']:,.0f} of {end['area_ha']:,.0f} ha in {last}. "
        f"{counts['settlements']['emergent']} emerged and {counts['settlements']['disappeared']} vanished. "
        "The errors of each year's map also show as change, so check examples before quoting these figures."
    )
    layers = [vector_layer("change", changes, changes["status"].map(COLOURS), inputs.grid, True)]
    for each in snapshots:
        frame = gpd.GeoDataFrame({"year": [each.year] * len(each.polygons)}, geometry=each.polygons)
        layers.append(vector_layer(str(each.year), frame, ["#ffffff"] * len(frame), inputs.grid, False))
    drawing = [
        (changes.geometry[changes["status"] == status].to_numpy(), colour)
        for status, colour in COLOURS.items()
    ]
    sections = [
        Section(
            "trend",
            "Trend",
            charts.trends(trend),
            "On the ground that every year saw, with a least-squares line.",
        ),
        Section(
            "change", "Change map", maps.side_by_side(backdrop, {f"{first} to {last}": drawing}, COLOURS)
        ),
    ]
    strips = [
        [
            maps.Chip(
                f"{status} {row.id}, {s.year}",
                Backdrop(years[s.year], FALSE_COLOUR),
                row.geometry,
                [(s.polygons, YELLOW)],
            )
            for s in snapshots
        ]
        for status, count in EXAMPLES.items()
        for row in changes[changes["status"] == status]
        .astype({"area_ha": float})
        .nlargest(count, "area_ha")
        .itertuples()
    ]
    if strips:
        sections.append(
            Section(
                "examples",
                "The largest changes, year by year",
                maps.gallery(strips, {"mapped": YELLOW}),
                "In false colour.",
            )
        )
    sections += [Section("years", "Each year", trend), *map(provenance, years.values())]
    return Page(
        f"Settlements of {inputs.site.name}, {first} to {last}",
        answer,
        inputs.site.simulated,
        map_data(backdrop, {}, layers, COLOURS),
        [Section("statuses", "What became of them", counts.reset_index())],
        sections,
        notes,
        all_credits(inputs, [bundle]),
    )
