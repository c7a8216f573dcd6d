"""The site's one grid, and windows on it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import shapely
from affine import Affine
from rasterio.features import rasterize

from ebia_dl.common.arrays import Array

Bounds = tuple[float, float, float, float]
HECTARE = 10_000.0


class Window(NamedTuple):
    """A rectangle of pixels. It may reach beyond the grid."""

    row: int
    col: int
    height: int
    width: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.width

    def grow(self, halo: int) -> "Window":
        return Window(self.row - halo, self.col - halo, self.height + 2 * halo, self.width + 2 * halo)

    def overlap(self, other: "Window") -> "Window":
        row, col = max(self.row, other.row), max(self.col, other.col)
        bottom = min(self.row + self.height, other.row + other.height)
        right = min(self.col + self.width, other.col + other.width)
        return Window(row, col, max(bottom - row, 0), max(right - col, 0))

    @staticmethod
    def enclosing(windows: Sequence["Window"]) -> "Window":
        """The smallest window that holds them all."""
        row, col = min(each.row for each in windows), min(each.col for each in windows)
        bottom = max(each.row + each.height for each in windows)
        right = max(each.col + each.width for each in windows)
        return Window(row, col, bottom - row, right - col)

    def within(self, outer: "Window") -> tuple[slice, slice]:
        """The rows and columns of this window in an array that covers `outer`."""
        row, col = self.row - outer.row, self.col - outer.col
        return slice(row, row + self.height), slice(col, col + self.width)

    def split(self, height: int, width: int) -> list["Window"]:
        return [
            Window(row, col, height, width).overlap(self)
            for row in range(self.row, self.row + self.height, height)
            for col in range(self.col, self.col + self.width, width)
        ]

    def blocks_meeting(self, other: "Window", height: int, width: int) -> list["Window"]:
        """Those of `split(height, width)` that overlap `other`."""
        if not all((inner := other.overlap(self)).shape):
            return []
        top, left = inner.row - (inner.row - self.row) % height, inner.col - (inner.col - self.col) % width
        return [
            Window(row, col, height, width).overlap(self)
            for row in range(top, inner.row + inner.height, height)
            for col in range(left, inner.col + inner.width, width)
        ]

    def finer(self, factor: int) -> "Window":
        return Window(*(value * factor for value in self))


def trim_halo(array: Array, halo: int) -> Array:
    """An array without its halo."""
    return array[..., halo : array.shape[-2] - halo, halo : array.shape[-1] - halo]


def stack_subpixels(array: Array, factor: int) -> Array:
    """The sub-pixels of each pixel on a new first axis: (..., y·f, x·f) to (f², ..., y, x)."""
    if factor == 1:
        return array[None]
    return np.stack([array[..., i::factor, j::factor] for i in range(factor) for j in range(factor)])


@dataclass(frozen=True)
class Grid:
    """Square pixels, north up, in a projected CRS in metres."""

    crs: str
    west: float
    north: float
    resolution: float
    height: int
    width: int

    @property
    def window(self) -> Window:
        return Window(0, 0, self.height, self.width)

    @property
    def transform(self) -> Affine:
        return Affine(self.resolution, 0, self.west, 0, -self.resolution, self.north)

    def tiles(self, size: int) -> list[Window]:
        return self.window.split(size, size)

    def tiles_meeting(self, window: Window, size: int) -> list[Window]:
        """Those of `tiles(size)` that overlap `window`."""
        return self.window.blocks_meeting(window, size, size)

    def finer(self, factor: int) -> "Grid":
        height, width = self.height * factor, self.width * factor
        return replace(self, resolution=self.resolution / factor, height=height, width=width)

    def coarser(self, factor: int) -> "Grid":
        """The grid of the blocks of `aligned(factor)`."""
        grid = self.aligned(factor)
        height, width = grid.height // factor, grid.width // factor
        return replace(grid, resolution=self.resolution * factor, height=height, width=width)

    def aligned(self, side: int) -> "Grid":
        """Grown to whole blocks of `side` pixels. They are counted from the CRS's origin, and so are the same
        for every grid on these pixels."""
        # The fraction lies well away from the usual corners, which are at whole, half and third pixels.
        above = math.floor(-self.north / self.resolution + 0.24) % side
        before = math.floor(self.west / self.resolution + 0.24) % side
        height, width = (math.ceil(each / side) * side for each in (above + self.height, before + self.width))
        return self.crop(Window(-above, -before, height, width))

    def grow(self, halo: int) -> "Grid":
        return self.crop(self.window.grow(halo))

    def crop(self, window: Window) -> "Grid":
        west, _, _, north = self.bounds(window)
        return Grid(self.crs, west, north, self.resolution, *window.shape)

    def bounds(self, window: Window | None = None) -> Bounds:
        row, col, height, width = window or self.window
        size = self.resolution
        west, north = self.west, self.north
        return (
            west + col * size,
            north - (row + height) * size,
            west + (col + width) * size,
            north - row * size,
        )

    def box(self, window: Window | None = None) -> shapely.Polygon:
        return shapely.box(*self.bounds(window))

    def around(self, bounds: Bounds) -> Window:
        """The smallest window that holds `bounds`, give or take a hundredth of a pixel."""
        west, south, east, north = bounds
        col = math.floor((west - self.west) / self.resolution + 0.01)
        row = math.floor((self.north - north) / self.resolution + 0.01)
        right = math.ceil((east - self.west) / self.resolution - 0.01)
        bottom = math.ceil((self.north - south) / self.resolution - 0.01)
        return Window(row, col, max(bottom - row, 1), max(right - col, 1))

    def centres(self, window: Window) -> tuple[Array, Array]:
        """The x of each column and the y of each row."""
        cols = np.arange(window.col, window.col + window.width) + 0.5
        rows = np.arange(window.row, window.row + window.height) + 0.5
        return self.west + cols * self.resolution, self.north - rows * self.resolution

    def to_pixels(self, geometry: Array) -> Array:
        scale = np.array([self.resolution, -self.resolution])
        return np.asarray(shapely.transform(geometry, lambda xy: (xy - [self.west, self.north]) / scale))

    def to_map(self, geometry: Array) -> Array:
        scale = np.array([self.resolution, -self.resolution])
        return np.asarray(shapely.transform(geometry, lambda xy: xy * scale + [self.west, self.north]))

    def rasterize(self, polygons: Array, window: Window) -> Array:
        """For each pixel, 1 + the index of the polygon that holds its centre, or 0."""
        west, south, east, north = self.bounds(window)
        left, bottom, right, top = shapely.bounds(polygons).reshape(-1, 4).T
        near = np.flatnonzero((left < east) & (right > west) & (bottom < north) & (top > south))
        if not len(near):
            return np.zeros(window.shape, np.int32)
        # In pixel coordinates a window is a whole-number shift, so no rounding depends on it.
        shapes = zip(self.to_pixels(polygons[near]), near + 1, strict=True)
        origin = Affine.translation(window.col - 2.0**-20, window.row - 2.0**-20)
        return np.asarray(rasterize(shapes, window.shape, transform=origin, dtype="int32"))

    def pixels_inside(self, area: shapely.Geometry, window: Window) -> Array:
        """Which pixels have their centre in `area`."""
        return self.rasterize(shapely.get_parts(area), window) > 0
