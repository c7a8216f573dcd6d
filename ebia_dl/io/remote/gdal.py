"""One attempt to read a remote raster through GDAL, and what its failure means."""

import logging
import math
import os
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import rasterio
from rasterio.env import get_gdal_config
from rasterio.errors import RasterioError
from rasterio.io import DatasetReader
from requests.utils import get_environ_proxies, select_proxy

from ebia_dl.errors import InputError
from ebia_dl.io.remote import http
from ebia_dl.io.remote.retry import BusyError, RefusedError, RemoteError, WrongContentError

HEAD_BYTES = 2**16  # holds the header and tile index of a Landsat or Sentinel-2 scene
_ACCESS = ("AUTH", "BEARER", "COOKIE", "HEADERS", "HEADER_FILE", "PROXY", "SSLCERT", "UNSAFESSL", "USERPWD")
_LASTING = r"does not exist|NoSuch|Access ?Denied|AWS_SECRET_ACCESS_KEY|AWS Access Key|[Cc]redentials"
_LINE = r"response_code=0|CURL error(?!.*(?i:redirect))"
_UNTRUSTED = r"(?i)certificate|revocation"


class UnexplainedError(BusyError):
    """GDAL could not read what it got, and neither the server nor the line was reported to have failed."""


class UntrustedError(RefusedError):
    """GDAL does not accept the server's certificate, however often it asks."""


def has_own_access() -> bool:
    """Whether the user has told GDAL how to reach servers."""
    names = ["GDAL_HTTPS_PROXY", *(f"GDAL_HTTP_{name}" for name in _ACCESS)]
    return any(get_gdal_config(name) for name in names)


@contextmanager
def open_remote(url: str, requester_pays: bool, with_head: bool) -> Iterator[DatasetReader]:
    parts = urlsplit(url)
    options = {
        "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
        "GDAL_INGESTED_BYTES_AT_OPEN": HEAD_BYTES,
        "GDAL_HTTP_MAX_RETRY": 0,  # its waits are silent, and cannot be interrupted
        "GDAL_HTTP_CONNECTTIMEOUT": http.CONNECT_S,
        "GDAL_HTTP_LOW_SPEED_TIME": math.ceil(http.SILENCE_S),
        "GDAL_HTTP_LOW_SPEED_LIMIT": 1,
        "GDAL_HTTP_MERGE_CONSECUTIVE_RANGES": "YES",
        "GDAL_HTTP_USERAGENT": http.USER_AGENT,
        "GDAL_HTTP_COOKIEFILE": get_gdal_config("GDAL_HTTP_COOKIEFILE") or os.devnull,  # a login may set some
        "CPL_VSIL_CURL_USE_HEAD": with_head,  # which some servers refuse
        "CPL_VSIL_CURL_NON_CACHED": "/vsicurl/:/vsis3/",  # or a failure would be remembered
    }
    if requester_pays:
        options["AWS_REQUEST_PAYER"] = "requester"
    # As requests chooses them. By itself, rasterio takes its own in place of both.
    if certificates := os.environ.get("REQUESTS_CA_BUNDLE") or os.environ.get("CURL_CA_BUNDLE"):
        options["GDAL_HTTP_CAPATH" if Path(certificates).is_dir() else "GDAL_CURL_CA_BUNDLE"] = certificates
    if not has_own_access() and (proxy := select_proxy(url, get_environ_proxies(url))):
        options["GDAL_HTTP_PROXY"] = proxy  # GDAL does not know those of Windows and macOS
    path = f"/vsis3/{parts.netloc}{parts.path}" if parts.scheme == "s3" else f"/vsicurl/{url}"
    with every_error_raised(), rasterio.Env(**options), rasterio.open(path) as dataset:
        yield dataset


@contextmanager
def every_error_raised() -> Iterator[None]:
    """Even those that GDAL reads on from: it leaves out the tags and the tiles that it failed to fetch."""
    try:
        with _listener.errors() as errors:
            yield
    except RasterioError as error:
        raise _failure(str(error.__cause__ or error), errors) from None
    except InputError:
        if not errors:
            raise
    if errors:
        raise _failure(errors[0], errors)


def _failure(last: str, earlier: list[str]) -> RemoteError:
    reason, message = http.without_secrets(last), "\n".join([last, *earlier])
    if stated := re.search(r"(?:HTTP response code|HTTP error code|response_code)\D{1,3}([45]\d\d)", message):
        status = int(stated[1])
        return BusyError(f"HTTP {status}") if status in http.BUSY else RefusedError(f"HTTP {status}", status)
    if untrusted := next((line for line in (last, *earlier) if re.search(_UNTRUSTED, line)), None):
        return UntrustedError(f"{http.without_secrets(untrusted)}. {_remedy_for(untrusted)}")
    if re.search(_LINE, message):
        return BusyError(reason)
    if re.search(_LASTING, message):
        return RefusedError(reason)
    if "not recognized as" in message:
        return WrongContentError("the file is not a raster")
    return UnexplainedError(reason)


def _remedy_for(failure: str) -> str:
    if "revocation" in failure:
        return (
            "Windows cannot ask from this network whether the certificate was revoked. Use another network "
            "or WSL; or set GDAL_HTTP_UNSAFESSL=YES, with which GDAL checks no certificate"
        )
    return "If your network has a certificate of its own, set REQUESTS_CA_BUNDLE to its file"


class _Listener(logging.Filter):
    """Hears the errors that GDAL signals without failing, which rasterio only logs."""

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
        if heard is None:
            return record.levelno >= self._levels.get(record.name, logging.NOTSET)
        if re.search("signalled an error|IO error during reading", message := record.getMessage()):
            heard.append(message.rpartition("msg=")[2].strip("'\""))
        return False  # it may hold a token


_listener = _Listener()
