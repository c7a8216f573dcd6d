"""Copying the needed window of a remote raster into the cache."""

import logging
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Event
from urllib.parse import parse_qsl, urlsplit

import numpy as np
import rasterio
from rasterio.io import DatasetReader
from rasterio.windows import Window as FileWindow

from ebia_dl.common.arrays import Array
from ebia_dl.common.atomic import atomic_write
from ebia_dl.common.hashing import digest
from ebia_dl.errors import InputError
from ebia_dl.geo.crs import WGS84, transformer
from ebia_dl.geo.grid import Bounds, Window
from ebia_dl.io.remote import gdal
from ebia_dl.io.remote.files import WEB_PAGE, check_is_served, download_whole
from ebia_dl.io.remote.retry import BusyError, RefusedError, RemoteError, Service
from ebia_dl.io.remote.tokens import sign_url
from ebia_dl.tiling.cache import cache_entry
from ebia_dl.tiling.console import ONCE
from ebia_dl.tiling.remote_session import RemoteSession

log = logging.getLogger(__name__)

MARGIN = 4  # pixels; covers the corners that a grid in another projection adds
CORNER_STEP = 6  # pixels; a coarser `resolution` is counted from the corner, and so is the same for any area
STRIP_PIXELS = 2**22  # held at once by each download
CACHE_VERSION = 2  # copies of version 1 can hold no data where a request had failed
_SIGNATURE = re.compile(  # the keys of Azure's, Amazon's and Google's signed addresses
    r"sig|s[eprtv]|spr|sk(oid|tid|[estv])|x-(amz|goog)-.*|signature|expires|policy|key-pair-id"
    r"|(awsaccesskey|googleaccess)id|(access_)?token",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Download:
    """The part of the raster at `href` that `bounds` (degrees) needs."""

    href: str
    bounds: Bounds
    cache: Path
    sign: bool = False
    requester_pays: bool = False

    @cached_property
    def path(self) -> Path:
        address, _, query = self.href.partition("?")
        # A signature changes from search to search; the rest of a query may say which file is meant.
        naming = [
            pair for pair in parse_qsl(query, keep_blank_values=True) if not _SIGNATURE.fullmatch(pair[0])
        ]
        key = digest(address, naming, self.bounds, CACHE_VERSION)
        return cache_entry(self.cache, "downloads", key) / f"{Path(address).stem}.tif"

    def fetch(self, session: RemoteSession, cancelled: Event) -> None:
        """Write the whole of `path`, or raise a `RemoteError` and write nothing."""
        parts = urlsplit(self.href)
        if parts.scheme not in ("http", "https", "s3"):
            raise RefusedError("not an http, https or s3 address")
        storage = Service(f"the storage at {parts.netloc}", session, cancelled)
        with atomic_write(self.path) as unfinished:
            storage.call(partial(self._attempt, storage, unfinished))

    def _attempt(self, storage: Service, target: Path) -> None:
        """GDAL says little of why it failed, so the server is then asked directly.

        To GDAL, a damaged file is like a broken line. If it fails twice so, the whole file tells which it is.
        """
        with sign_url(self.href, self.sign, storage) as url:
            for with_head in (True, False):
                try:
                    with gdal.open_remote(url, self.requester_pays, with_head) as source:
                        return self._copy(source, target)
                except RemoteError as error:
                    if url.startswith("s3:") or gdal.has_own_access():
                        raise
                    check_is_served(url)
                    if type(error) is BusyError:  # of the line or the server, and so worth a wait
                        raise
                    if isinstance(error, gdal.UntrustedError):
                        log.warning(
                            "GDAL does not trust %s, so its files are fetched whole: %s.", storage.name, error
                        )
                        break
            return self._copy_from_whole(url, target)

    def _copy_from_whole(self, url: str, target: Path) -> None:
        log.info("Some files cannot be read in parts, and are fetched whole. That is slower.", extra=ONCE)
        with TemporaryDirectory(prefix=".", dir=target.parent) as folder:
            download_whole(url, whole := Path(folder, "whole"))
            try:
                with gdal.every_error_raised(), rasterio.open(whole) as source:
                    self._copy(source, target)
            except RemoteError as error:
                raise RefusedError(_damage_of(whole)) from error

    def _copy(self, source: DatasetReader, target: Path) -> None:
        """In strips that end with the source's blocks, so that no block is fetched twice."""
        if not source.crs:
            raise InputError(f"{self.path.stem} is not on a map grid. Choose a collection that is.")
        window, block_height = needed_window(source, self.bounds), source.block_shapes[0][0]
        height = block_height * max(STRIP_PIXELS // (window.width * block_height), 1)
        above = window.row % block_height
        strips = Window(window.row - above, window.col, window.height + above, window.width)
        whole = Window(0, 0, *source.shape)
        transform = source.window_transform(FileWindow.from_slices(*window.within(whole)))
        with rasterio.open(
            target,
            "w",
            "GTiff",
            window.width,
            window.height,
            1,
            source.crs,
            transform,
            source.dtypes[0],
            source.nodata,
            tiled=True,
            compress="zstd",
            zstd_level=1,
            bigtiff="if_safer",
        ) as copy:
            for strip in strips.split(height, window.width):
                part = strip.overlap(window)
                values = source.read(1, window=FileWindow.from_slices(*part.within(whole)))
                copy.write(values, 1, window=FileWindow.from_slices(*part.within(window)))


def _damage_of(path: Path) -> str:
    """Archives hold error pages and zeros under the names of rasters."""
    with path.open("rb") as file:
        head = file.read(2**16)
    if re.match(rb"\W*(!doctype|html|head|body)", head, re.IGNORECASE):
        return WEB_PAGE
    return "the file is damaged or cut short on the server" if any(head) else "the file holds only zeros"


def needed_window(source: DatasetReader, bounds: Bounds) -> Window:
    """The pixels under `bounds`; or, if there are none, the first, whose header then shows as much."""
    windows, t = [], ~source.transform
    for x, y in _sample_points(source, bounds):
        cols, rows = t.a * x + t.b * y + t.c, t.d * x + t.e * y + t.f
        row, col = math.floor(rows.min()), math.floor(cols.min())
        wanted = Window(row, col, math.ceil(np.ptp(rows)) + 1, math.ceil(np.ptp(cols)) + 1)
        if all((window := wanted.grow(MARGIN).overlap(Window(0, 0, *source.shape))).shape):
            windows.append(window)
    if not windows:
        return Window(0, 0, 1, 1)
    row, col, height, width = Window.enclosing(windows)
    above, before = row % CORNER_STEP, col % CORNER_STEP
    return Window(row - above, col - before, height + above, width + before)


def _sample_points(source: DatasetReader, bounds: Bounds) -> Iterator[tuple[Array, Array]]:
    """Points all over `bounds`, in the file's CRS; in degrees, once for each way to count longitude."""
    west, south, east, north = bounds
    east = east if west <= east else east + 360
    longitudes, latitudes = np.meshgrid(np.linspace(west, east, 23), np.linspace(south, north, 23))
    project = transformer(WGS84, source.crs.to_string()).transform
    x, y = project(longitudes, latitudes)
    # An item across the 180th meridian states the whole world as its extent, so it is found for places that
    # its projection cannot show. Those do not come back from it.
    back_x, back_y = project(x, y, direction="INVERSE")
    with np.errstate(invalid="ignore"):
        shown = np.hypot((back_x - longitudes + 180) % 360 - 180, back_y - latitudes) < 0.01
    if not shown.any():
        return
    if not source.crs.is_geographic:
        yield x[shown], y[shown]
        return
    x = x + 360 * np.round((longitudes - x) / 360)
    for turn in (-360, 0, 360):
        yield x[shown] + turn, y[shown]
