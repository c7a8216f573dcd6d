"""The data of the page's map."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import geopandas as gpd
import numpy as np
import shapely
from matplotlib.colors import to_hex

from ebia_dl.geo.grid import Grid
from ebia_dl.labels.legends import SHOWN
from ebia_dl.outputs.report import pictures
from ebia_dl.outputs.report.pictures import Backdrop
from ebia_dl.routes.protocol import Prediction


def vector_layer(
    name: str, frame: gpd.GeoDataFrame, colours: Sequence[str], grid: Grid, shown: bool
) -> dict[str, Any]:
    """Polygons with a colour each; a click shows the frame's columns."""
    west, south, _, _ = grid.bounds()
    outlines = shapely.simplify(frame.geometry.to_numpy(), grid.resolution / 8)
    table = frame.drop(columns=frame.geometry.name).round(2)
    rows, features = json.loads(table.to_json(orient="values")), []
    for outline, colour, values in zip(outlines, colours, rows, strict=True):
        rings = map(shapely.get_coordinates, shapely.get_rings(shapely.get_parts(outline)))
        if corners := [np.rint(ring[:-1, ::-1] - [south, west]).astype(int).tolist() for ring in rings]:
            features.append([corners, colour, values])
    return {"name": name, "fields": list(table.columns), "features": features, "shown": shown}


def plain_layer(name: str, frame: gpd.GeoDataFrame, colour: str, grid: Grid, shown: bool) -> dict[str, Any]:
    return vector_layer(name, frame, [colour] * len(frame), grid, shown) | {"legend": {name: colour}}


def coloured_layer(
    name: str, frame: gpd.GeoDataFrame, column: str, colours: Mapping[str, str], grid: Grid, shown: bool
) -> dict[str, Any]:
    """Polygons in the colour of a column's value. The legend has the values that occur."""
    legend = {value: colour for value, colour in colours.items() if (frame[column] == value).any()}
    return vector_layer(name, frame, frame[column].map(colours), grid, shown) | {"legend": legend}


def map_data(
    backdrop: Backdrop, predictions: Mapping[str, Prediction], layers: Sequence[Mapping[str, Any]]
) -> dict[str, Any]:
    """Each image and layer brings its own legend, which the page shows while it is switched on."""
    grid = backdrop.composite.grid
    images = [
        _image("true colour", pictures.to_data_url(backdrop.thumbnail), {}),
        _image("false colour", pictures.to_data_url(backdrop.in_false_colour().thumbnail), {}),
    ]
    for name, prediction in predictions.items():
        of_model = f", {name}" if len(predictions) > 1 else ""
        if prediction.is_probability:
            url = pictures.to_data_url(
                pictures.probability_colours(pictures.overview(prediction.score.read, grid))
            )
            steps = {
                f"probability {p:g}": to_hex(pictures.probability_colours(np.array([p]))[0] / 255)
                for p in (0, 0.5, 1.0)
            }
            images.append(_image(f"probability{of_model}", url, steps))
        if prediction.cover is not None:
            url = pictures.to_data_url(
                pictures.cover_colours(pictures.overview(prediction.cover.read, grid)), exact=True
            )
            images.append(_image(f"land cover{of_model}", url, dict(SHOWN.values())))
    return {**map_size(grid), "images": images, "layers": layers, "legend": {}}


def map_size(grid: Grid) -> dict[str, float]:
    return {"width": grid.width * grid.resolution, "height": grid.height * grid.resolution}


def _image(name: str, url: str, legend: Mapping[str, str]) -> dict[str, Any]:
    return {"name": name, "url": url, "legend": legend}
