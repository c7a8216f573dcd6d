"""Files that stay open from one tile of a site to the next. Opening takes a fifth as long as decoding."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import rasterio
from rasterio.io import DatasetReader

# Half of what the process may hold, which is only 256 on macOS. Windows has no such limit.
MOST_FILES = min(500, os.sysconf("SC_OPEN_MAX") // 2) if hasattr(os, "sysconf") else 500
CACHE_BYTES = 4 << 20


class OpenFiles:
    """For the threads of one process. A file is lent to one thread at a time."""

    def __init__(self) -> None:
        self._idle: dict[str, DatasetReader] = {}

    @contextmanager
    def kept(self) -> Iterator["OpenFiles"]:
        """GDAL would keep the blocks of open files too, which are not read again."""
        try:
            with rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES):
                yield self
        finally:
            while self._idle:
                self._idle.popitem()[1].close()

    @contextmanager
    def lend(self, path: str, open_file: Callable[[], DatasetReader]) -> Iterator[DatasetReader]:
        with rasterio.Env():
            dataset = self._idle.pop(path, None) or open_file()
            try:
                yield dataset
            finally:
                if len(self._idle) >= MOST_FILES or self._idle.setdefault(path, dataset) is not dataset:
                    dataset.close()
