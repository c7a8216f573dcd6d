"""Still maps and galleries of image chips."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import Bounds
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
    aspect = float(np.clip(grid.height / grid.width, 0.3, 1.5))
    figure, axes = _subplots(
        math.ceil(len(drawings) / columns), columns, 5 if columns > 1 else 8, aspect, legend
    )
    for each, (title, drawing) in zip(axes.flat, drawings.items(), strict=False):
        _draw(each, backdrop.thumbnail * 0.75 / 255, grid.bounds(), drawing, title, 1.0)
    return figure


def beside_imagery(backdrop: Backdrop, settlements: Array, title: str, credits: Sequence[str]) -> Figure:
    """The imagery twice: as it is, and with the settlements in yellow."""
    grid = backdrop.composite.grid
    aspect = float(np.clip(grid.height / grid.width, 0.3, 1.5))
    figure = Figure((12, 6 * aspect + 0.9), layout="constrained")
    left, right = figure.subplots(1, 2)
    _draw(left, backdrop.thumbnail, grid.bounds(), [], "The imagery, in true colour", 1.0)
    inside = overview(lambda window: grid.rasterize(settlements, window) > 0, grid)[..., None]
    tinted = backdrop.thumbnail / 255 * (1 - 0.35 * inside) + 0.35 * inside * to_rgb(YELLOW)
    _draw(right, tinted, grid.bounds(), [(settlements, YELLOW)], title, 0.8)
    right.collections[0].set_path_effects([withStroke(linewidth=1.7, foreground="black")])  # for pale ground
    km = 10 ** math.floor(math.log10(grid.width * grid.resolution / 3000))
    left.add_artist(AnchoredSizeBar(left.transData, 1000 * km, f"{km:g} km", "lower left", pad=0.4))
    left.set_xlabel(textwrap.fill(". ".join(credits), 130), loc="left", fontsize=6, parse_math=False)
    for each in (left, right):
        each.set(xticks=[], yticks=[], frame_on=False)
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
    return figure
