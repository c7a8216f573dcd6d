"""Where and how tile functions run."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np
import platformdirs

from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest
from ebia_dl.geo.grid import Grid, Window
from ebia_dl.tiling.cache import cache_entry
from ebia_dl.tiling.remote_session import RemoteSession
from ebia_dl.tiling.store import TiledRaster, TileStore
from ebia_dl.tiling.workers import ordered_map

T = TypeVar("T")
R = TypeVar("R")


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def default_cache() -> Path:
    return Path(os.environ.get("EBIA_CACHE") or platformdirs.user_cache_dir("ebia-dl")).absolute()


@dataclass(frozen=True)
class Runtime:
    """The folders, device and workers of one run.

    `cache` outlives it; `scratch` is kept only if it is interrupted.
    """

    cache: Path
    scratch: Path
    seed: int = 0
    device: str = "cpu"
    tile_size: int = 512
    workers: int = 1
    cluster: Executor | None = None
    session: RemoteSession = field(default_factory=RemoteSession, repr=False, compare=False)
    trust_code: bool = False  # whether a network that a bundle names may be imported

    def map(self, function: Callable[[T], R], items: Sequence[T], description: str) -> Iterator[R]:
        """`function` of each item, in order, with only a few results in flight."""
        return ordered_map(function, items, self.workers, description, self.cluster)

    def with_tile_size(self, tile_size: int) -> "Runtime":
        return replace(self, tile_size=tile_size)

    def compute(
        self,
        name: str,
        key: str,
        grid: Grid,
        function: Callable[[Window], Array],
        *,
        fill: float = np.nan,
        keep: bool = False,
    ) -> TiledRaster:
        """Store `function` of every tile that is not yet stored under `name` and `key`.

        With `keep` the raster goes into the cache, where `name` must be one of its kinds.
        """
        key = digest(name, key, grid, self.tile_size)
        kind = name.replace(" ", "-")
        folder = cache_entry(self.cache, kind, key) if keep else self.scratch / kind / key
        raster = TiledRaster(grid, key, folder, self.tile_size, fill)
        self.fill(raster, function, name.capitalize())
        return raster

    def fill(self, store: TileStore, function: Callable[[Window], Array], description: str) -> None:
        """Write `function` of each tile that `store` lacks."""
        for _ in self.map(partial(_store, store, function), store.missing(), description):
            pass


def _store(store: TileStore, function: Callable[[Window], Array], tile: Window) -> None:
    if not store.has(tile):  # a cluster repeats the finished tasks of a worker that it has lost
        store.write(tile, function(tile))
