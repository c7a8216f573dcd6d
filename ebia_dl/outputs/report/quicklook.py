"""One picture of a site's imagery with its labels, which shows a shift or a wrong legend at a glance."""

import math
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

from ebia_dl.common.arrays import Array
from ebia_dl.common.atomic import atomic_write
from ebia_dl.geo.grid import Grid
from ebia_dl.geo.polygons import polygon_parts
from ebia_dl.imagery.time_series import TimeSeries
from ebia_dl.labels.land_cover import main_class
from ebia_dl.labels.legends import CLASSES, COLOURS
from ebia_dl.labels.reference import Labels
from ebia_dl.outputs.report.pictures import NOT_SEEN, TRUE_COLOUR, cover_colours, overview

MAX_SIDE = 1024  # pixels
MAX_DATES = 7
_OUTLINE, _GROUND = "#ffd500", "#00d5ff"


def write_quicklook(path: Path, title: str, series: TimeSeries, labels: Labels | None) -> None:
    """The imagery in true colour and, beside it, any land cover; on both, the outlines and points."""
    grid = series.grid
    panels = {f"{title}: imagery": _true_colour(series)}
    key: list[Artist] = [Patch(color=_colour(NOT_SEEN), label="no data")]
    if labels is not None and (cover := labels.cover) is not None:
        panels["land cover"] = cover_colours(overview(lambda tile: main_class(cover.read(tile)), grid))
        key += [
            Patch(color=_colour(COLOURS[n]), label=name.replace("_", " ")) for n, name in enumerate(CLASSES)
        ]
    height = float(np.clip(6.5 * grid.height / grid.width, 2.5, 10)) + 1.6
    figure = Figure((7 * len(panels), height), layout="constrained")
    west, south, east, north = grid.bounds()
    marks: list[Artist] = []
    for number, (name, colours) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(1, len(panels), number)
        axes.imshow(colours, extent=(west, east, south, north), interpolation="nearest")
        marks = [] if labels is None else _draw_labels(axes, labels)
        axes.set_title(name, parse_math=False)
        axes.set(xlim=(west, east), ylim=(south, north), xticks=[], yticks=[])
        axes.set_xlabel(f"{(east - west) / 1000:,.1f} km")
    figure.legend(handles=marks + key, loc="outside lower center", ncols=3 * len(panels), frameon=False)
    with atomic_write(path) as partial:
        figure.savefig(partial, dpi=130, bbox_inches="tight")


def _colour(levels: tuple[int, int, int]) -> str:
    return f"#{bytes(levels).hex()}"


def _true_colour(series: TimeSeries) -> Array:
    """(y, x, 3) bytes: the median of a few dates, so that no composite has to be made."""
    grid = series.grid
    step = math.ceil(max(grid.height, grid.width) / MAX_SIDE)
    shape = math.ceil(grid.height / step), math.ceil(grid.width / step)
    coarse = Grid(grid.crs, grid.west, grid.north, grid.resolution * step, *shape)
    roles = list(TRUE_COLOUR) if set(TRUE_COLOUR) <= set(series.roles) else list(series.roles[:1])
    # In random order, each tile soon finds dates that cover it.
    order = np.random.default_rng(0).permutation(len(series.acquisitions))
    series = replace(series, acquisitions=[series.acquisitions[i] for i in order], grid=coarse)
    values = np.full((len(roles), *shape), np.nan, np.float32)
    rows = [series.roles.index(role) for role in roles]
    for tile in coarse.tiles(max(MAX_SIDE // step, 16)):
        if dates := [
            observed[rows] for _, (_, observed) in zip(range(MAX_DATES), series.read(tile), strict=False)
        ]:
            with warnings.catch_warnings(action="ignore"):  # of pixels that were never clear
                values[:, *tile.within(coarse.window)] = np.nanmedian(dates, axis=0)
    observed = ~np.isnan(values[0])
    colours = np.full((*shape, 3), NOT_SEEN, np.uint8)
    if observed.any():
        low, high = np.percentile(values[:, observed], [1, 99], axis=1)
        stretched = np.clip((values[:, observed].T - low) / np.maximum(high - low, 1e-6), 0, 1)
        colours[observed] = 40 + 215 * stretched**0.8  # never as dark as no data
    return colours


def _draw_labels(axes: Axes, labels: Labels) -> list[Artist]:
    """Draw them, and return their entries for the key."""
    key: list[Artist] = []
    edge = [withStroke(linewidth=2.4, foreground="black")]
    for name, shapes, colour in (
        ("reference is complete", labels.labelled_area, _GROUND),
        ("reference settlement", labels.settlements, _OUTLINE),
    ):
        if rings := [shapely.get_coordinates(ring) for ring in shapely.get_rings(polygon_parts(shapes))]:
            axes.add_collection(LineCollection(rings, colors=colour, linewidths=1.2, path_effects=edge))
            key.append(Line2D([], [], color=colour, path_effects=edge, label=name))
    for name, label, colour in (("settlement point", True, _OUTLINE), ("other point", False, "white")):
        if len(points := shapely.get_coordinates(labels.points[labels.point_labels == label])):
            key.append(axes.scatter(points[:, 0], points[:, 1], 18, colour, edgecolors="black", label=name))
    return key
