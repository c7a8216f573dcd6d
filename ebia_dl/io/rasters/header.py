"""A raster file's position and bands, read without its pixels."""

import html
import re
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
from affine import Affine
from pyproj import Geod
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader, MemoryFile
from rasterio.transform import array_bounds

from ebia_dl.errors import InputError
from ebia_dl.geo.crs import is_geographic, is_metric, transformer
from ebia_dl.geo.grid import Bounds, Grid
from ebia_dl.io.rasters.cubes import is_cube, open_cube
from ebia_dl.io.rasters.fingerprint import files_of, fingerprint
from ebia_dl.io.rasters.nodata import alpha_band, has_mask_band
from ebia_dl.text.encodings import decode_field, detect_encoding

warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)  # `read_header` refuses such files

MAX_SUBSAMPLES = 5
REMEMBERED_HEADERS = 20_000
CLOCK_STEP_NS = 2 * 10**9  # the coarsest of any file system: a second change within it would not show


@contextmanager
def open_raster(path: str) -> Iterator[DatasetReader]:
    """Open a raster; a failure to open or read it names the file."""
    with raster_errors(path), rasterio.open(path) as dataset:
        yield dataset


@contextmanager
def raster_errors(path: str) -> Iterator[None]:
    try:
        yield
    except (RasterioError, UnicodeDecodeError) as error:
        raise InputError(
            f"Cannot read {path}: it is missing, truncated or not a raster "
            f"({str(error.__cause__ or error).rstrip('.')}). Download or export it again."
        ) from error


@dataclass(frozen=True)
class RasterHeader:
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
    block_shape: tuple[int, int] | None = None  # in which it is compressed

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
        if is_geographic(self.crs):  # longitudes repeat, and a box may cross the 180th meridian
            turns = [-360, 0, 360]
            east = east if west <= east else east + 360
        return bottom < north and top > south and any(left + t < east and right + t > west for t in turns)

    @property
    def pixel_size(self) -> float:
        """Metres along a column. Degree pixels are narrower than this, and their height names their scale."""
        return _pixel_size(self.crs, self.transform, self.height, self.width)

    def pixel_area(self, latitude: float) -> float:
        """Square metres."""
        return float(self.pixel_size**2 * (np.cos(np.radians(latitude)) if is_geographic(self.crs) else 1))

    def subsamples(self, grid: Grid) -> int:
        """How many of this file's pixels to take along each side of a pixel of `grid`."""
        return min(max(round(grid.resolution / self.pixel_size), 1), MAX_SUBSAMPLES)


@dataclass(frozen=True)
class _KnownHeader:
    header: RasterHeader
    files: set[str]
    folder_changed: int  # a new side-car changes the folder alone

    def is_current(self) -> bool:
        same_folder = _folder_change_time(Path(self.header.path)) == self.folder_changed
        return same_folder and fingerprint(self.files) == self.header.fingerprint


_known: dict[str, _KnownHeader] = {}


def read_header(path: str) -> RasterHeader:
    """The header of a raster. A GeoTIFF's is remembered while its files and its folder are unchanged."""
    if (known := _known.get(path)) and known.is_current():
        return known.header
    if is_cube(Path(path)):
        with open_cube(path) as cube:
            _, _, descriptions, dtypes, nodatas, scales, offsets = zip(*cube.slices, strict=True)
            return RasterHeader(
                path,
                cube.crs,
                cube.transform,
                *cube.shape,
                np.result_type(*set(dtypes)).name,
                nodatas,
                descriptions,
                scales,
                offsets,
                fingerprint([path]),
            )
    folder_changed = _folder_change_time(Path(path))
    with open_raster(path) as dataset:
        if not dataset.crs or dataset.transform.is_identity:
            raise InputError(f"{path} has no CRS or no position. Assign them, with gdal_edit or in QGIS.")
        files = files_of(dataset)
        header = RasterHeader(
            path,
            dataset.crs.to_string(),
            dataset.transform,
            dataset.height,
            dataset.width,
            np.result_type(*set(dataset.dtypes)).name,
            dataset.nodatavals,
            _descriptions(dataset),
            dataset.scales,
            dataset.offsets,
            fingerprint(files),
            has_mask_band(dataset),
            alpha_band(dataset),
            dataset.driver,
            dataset.block_shapes[0],
        )
    if folder_changed is not None and header.driver == "GTiff":
        if len(_known) >= REMEMBERED_HEADERS:
            forget_headers()
        _known[path] = _KnownHeader(header, files, folder_changed)
    return header


def _descriptions(dataset: DatasetReader) -> tuple[str | None, ...]:
    """rasterio takes them for UTF-8, but ENVI and ArcGIS write the encoding of their Windows."""
    with suppress(UnicodeDecodeError):
        return tuple(dataset.descriptions)
    with MemoryFile(ext=".vrt") as copy:  # GDAL hands on their bytes as they are
        rasterio.shutil.copy(dataset, copy.name, driver="VRT")
        bands = copy.read().split(b"<VRTRasterBand")[1:]
    raw = [found[1] if (found := re.search(rb"<Description>([^<]*)", band)) else b"" for band in bands]
    encoding = detect_encoding(b" ".join(raw)) or "utf-8"
    return tuple(html.unescape(decode_field(each, encoding)) or None for each in raw)


def forget_headers() -> None:
    _known.clear()


def _folder_change_time(path: Path) -> int | None:
    """When the file's folder last changed; None if it or the file did so recently, or is not on disk."""
    try:
        file, folder = path.stat().st_ctime_ns, path.parent.stat().st_ctime_ns
    except OSError:
        return None
    return folder if time.time_ns() - max(file, folder) > CLOCK_STEP_NS else None


@lru_cache(maxsize=1024)
def _pixel_size(crs: str, transform: Affine, height: int, width: int) -> float:
    if is_metric(crs):
        return float(np.hypot(transform.b, transform.e))
    rows = np.array([0.0, 1.0]) + height // 2
    x, y = transform.c + transform.a * width / 2 + transform.b * rows, transform.f + transform.e * rows
    return Geod(ellps="WGS84").line_length(*transformer(crs, "EPSG:4326").transform(x, y))
