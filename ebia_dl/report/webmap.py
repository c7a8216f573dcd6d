"""The data of the page's map."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import geopandas as gpd
import numpy as np
import shapely
from matplotlib.colors import to_hex

from ebia_dl.geo.grid import Grid
from ebia_dl.labels.legends import CLASSES, COLOURS
from ebia_dl.report.pictures import (
    Backdrop,
    cover_colours,
    overview,
    probability_colours,
    to_data_url,
)
from ebia_dl.routes.protocol import Prediction


def vector_layer(
    name: str, frame: gpd.GeoDataFrame, colours: Sequence[str], grid: Grid, shown: bool
) -> dict[str, Any]:
    """Polygons with a colour each; a click shows the frame's columns."""
    west, south, _, _ = grid.bounds()
    outlines = shapely.simplify(frame.geometry.to_numpy(), grid.resolution / 8)
    table = frame.drop(columns=frame.geometry.name).round(2)
    features = [
        [
            [
                np.rint(shapely.get_coordinates(ring)[:-1, ::-1] - [south, west]).astype(int).tolist()
                for ring in shapely.get_rings(shapely.get_parts(outline))
            ],
            colour,
            values,
        ]
        for outline, colour, values in zip(
            outlines, colours, json.loads(table.to_json(orient="values")), strict=True
        )
        if not outline.is_empty
    ]
    return {"name": name, "fields": list(table.columns), "features": features, "shown": shown}


def map_data(
    backdrop: Backdrop,
    predictions: Mapping[str, Prediction],
    layers: Sequence[Mapping[str, Any]],
    legend: Mapping[str, str],
) -> dict[str, Any]:
    grid = backdrop.composite.grid
    images = {
        "true colour": to_data_url(backdrop.thumbnail),
        "false colour": to_data_url(backdrop.in_false_colour().thumbnail),
    }
    for name, prediction in predictions.items():
        if prediction.is_probability:
            images[f"probability, {name}"] = to_data_url(
                probability_colours(overview(prediction.score.read, grid))
            )
        if prediction.cover is not None:
            images[f"land cover, {name}"] = to_data_url(
                cover_colours(overview(prediction.cover.read, grid)), exact=True
            )
            legend = {
                **legend,
                **{CLASSES[c].replace("_", " "): to_hex(np.array(rgb) / 255) for c, rgb in COLOURS.items()},
            }
    return {
        "width": grid.width * grid.resolution,
        "height": grid.height * grid.resolution,
        "images": [{"name": name, "url": url} for name, url in images.items()],
        "layers": layers,
        "legend": legend,
    }
