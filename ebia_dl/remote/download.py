"""Copying the needed window of a remote raster into the cache."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

import rasterio
import requests
from planetary_computer import sas
from rasterio.errors import RasterioError
from rasterio.io import DatasetReader
from rasterio.windows import Window as FileWindow

from ebia_dl.geo.grid import Bounds, Window
from ebia_dl.geo.placing import DEGREES
from ebia_dl.geo.sampling import transformer
from ebia_dl.remote import patience
from ebia_dl.support.errors import InputError
from ebia_dl.support.files import digest, whole

MARGIN = 4  # pixels; covers the corners that a grid in another projection adds
_GDAL = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "GDAL_HTTP_TIMEOUT": patience.TIMEOUT_S,
    "GDAL_HTTP_MERGE_CONSECUTIVE_RANGES": "YES",
    "CPL_VSIL_CURL_NON_CACHED": "/vsicurl/:/vsis3/",  # or a failure would be remembered
}


class UnreadableError(Exception):
    """A remote file could not be read, however often it was tried."""


@dataclass(frozen=True)
class Download:
    """The part of the raster at `href` that `bounds` (degrees) needs."""

    href: str
    bounds: Bounds
    cache: Path
    sign: bool = False
    requester_pays: bool = False

    @property
    def path(self) -> Path:
        address = self.href.partition("?")[0]
        return self.cache / "downloads" / digest(address, self.bounds) / f"{Path(address).stem}.tif"

    def fetch(self) -> Path:
        if self.path.exists():
            return self.path
        if urlsplit(self.href).scheme not in ("http", "https", "s3"):
            raise UnreadableError(f"{self.href} is not an http, https or s3 address")
        options = {**_GDAL, "AWS_REQUEST_PAYER": "requester"} if self.requester_pays else _GDAL
        for _ in patience.attempts():
            try:
                with rasterio.Env(**options), rasterio.open(self._address()) as source:
                    self._copy(source)
                return self.path
            except (RasterioError, requests.RequestException) as error:
                reason = re.sub(r"\?\S+", "", str(error.__cause__ or error))  # keeps tokens out of logs
                sas.TOKEN_CACHE.clear()  # a signature may have expired before its time
                if re.search(r"\b404\b|does not exist", reason):
                    break
        raise UnreadableError(f"{self.path.stem}: {reason.rstrip('.')}")

    def _address(self) -> str:
        """Signed just before it is read, since a run can outlast a token."""
        parts = urlsplit(self.href)
        if parts.scheme == "s3":
            return f"/vsis3/{parts.netloc}{parts.path}"
        if parts.query or not (self.sign or parts.netloc.endswith(sas.BLOB_STORAGE_DOMAIN)):
            return f"/vsicurl/{self.href}"
        token = sas.get_token(parts.netloc.split(".")[0], parts.path.split("/")[1])
        return f"/vsicurl/{self.href}?{token.token}"

    def _copy(self, source: DatasetReader) -> None:
        if not source.crs:
            raise InputError(f"{self.path.stem} is not on a map grid. Choose a collection that is.")
        west, south, east, north = transformer(DEGREES, source.crs.to_string()).transform_bounds(*self.bounds)
        if source.crs.is_geographic:  # of an area across the 180th meridian, take this file's side
            east = east if west <= east else east + 360
            turn = 360 * round((source.bounds.left + source.bounds.right - west - east) / 720)
            west, east = west + turn, east + turn
        t = source.transform
        row, col = math.floor((north - t.f) / t.e), math.floor((west - t.c) / t.a)
        wanted = Window(row, col, math.ceil((south - north) / t.e) + 1, math.ceil((east - west) / t.a) + 1)
        window = wanted.grow(MARGIN).overlap(Window(0, 0, *source.shape))
        if 0 in window.shape:
            window = Window(0, 0, 1, 1)  # its header then shows that the file misses the area
        with (
            whole(self.path) as partial,
            rasterio.open(
                partial, "w", "GTiff", window.width, window.height, 1, source.crs,
                source.window_transform(FileWindow(window.col, window.row, window.width, window.height)),
                source.dtypes[0], source.nodata, tiled=True, compress="deflate", zlevel=1, bigtiff="if_safer",
            ) as copy,
        ):  # fmt: skip
            for part in window.split(2048, 2048):
                values = source.read(1, window=FileWindow(part.col, part.row, part.width, part.height))
                copy.write(values, 1, window=FileWindow.from_slices(*part.within(window)))
