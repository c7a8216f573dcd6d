"""Where and how tile functions run."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np
import platformdirs

from ebia_dl.geo.grid import Grid, Window
from ebia_dl.geo.layer import Layer
from ebia_dl.support.arrays import Array
from ebia_dl.support.files import digest
from ebia_dl.support.network import Network
from ebia_dl.support.terminal import progress

T = TypeVar("T")
R = TypeVar("R")


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def default_cache() -> Path:
    return Path(os.environ.get("EBIA_CACHE") or platformdirs.user_cache_dir("ebia-dl")).absolute()


@dataclass(frozen=True)
class Runtime:
    """The means of one run. `cache` outlives it; `scratch` is kept only if it is interrupted."""

    cache: Path
    scratch: Path
    seed: int = 0
    device: str = "cpu"
    tile_size: int = 512
    workers: int = 1
    cluster: Executor | None = None
    network: Network = field(default_factory=Network, repr=False, compare=False)
    trust_code: bool = False  # whether a network that a bundle names may be imported

    def map(self, function: Callable[[T], R], items: Sequence[T], description: str) -> Iterator[R]:
        """`function` of each item, in order, with only a few results in flight."""
        if len(items) == 1 and not self.cluster:
            yield function(items[0])
            return
        pool = nullcontext(self.cluster) if self.cluster else ThreadPoolExecutor(self.workers)
        pending: deque[Future[R]] = deque()
        with progress(description, len(items)) as advance, pool as executor:
            try:
                for count, item in enumerate(items, 1):
                    pending.append(executor.submit(function, item))
                    while len(pending) > (2 * self.workers if count < len(items) else 0):
                        yield pending.popleft().result()
                        advance()
            finally:
                for future in pending:
                    future.cancel()

    def compute(
        self,
        name: str,
        key: str,
        grid: Grid,
        function: Callable[[Window], Array],
        *,
        fill: float = np.nan,
        keep: bool = False,
    ) -> Layer:
        """Store `function` of every tile that is not yet stored under `name` and `key`."""
        key = digest(name, key, grid, self.tile_size)
        folder = (self.cache if keep else self.scratch) / name.replace(" ", "-") / key
        layer = Layer(grid, key, folder, self.tile_size, fill)
        deque(self.map(partial(_store, layer, function), layer.missing(), name.capitalize()), maxlen=0)
        return layer


def _store(layer: Layer, function: Callable[[Window], Array], tile: Window) -> None:
    layer.write(tile, function(tile))
