"""Remote files that GDAL does not fetch: parts of a Parquet file, and a raster that it cannot read."""

import io
import re
from pathlib import Path
from urllib.parse import urlsplit

import requests

from ebia_dl.io.remote.http import request
from ebia_dl.io.remote.retry import BusyError, RefusedError, Service, WrongContentError

WEB_PAGE = "a web page in place of the file"
MAX_WHOLE_BYTES = 2**29


def check_is_served(url: str) -> None:
    with request("GET", url, headers={"Range": "bytes=0-0"}) as answer:
        _check_is_no_page(answer)


def download_whole(url: str, target: Path) -> None:
    """One attempt."""
    with request("GET", url) as answer, target.open("wb") as file:
        _check_is_no_page(answer)
        if int(answer.headers.get("Content-Length", 0)) > MAX_WHOLE_BYTES:
            raise BusyError("the file cannot be read in parts, and is too large to fetch whole")
        file.writelines(answer.iter_content(2**20))


class RemoteFile(io.RawIOBase):
    """Makes one request for each read."""

    def __init__(self, url: str, storage: Service) -> None:
        self._url, self._storage = url, storage
        self._position = self._size = 0
        storage.call(lambda: self._request(0, 1))

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1, /) -> bytes:
        start = self._position
        self._position = stop = self._size if size < 0 else min(start + size, self._size)
        return self._storage.call(lambda: self._request(start, stop)) if start < stop else b""

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def _request(self, start: int, stop: int) -> bytes:
        headers = {"Range": f"bytes={start}-{stop - 1}", "Accept-Encoding": "identity"}
        with request("GET", self._url, headers=headers) as answer:
            _check_is_no_page(answer)
            if not (
                stated := re.fullmatch(r"bytes (\d+)-\d+/(\d+)", answer.headers.get("Content-Range", ""))
            ):
                if int(answer.headers.get("Content-Length", 0)) > MAX_WHOLE_BYTES:
                    raise RefusedError("the server does not send parts of files")
                self._size = len(answer.content)
                return answer.content[start:stop]
            if int(stated[1]) != start or len(answer.content) != stop - start:
                raise BusyError("another part of the file than was asked for")
            if self._size not in (0, int(stated[2])):
                raise BusyError("the file changed while it was read")
            self._size = int(stated[2])
            return answer.content


def _check_is_no_page(answer: requests.Response) -> None:
    if "html" in answer.headers.get("Content-Type", ""):
        if answer.history:
            host = urlsplit(answer.url).netloc
            raise RefusedError(f"the address leads to a web page at {host}, as to a login")
        raise (RefusedError if "Content-Range" in answer.headers else WrongContentError)(WEB_PAGE)
