"""Still maps and galleries of image chips."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from pyproj import CRS
from shapely.plotting import patch_from_polygon

from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import Bounds, Grid
from ebia_dl.outputs.report.page import YELLOW
from ebia_dl.outputs.report.pictures import Backdrop, overview

Drawing = Sequence[tuple[Array, str]]  # polygons, and their colour


@dataclass(frozen=True)
class Chip:
    title: str
    backdrop: Backdrop
    focus: shapely.Geometry
    drawing: Drawing


def _draw(axes: Axes, colours: Array, bounds: Bounds, drawing: Drawing, title: str, width: float) -> None:
    west, south, east, north = bounds
    axes.imshow(colours, extent=(west, east, south, north))
    for polygons, colour in drawing:
        rings = shapely.get_rings(
            shapely.get_parts(polygons[shapely.intersects(shapely.box(*bounds), polygons)])
        )
        axes.add_collection(
            LineCollection([shapely.get_coordinates(r) for r in rings], colors=colour, linewidths=width)
        )
    axes.set(xlim=(west, east), ylim=(south, north))
    axes.set_title(title, fontsize="small" if width > 1 else "medium", y=1, parse_math=False)


def _add_scale_bar(axes: Axes) -> None:
    quarter = np.ptp(axes.get_xlim()) / 4
    power = 10 ** math.floor(math.log10(quarter))
    metres = power * max(step for step in (1, 2, 5) if step * power <= quarter)
    label = f"{metres / 1000:g} km" if metres >= 1000 else f"{metres:g} m"
    thickness = quarter / 40
    bar = AnchoredSizeBar(
        axes.transData,
        metres,
        label,
        "lower left",
        size_vertical=thickness,
        fontproperties={"size": 7},
        pad=0.3,
    )
    axes.add_artist(bar)


def _add_frame(axes: Axes, grid: Grid) -> None:
    """Coordinates, and a scale bar."""
    west, south, east, north = grid.bounds()
    axes.set_axis_on()
    axes.set(xlim=(west, east), ylim=(south, north), aspect="equal")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5]))
        axis.set_major_formatter(lambda metres, _: f"{metres / 1000:g}")
    axes.tick_params(labelsize=7)
    axes.set_xlabel(f"easting (km), {CRS(grid.crs).name}", fontsize=7, parse_math=False)
    axes.set_ylabel("northing (km)", fontsize=7)
    _add_scale_bar(axes)


def _aspect(grid: Grid) -> float:
    return float(np.clip(grid.height / grid.width, 0.3, 1.5))


def _subplots(
    rows: int, columns: int, width: float, aspect: float, legend: Mapping[str, str]
) -> tuple[Figure, Array]:
    figure = Figure((width * columns, (width * aspect + 0.4) * rows + 0.6), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False)
    for each in axes.flat:
        each.set_axis_off()
    handles = [Line2D([], [], color=colour, linewidth=4, label=name) for name, colour in legend.items()]
    figure.legend(
        handles=handles,
        loc="outside upper center",
        ncols=min(len(legend), 4),
        frameon=False,
        fontsize="small",
        borderpad=0.8,  # or it touches the titles under it
    )
    return figure, axes


def side_by_side(backdrop: Backdrop, drawings: Mapping[str, Drawing], legend: Mapping[str, str]) -> Figure:
    grid, columns = backdrop.composite.grid, min(len(drawings), 2)
    figure, axes = _subplots(
        math.ceil(len(drawings) / columns), columns, 5 if columns > 1 else 8, _aspect(grid), legend
    )
    for each, (title, drawing) in zip(axes.flat, drawings.items(), strict=False):
        _draw(each, backdrop.thumbnail * 0.75 / 255, grid.bounds(), drawing, title, 1.0)
        _add_frame(each, grid)
    return figure


def filled(
    grid: Grid, backdrop: Backdrop | None, areas: Mapping[str, tuple[shapely.Geometry, str]]
) -> Figure:
    """Named areas in solid colours, on the imagery in pale grey."""
    figure = Figure((7.5, 7 * _aspect(grid) + 1.2), layout="constrained")
    axes = figure.subplots()
    if backdrop:
        pale = np.repeat(0.65 + 0.35 * backdrop.thumbnail.mean(2, keepdims=True) / 255, 3, 2)
        _draw(axes, pale, grid.bounds(), [], "", 1.0)
    for area, colour in areas.values():
        if not area.is_empty:  # `add_patch` would measure each of its edges
            axes.add_artist(patch_from_polygon(shapely.normalize(area), facecolor=colour, linewidth=0))
    _add_frame(axes, grid)
    handles = [Patch(color=colour, label=name) for name, (_, colour) in areas.items()]
    figure.legend(handles=handles, loc="outside upper center", ncols=4, frameon=False, fontsize="small")
    return figure


def beside_imagery(backdrop: Backdrop, settlements: Array, title: str) -> Figure:
    """The imagery twice: as it is, and with the settlements in yellow."""
    grid = backdrop.composite.grid
    figure = Figure((12, 5.6 * _aspect(grid) + 1.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    _draw(left, backdrop.thumbnail, grid.bounds(), [], "The imagery, in true colour", 1.0)
    inside = overview(lambda window: grid.rasterize(settlements, window) > 0, grid)[..., None]
    tinted = backdrop.thumbnail / 255 * (1 - 0.35 * inside) + 0.35 * inside * to_rgb(YELLOW)
    _draw(right, tinted, grid.bounds(), [(settlements, YELLOW)], title, 0.8)
    right.collections[0].set_path_effects([withStroke(linewidth=1.7, foreground="black")])  # for pale ground
    for each in (left, right):
        _add_frame(each, grid)
    return figure


def gallery(rows: Sequence[Sequence[Chip]], legend: Mapping[str, str]) -> Figure:
    figure, axes = _subplots(len(rows), max(2, *map(len, rows)), 1.65, 1, legend)
    for row, chips in zip(axes, rows, strict=True):
        for each, chip in zip(row, chips, strict=False):
            grid, (west, south, east, north) = chip.backdrop.composite.grid, chip.focus.bounds
            half = np.clip(0.7 * max(east - west, north - south), 15 * grid.resolution, 500 * grid.resolution)
            window = grid.around(shapely.Point((west + east) / 2, (south + north) / 2).buffer(half).bounds)
            window = window._replace(width=window.height)
            colours = np.moveaxis(chip.backdrop.read(window), 0, -1)
            _draw(each, colours, grid.bounds(window), chip.drawing, chip.title, 1.3)
            _add_scale_bar(each)
    return figure
