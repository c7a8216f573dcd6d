"""Mapping a function over items on threads or a cluster, in order and with a progress bar."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import nullcontext
from typing import TypeVar

from ebia_dl.tiling.console import progress

T = TypeVar("T")
R = TypeVar("R")


def ordered_map(
    function: Callable[[T], R],
    items: Sequence[T],
    workers: int,
    description: str,
    cluster: Executor | None = None,
) -> Iterator[R]:
    """`function` of each item, in order, with only a few results in flight."""
    if len(items) == 1 and not cluster:
        yield function(items[0])
        return
    pool = nullcontext(cluster) if cluster else ThreadPoolExecutor(workers)
    pending: deque[Future[R]] = deque()
    with progress(description, len(items)) as advance, pool as executor:
        try:
            for count, item in enumerate(items, 1):
                pending.append(executor.submit(function, item))
                while len(pending) > (2 * workers if count < len(items) else 0):
                    yield pending.popleft().result()
                    advance()
        finally:
            for future in pending:
                future.cancel()
