"""A remote file, read in byte ranges that are each checked."""

import io
import re
from collections.abc import Iterable
from functools import partial
from urllib.parse import urlsplit

from ebia_dl.io.remote.http import request
from ebia_dl.io.remote.retry import BusyError, RefusedError, Service, WrongContentError
from ebia_dl.io.remote.tokens import sign_url

Span = tuple[int, int]  # the first byte, and the one after the last

WEB_PAGE = "a web page in place of the file"
HEAD_BYTES = 2**16  # holds the header and tile index of a Landsat or Sentinel-2 scene
MAX_GAP_BYTES = 2**18  # reading over a smaller gap is quicker than another request
MAX_REQUEST_BYTES = 2**24  # what a broken connection can cost
MAX_WHOLE_BYTES = 2**26  # of a file whose server ignores ranges


class RemoteFile(io.RawIOBase):
    """Holds the parts that were fetched in `pieces`, by their offsets. What is read is fetched if need be."""

    def __init__(self, href: str, sign: bool, storage: Service) -> None:
        self._href, self._sign, self._storage = href, sign, storage
        self._position = 0
        self._etag: str | None = None
        self.size = 0
        self.pieces: dict[int, bytes] = {}
        self.failure: Exception | None = None  # kept, since a parser may swallow it
        storage.call(partial(self._request, 0, HEAD_BYTES))

    def fetch(self, spans: Iterable[Span]) -> None:
        """Have each span in one piece, with as few requests as will do."""
        for start, stop in coalesce(span for span in spans if self._piece_holding(*span) is None):
            if stop > self.size:
                raise RefusedError("the file is cut short on the server")
            if self._piece_holding(start, stop) is None:
                self._storage.call(partial(self._request, start, stop))

    def forget(self) -> None:
        """Let go of all but the first piece."""
        self.pieces = {0: self.pieces[0]}

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def read(self, size: int = -1, /) -> bytes:
        start = self._position
        stop = self.size if size < 0 else min(start + size, self.size)
        if stop <= start:
            return b""
        if self.failure:
            raise self.failure
        if self._piece_holding(start, stop) is None:
            try:
                self.fetch([(start, min(stop + HEAD_BYTES, self.size))])
            except Exception as error:
                self.failure = error
                raise
        offset = self._piece_holding(start, stop)
        assert offset is not None
        self._position = stop
        return self.pieces[offset][start - offset : stop - offset]

    def readinto(self, buffer: memoryview, /) -> int:  # type: ignore[override]
        view = memoryview(buffer).cast("B")
        content = self.read(len(view))
        view[: len(content)] = content
        return len(content)

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def _piece_holding(self, start: int, stop: int) -> int | None:
        return next(
            (at for at, piece in self.pieces.items() if at <= start and stop <= at + len(piece)), None
        )

    def _request(self, start: int, stop: int) -> None:
        headers = {"Range": f"bytes={start}-{stop - 1}", "Accept-Encoding": "identity"}
        with (
            sign_url(self._href, self._sign, self._storage) as url,
            request("GET", url, headers=headers) as answer,
        ):
            if "html" in answer.headers.get("Content-Type", ""):
                if answer.history:
                    raise RefusedError(
                        f"the address leads to a web page at {urlsplit(answer.url).netloc}, as to a login"
                    )
                is_stored = "Content-Range" in answer.headers
                raise (RefusedError if is_stored else WrongContentError)(WEB_PAGE)
            if stated := re.fullmatch(r"bytes (\d+)-\d+/(\d+)", answer.headers.get("Content-Range", "")):
                offset, size = int(stated[1]), int(stated[2])
            elif answer.status_code == 200:
                if int(answer.headers.get("Content-Length", 0)) > MAX_WHOLE_BYTES:
                    raise RefusedError("the server does not send parts of files")
                offset, size = 0, len(answer.content)
                start, stop = 0, size
            else:
                raise BusyError("an answer that does not say which part it is")
            content, etag = answer.content, answer.headers.get("ETag")
        if not content or offset != start or len(content) != min(stop, size) - start:
            raise BusyError("another part of the file than was asked for")
        if self.pieces and (size, etag) != (self.size, self._etag):
            raise BusyError("the file changed while it was read")
        self.size, self._etag, self.pieces[start] = size, etag, content


def coalesce(spans: Iterable[Span]) -> list[Span]:
    """The spans in order, with those that lie close together joined."""
    joined: list[Span] = []
    for start, stop in sorted(spans):
        if joined and start - joined[-1][1] <= MAX_GAP_BYTES and stop - joined[-1][0] <= MAX_REQUEST_BYTES:
            joined[-1] = joined[-1][0], max(stop, joined[-1][1])
        else:
            joined.append((start, stop))
    return joined
