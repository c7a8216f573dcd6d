"""Rasters on the site's grid that are read by window and never held whole."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest
from ebia_dl.geo.grid import Grid, Window


class Raster(Protocol):
    @property
    def grid(self) -> Grid: ...

    @property
    def key(self) -> str:
        """Equal keys promise equal content."""

    def read(self, window: Window) -> Array:
        """(..., y, x), with no-data beyond the grid."""


@dataclass(frozen=True)
class LazyRaster:
    """A raster that is computed whenever it is read."""

    grid: Grid
    key: str
    read: Callable[[Window], Array]


def in_memory(values: Array, grid: Grid, fill: float = np.nan) -> LazyRaster:
    """An array (..., y, x) that covers `grid`, as a raster."""
    return LazyRaster(grid, digest(values, grid), partial(_read_padded, values, fill))


def _read_padded(values: Array, fill: float, window: Window) -> Array:
    held = Window(0, 0, *values.shape[-2:])
    out = np.full(values.shape[:-2] + window.shape, fill, values.dtype)
    out[..., *window.overlap(held).within(window)] = values[..., *window.overlap(held).within(held)]
    return out
