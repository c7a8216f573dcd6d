"""Decoding each block of a file once, though several tiles of the site need it.

Each Landsat scene has its own corner, so its blocks lie across the edges of the site's tiles. The first tile
that needs a block keeps it for the others. A row of tiles leaves gigabytes for the next, so blocks wait in a
temporary file, which the system holds in memory while it can.
"""

import shutil
import tempfile
import threading
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.io.rasters.open_files import OpenFiles

MOST_BYTES = 4 << 30
DISK_SHARE = 0.1  # of the free space


@dataclass
class _Block:
    unread: int  # pixels
    decoding: threading.Lock = field(default_factory=threading.Lock)
    place: tuple[int, int] | None = None  # the first byte and the size of its slot


class SharedBlocks:
    """For the threads of one process. A block leaves once all its pixels have been read, or to make room."""

    def __init__(self, folder: Path, files: OpenFiles | None = None) -> None:
        self.files = files
        folder.mkdir(parents=True, exist_ok=True)
        self._room = min(MOST_BYTES, DISK_SHARE * shutil.disk_usage(folder).free)
        self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        self._end = 0
        self._blocks: OrderedDict[Hashable, _Block] = OrderedDict()
        self._vacant: dict[int, list[int]] = defaultdict(list)  # first bytes, by size
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def __reduce__(self) -> tuple[Any, ...]:
        """The workers of a cluster get None, and decode for themselves."""
        return type(None), ()

    def get(self, key: Hashable, decode: Callable[[], Array], out: Array, pixels: int) -> Array:
        """The block, of which the caller takes so many `pixels`. `out` has its shape, and may receive it."""
        with self._lock:
            block = self._blocks.setdefault(key, _Block(out.size))
        with block.decoding:
            with self._lock:
                is_kept = self._load(block, out)
            values = out if is_kept else np.ascontiguousarray(decode(), out.dtype)
            with self._lock:
                block.unread -= pixels
                is_listed = self._blocks.get(key) is block  # it may have made room meanwhile
                if is_listed and not (block.unread > 0 and (is_kept or self._keep(block, values))):
                    self._drop(key)
        return values

    def _load(self, block: _Block, out: Array) -> bool:
        if block.place is None:
            return False
        self._file.seek(block.place[0])
        return self._file.readinto(out.data.cast("B")) == out.nbytes

    def _keep(self, block: _Block, values: Array) -> bool:
        size = 1 << (values.nbytes - 1).bit_length()  # the blocks at a file's edge have every size
        vacant = self._vacant[size]
        if not vacant and self._end + size <= self._room:
            vacant.append(self._end)
            self._end += size
        alike = (key for key, other in self._blocks.items() if other.place and other.place[1] == size)
        if not vacant and (oldest := next(alike, None)) is not None:
            self._drop(oldest)
        if not vacant:
            return False
        block.place = vacant.pop(), size
        self._file.seek(block.place[0])
        return self._file.write(values.data.cast("B")) == values.nbytes

    def _drop(self, key: Hashable) -> None:
        block = self._blocks.pop(key)
        if block.place:
            self._vacant[block.place[1]].append(block.place[0])
            block.place = None
