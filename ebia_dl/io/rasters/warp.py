"""Reading any raster file onto the site's grid: the one place where pixels are warped."""

import threading
from functools import lru_cache

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.geo.crs import is_geographic, transformer
from ebia_dl.geo.grid import Grid, Window, stack_subpixels
from ebia_dl.io.rasters.block_reader import BlockReader
from ebia_dl.io.rasters.header import RasterHeader
from ebia_dl.io.rasters.nodata import has_data
from ebia_dl.io.rasters.shared_blocks import SharedBlocks

_projecting = threading.Lock()


class WarpedReader(BlockReader):
    """Reads files onto one window.

    Positions are exact, not interpolated over the window as GDAL's warper does, so that no value depends on
    the window that it was read in.
    """

    def __init__(self, grid: Grid, window: Window, shared: SharedBlocks | None = None) -> None:
        super().__init__(shared)
        self.grid, self.window = grid, window
        self._last_lookup: tuple[object, tuple[Array, list[_Lookup]]] | None = None

    def read(self, header: RasterHeader, band: int, factor: int = 1) -> tuple[Array, Array]:
        """The values under factor × factor points in each pixel, and whether the file shows any there.

        Both are (factor², y, x). The no-data value is not heeded: a quality band may be clear at that value.
        """
        values, covered = self._nearest(header, band, factor)
        return stack_subpixels(values, factor), stack_subpixels(covered, factor)

    def read_valid(self, header: RasterHeader, band: int, factor: int = 1) -> tuple[Array, Array]:
        """Like `read`, but heeding the no-data value too."""
        values, covered = self.read(header, band, factor)
        return values, covered & has_data(values, header.nodatas[band - 1])

    def _nearest(self, header: RasterHeader, band: int, factor: int) -> tuple[Array, Array]:
        # The bands of a scene, and often its neighbours in time, lie on the same pixels.
        key = header.crs, header.transform, header.height, header.width, factor
        if self._last_lookup is None or self._last_lookup[0] != key:
            self._last_lookup = key, _lookups(header, self.grid.finer(factor), self.window.finer(factor))
        covered, lookups = self._last_lookup[1]
        values = None
        for lookup in lookups:
            block, shown = self.read_block(header, band, *lookup.block)
            picked = lookup.pick(block)
            values = picked if values is None else np.where(lookup.serves, picked, values)
            if shown is not None:
                covered = covered & (lookup.pick(shown) | ~lookup.serves)
        return np.zeros(covered.shape, header.dtype) if values is None else values, covered.copy()


class _Lookup:
    """A block of a file, and which of its pixels lies under each of the window's that it `serves`."""

    def __init__(self, rows: Array, cols: Array, held_rows: Array, held_cols: Array, serves: Array) -> None:
        top = held_rows.min()
        bottom = held_rows.max()
        left = held_cols.min()
        right = held_cols.max()
        self.block = (slice(top, bottom + 1), slice(left, right + 1))
        self.serves = serves
        rows = rows.clip(top, bottom) - top
        cols = cols.clip(left, right) - left
        self._flat: Array | None = None
        self._along_axes: list[tuple[int, Array]] = []
        if rows.shape[1] == cols.shape[0] == 1:
            for axis, (index, last) in enumerate(
                [(rows.ravel(), bottom - top), (cols.ravel(), right - left)]
            ):
                if not np.array_equal(index, np.arange(last + 1)):
                    self._along_axes.append((axis, index))
        else:
            self._flat = rows * (right + 1 - left) + cols

    def pick(self, block: Array) -> Array:
        if self._flat is not None:
            return block.take(self._flat)
        for axis, index in self._along_axes:
            block = block.take(index, axis)
        return block


def _lookups(header: RasterHeader, grid: Grid, window: Window) -> tuple[Array, list[_Lookup]]:
    """Which of the window's pixels the file covers, and where to find them."""
    rows, cols = _source_pixels(header, grid, window)
    row_inside, col_inside = (rows >= 0) & (rows < header.height), (cols >= 0) & (cols < header.width)
    everywhere = row_inside.all() and col_inside.all()
    covered = np.ones(window.shape, bool) if everywhere else row_inside & col_inside
    if not covered.any():
        return covered, []
    held_rows, held_cols = rows[row_inside], cols[col_inside]
    if is_geographic(header.crs) and np.ptp(held_cols) * abs(header.transform.a) > 180:
        # The window lies on both edges of a world map: leave out the world between them.
        middle = header.width // 2
        west = _Lookup(rows, cols, held_rows, held_cols[held_cols < middle], cols < middle)
        east = _Lookup(rows, cols, held_rows, held_cols[held_cols >= middle], cols >= middle)
        return covered, [west, east]
    return covered, [_Lookup(rows, cols, held_rows, held_cols, np.array(True))]


def _source_pixels(header: RasterHeader, grid: Grid, window: Window) -> tuple[Array, Array]:
    if header.crs == grid.crs:
        xs, ys = grid.centres(window)
        x, y = xs[None, :], ys[:, None]
    else:
        with _projecting:  # so that threads wait for one projection and do not each repeat it
            x, y = _projected_centres(grid, window, header.crs)
    if is_geographic(header.crs):
        x = x - 360 * np.floor((x - header.bounds[0] + 1e-9) / 360)  # the file may count from 0 to 360
    t = header.transform
    if t.b == t.d == 0:
        cols, rows = (x - t.c) / t.a, (y - t.f) / t.e
    else:
        i = ~t
        cols, rows = i.a * x + i.b * y + i.c, i.d * x + i.e * y + i.f
    # The nudge settles a centre that lies on a pixel edge, as after a half-pixel shift.
    return np.floor(rows + 1e-6).astype(np.int64), np.floor(cols + 1e-6).astype(np.int64)


@lru_cache(maxsize=4)
def _projected_centres(grid: Grid, window: Window, crs: str) -> tuple[Array, Array]:
    x, y = transformer(grid.crs, crs).transform(*np.meshgrid(*grid.centres(window)))
    return np.nan_to_num(x, posinf=1e12), np.nan_to_num(y, posinf=1e12)
