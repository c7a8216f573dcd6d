"""Reading any raster file onto the site's grid: the one place where pixels are warped."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, Self

import numpy as np
import rasterio
import shapely
from affine import Affine
from pyproj import CRS, Geod, Transformer
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader
from rasterio.transform import array_bounds

from ebia_dl.geo.cubes import Cube, is_cube, open_cube
from ebia_dl.geo.grid import Bounds, Grid, Window, blocks
from ebia_dl.geo.nodata import alpha_band, has_data, has_mask_band
from ebia_dl.geo.provenance import files_of, fingerprint
from ebia_dl.geo.tiff_tiles import plain_tiff
from ebia_dl.support.arrays import Array
from ebia_dl.support.errors import InputError

warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)  # `read_header` refuses such files

MAX_SUBSAMPLES = 5
_projecting = threading.Lock()


@contextmanager
def open_raster(path: str) -> Iterator[DatasetReader]:
    """Open a raster; a failure to open or read it names the file."""
    with _named(path), rasterio.open(path) as dataset:
        yield dataset


@contextmanager
def _named(path: str) -> Iterator[None]:
    try:
        yield
    except RasterioError as error:
        raise InputError(
            f"Cannot read {path}: it is missing, truncated or not a raster "
            f"({str(error.__cause__ or error).rstrip('.')}). Download or export it again."
        ) from error


@dataclass(frozen=True)
class Header:
    """Where a raster file lies, and what its bands are."""

    path: str
    crs: str
    transform: Affine
    height: int
    width: int
    dtype: str  # that holds the values of every band
    nodatas: tuple[float | None, ...]
    descriptions: tuple[str | None, ...]
    scales: tuple[float, ...]
    offsets: tuple[float, ...]
    fingerprint: str  # changes with any file that is read for this one
    has_mask_band: bool = False
    alpha: int | None = None  # the band of transparency
    driver: str | None = None  # GDAL's; a cube has none

    @property
    def nodata(self) -> float | None:
        return self.nodatas[0]

    @property
    def bands(self) -> dict[int, str]:
        """The description of each band that holds data, by its number."""
        return {n: (text or "").strip() for n, text in enumerate(self.descriptions, 1) if n != self.alpha}

    @property
    def bounds(self) -> Bounds:
        west, south, east, north = array_bounds(self.height, self.width, self.transform)
        return min(west, east), min(south, north), max(west, east), max(south, north)

    def bounds_in(self, crs: str) -> Bounds:
        return self.bounds if crs == self.crs else transformer(self.crs, crs).transform_bounds(*self.bounds)

    def meets(self, bounds: Bounds, crs: str) -> bool:
        """Whether the file overlaps `bounds`, judged in its own CRS, where a world map has an outline too."""
        if crs != self.crs:
            bounds = transformer(crs, self.crs).transform_bounds(*bounds)
        (west, south, east, north), (left, bottom, right, top) = bounds, self.bounds
        turns = [0]
        if _is_geographic(self.crs):  # longitudes repeat, and a box may cross the 180th meridian
            turns, east = [-360, 0, 360], east if west <= east else east + 360
        return bottom < north and top > south and any(left + t < east and right + t > west for t in turns)

    @property
    def pixel_size(self) -> float:
        """Metres along a column. Degree pixels are narrower than this, and their height names their scale."""
        return _pixel_size(self.crs, self.transform, self.height, self.width)

    def pixel_area(self, latitude: float) -> float:
        """Square metres."""
        return float(self.pixel_size**2 * (np.cos(np.radians(latitude)) if _is_geographic(self.crs) else 1))

    def subsamples(self, grid: Grid) -> int:
        """How many of this file's pixels to take along each side of a pixel of `grid`."""
        return min(max(round(grid.resolution / self.pixel_size), 1), MAX_SUBSAMPLES)


def read_header(path: str) -> Header:
    if is_cube(Path(path)):
        with open_cube(path) as cube:
            _, _, descriptions, dtypes, nodatas, scales, offsets = zip(*cube.slices, strict=True)
            return Header(
                path, cube.crs, cube.transform, *cube.shape, np.result_type(*set(dtypes)).name, nodatas,
                descriptions, scales, offsets, fingerprint([path]),
            )  # fmt: skip
    with open_raster(path) as dataset:
        if not dataset.crs or dataset.transform.is_identity:
            raise InputError(f"{path} has no CRS or no position. Assign them, with gdal_edit or in QGIS.")
        return Header(
            path, dataset.crs.to_string(), dataset.transform, dataset.height, dataset.width,
            np.result_type(*set(dataset.dtypes)).name, dataset.nodatavals, dataset.descriptions,
            dataset.scales, dataset.offsets, fingerprint(files_of(dataset)),
            has_mask_band(dataset), alpha_band(dataset), dataset.driver,
        )  # fmt: skip


@lru_cache(maxsize=64)
def transformer(source: str, target: str) -> Transformer:
    return Transformer.from_crs(source, target, always_xy=True)


def reproject(geometry: Any, source: str, target: str) -> Any:
    """Geometry in another CRS."""
    if source == target:
        return geometry
    return shapely.transform(geometry, transformer(source, target).transform, interleaved=False)


def utm_zone(longitude: float, latitude: float) -> str:
    return f"EPSG:{(32601 if latitude >= 0 else 32701) + int((longitude + 180) // 6) % 60}"


@lru_cache(maxsize=1024)
def _pixel_size(crs: str, transform: Affine, height: int, width: int) -> float:
    if is_metric(crs):
        return float(np.hypot(transform.b, transform.e))
    rows = np.array([0.0, 1.0]) + height // 2
    x, y = transform.c + transform.a * width / 2 + transform.b * rows, transform.f + transform.e * rows
    return Geod(ellps="WGS84").line_length(*transformer(crs, "EPSG:4326").transform(x, y))


@lru_cache(maxsize=64)
def _is_geographic(crs: str) -> bool:
    return CRS(crs).is_geographic


@lru_cache(maxsize=64)
def is_metric(crs: str) -> bool:
    """Whether lengths and areas in `crs` are metres on the ground, near enough. Mercator's are not."""
    parsed = CRS(crs)
    if not parsed.is_projected or parsed.axis_info[0].unit_conversion_factor != 1:
        return False
    method = parsed.coordinate_operation.method_name if parsed.coordinate_operation else ""
    stretched = "Mercator" in method and not ("Transverse" in method or "Oblique" in method)
    return not (stretched or "Equidistant Cylindrical" in method)


class BlockReader:
    """Reads blocks of files in their own pixels. It keeps the last file open, so a stack is decoded once."""

    def __init__(self) -> None:
        self._files = ExitStack()
        self._open: tuple[str, DatasetReader | Cube] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._files.close()

    def read_block(self, header: Header, band: int, rows: slice, cols: slice) -> tuple[Array, Array | None]:
        """The values and, if the file has a mask or alpha band, where that shows them."""
        if (values := _read_without_gdal(header, rows, cols)) is not None:
            return values, None
        window = (rows.start, rows.stop), (cols.start, cols.stop)
        with _named(header.path):
            dataset = self._dataset(header)
            if isinstance(dataset, Cube):
                return dataset.read(band, rows, cols), None
            masks = []
            if header.has_mask_band:
                masks.append(dataset.read_masks(band, window=window))
            if header.alpha is not None:
                masks.append(dataset.read(header.alpha, window=window))
            return dataset.read(band, window=window), np.all(masks, axis=0) if masks else None

    def _dataset(self, header: Header) -> DatasetReader | Cube:
        path = header.path
        if self._open is None or self._open[0] != path:
            self._files.close()
            if header.driver is None:
                self._open = path, self._files.enter_context(open_cube(path))
            else:
                # The header is known, and parsing a CRS takes longer than decoding a block.
                self._open = path, self._files.enter_context(rasterio.open(path, GEOREF_SOURCES="NONE"))
        return self._open[1]


def _read_without_gdal(header: Header, rows: slice, cols: slice) -> Array | None:
    if header.driver != "GTiff" or len(header.descriptions) > 1 or header.has_mask_band:
        return None
    tiff = plain_tiff(header.path, (header.height, header.width), header.dtype, header.fingerprint)
    window = Window(
        int(rows.start), int(cols.start), int(rows.stop - rows.start), int(cols.stop - cols.start)
    )
    return tiff.read(window) if tiff else None


class Sampler(BlockReader):
    """Reads files onto one window.

    Positions are exact, not interpolated over the window as GDAL's warper does, so that no value depends on
    the window that it was read in.
    """

    def __init__(self, grid: Grid, window: Window) -> None:
        super().__init__()
        self.grid, self.window = grid, window
        self._last_lookup: tuple[object, tuple[Array, list[_Lookup]]] | None = None

    def read(self, header: Header, band: int, factor: int = 1) -> tuple[Array, Array]:
        """The values under factor × factor points in each pixel, and whether the file shows any there.

        Both are (factor², y, x). The no-data value is not heeded: a quality band may be clear at that value.
        """
        values, covered = self._nearest(header, band, factor)
        return blocks(values, factor), blocks(covered, factor)

    def read_valid(self, header: Header, band: int, factor: int = 1) -> tuple[Array, Array]:
        """Like `read`, but heeding the no-data value too."""
        values, covered = self.read(header, band, factor)
        return values, covered & has_data(values, header.nodatas[band - 1])

    def _nearest(self, header: Header, band: int, factor: int) -> tuple[Array, Array]:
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
        top, bottom, left, right = held_rows.min(), held_rows.max(), held_cols.min(), held_cols.max()
        self.block, self.serves = (slice(top, bottom + 1), slice(left, right + 1)), serves
        rows, cols = rows.clip(top, bottom) - top, cols.clip(left, right) - left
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


def _lookups(header: Header, grid: Grid, window: Window) -> tuple[Array, list[_Lookup]]:
    """Which of the window's pixels the file covers, and where to find them."""
    rows, cols = _source_pixels(header, grid, window)
    row_inside, col_inside = (rows >= 0) & (rows < header.height), (cols >= 0) & (cols < header.width)
    everywhere = row_inside.all() and col_inside.all()
    covered = np.ones(window.shape, bool) if everywhere else row_inside & col_inside
    if not covered.any():
        return covered, []
    held_rows, held_cols = rows[row_inside], cols[col_inside]
    if _is_geographic(header.crs) and np.ptp(held_cols) * abs(header.transform.a) > 180:
        # The window lies on both edges of a world map: leave out the world between them.
        middle = header.width // 2
        west = _Lookup(rows, cols, held_rows, held_cols[held_cols < middle], cols < middle)
        east = _Lookup(rows, cols, held_rows, held_cols[held_cols >= middle], cols >= middle)
        return covered, [west, east]
    return covered, [_Lookup(rows, cols, held_rows, held_cols, np.array(True))]


def _source_pixels(header: Header, grid: Grid, window: Window) -> tuple[Array, Array]:
    if header.crs == grid.crs:
        xs, ys = grid.centres(window)
        x, y = xs[None, :], ys[:, None]
    else:
        with _projecting:  # so that threads wait for one projection and do not each repeat it
            x, y = _projected_centres(grid, window, header.crs)
    if _is_geographic(header.crs):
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
