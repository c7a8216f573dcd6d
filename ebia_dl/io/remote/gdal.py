"""Reading over GDAL's own network layer: for S3, for formats other than TIFF, and for GDAL's own logins."""

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import urlsplit

import rasterio
from rasterio.env import get_gdal_config
from rasterio.errors import RasterioError
from rasterio.io import DatasetReader

from ebia_dl.io.remote import http
from ebia_dl.io.remote.ranges import HEAD_BYTES
from ebia_dl.io.remote.retry import BusyError, RefusedError, RemoteError, WrongContentError

_ACCESS = ("AUTH", "BEARER", "COOKIE", "HEADERS", "HEADER_FILE", "PROXY", "SSLCERT", "UNSAFESSL", "USERPWD")
_LASTING = r"does not exist|NoSuch|Access ?Denied|AWS_SECRET_ACCESS_KEY|AWS Access Key|[Cc]redentials"


def has_own_access() -> bool:
    """Whether the user has told GDAL how to reach servers."""
    names = ["GDAL_HTTPS_PROXY", *(f"GDAL_HTTP_{name}" for name in _ACCESS)]
    return any(get_gdal_config(name) for name in names)


@contextmanager
def open_remote(url: str, requester_pays: bool) -> Iterator[DatasetReader]:
    """One attempt to read a file. It fails if GDAL met any error, even one that GDAL read on from."""
    parts = urlsplit(url)
    options = {
        "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
        "GDAL_INGESTED_BYTES_AT_OPEN": HEAD_BYTES,
        "GDAL_HTTP_MAX_RETRY": 0,  # its waits are silent, and cannot be interrupted
        "GDAL_HTTP_CONNECTTIMEOUT": http.CONNECT_S,
        "GDAL_HTTP_LOW_SPEED_TIME": http.SILENCE_S,
        "GDAL_HTTP_LOW_SPEED_LIMIT": 1,
        "GDAL_HTTP_MERGE_CONSECUTIVE_RANGES": "YES",
        "GDAL_HTTP_USERAGENT": http.USER_AGENT,
        "CPL_VSIL_CURL_NON_CACHED": "/vsicurl/:/vsis3/",  # or a failure would be remembered
    }
    if requester_pays:
        options["AWS_REQUEST_PAYER"] = "requester"
    path = f"/vsis3/{parts.netloc}{parts.path}" if parts.scheme == "s3" else f"/vsicurl/{url}"
    try:
        with _listener.errors() as errors, rasterio.Env(**options), rasterio.open(path) as dataset:
            yield dataset
    except RasterioError as error:
        raise _failure(str(error.__cause__ or error)) from None
    if errors:
        raise BusyError(http.without_secrets(errors[0]))


def _failure(message: str) -> RemoteError:
    reason = http.without_secrets(message)
    if stated := re.search(r"(?:HTTP response code|HTTP error code|response_code)\D{1,3}([45]\d\d)", message):
        status = int(stated[1])
        return BusyError(f"HTTP {status}") if status in http.BUSY else RefusedError(f"HTTP {status}", status)
    if "not recognized as" in message and not re.search(_LASTING, message):
        return WrongContentError("the file is not a raster")
    return RefusedError(reason) if re.search(_LASTING, message) else BusyError(reason)


class _Listener(logging.Filter):
    """Hears the errors that GDAL signals without failing, which rasterio only logs, and at level INFO."""

    def __init__(self) -> None:
        super().__init__()
        self._heard: dict[int, list[str]] = {}  # by thread
        self._levels: dict[str, int] = {}  # from which each logger spoke before it was listened to
        self._lock = threading.Lock()

    @contextmanager
    def errors(self) -> Iterator[list[str]]:
        with self._lock:
            for logger in map(logging.getLogger, ("rasterio._env", "rasterio._err")):
                if not logger.isEnabledFor(logging.INFO):
                    self._levels[logger.name] = logger.getEffectiveLevel()
                    logger.disabled = False
                    logger.setLevel(logging.INFO)
                logger.addFilter(self)
        try:
            yield self._heard.setdefault(threading.get_ident(), [])
        finally:
            del self._heard[threading.get_ident()]

    def filter(self, record: logging.LogRecord) -> bool:
        heard = self._heard.get(threading.get_ident())
        if heard is not None and "signalled an error" in str(record.msg):
            heard.append(record.getMessage().partition("msg=")[2].strip("'\""))
            return False  # it may hold a token
        return record.levelno >= self._levels.get(record.name, logging.NOTSET)


_listener = _Listener()
