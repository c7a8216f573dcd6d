"""Mapping a function over items, in order and with a progress bar: on threads, or on Dask."""

import logging
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import TypeVar

from ebia_dl.errors import InputError
from ebia_dl.tiling.console import progress

CONNECT_S = 10
WORKERS_S = 300  # a batch system may take a while to start the first worker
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


@contextmanager
def connect(scheduler: str | None, workers: int, scratch: Path) -> Iterator[tuple[Executor | None, int]]:
    """The executor of a local or a running cluster, and its number of threads; with no scheduler, None."""
    if scheduler is None:
        yield None, workers
        return
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise InputError("scheduler: Dask is not installed. Install ebia-dl with its extra 'dask'.") from None
    with ExitStack() as stack:
        address: object = scheduler
        if scheduler == "local":
            local = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                dashboard_address="127.0.0.1:0",
                silence_logs=logging.CRITICAL,
            )
            address = stack.enter_context(local)
        try:
            client = stack.enter_context(Client(address, timeout=CONNECT_S, set_as_default=False))
            client.wait_for_workers(1, WORKERS_S)
        except (OSError, ValueError) as error:
            raise InputError(
                f"scheduler: no Dask cluster with workers answers at {scheduler}. Check the address."
            ) from error
        scratch.mkdir(parents=True, exist_ok=True)
        (probe := scratch / uuid.uuid4().hex).touch()
        if not all(client.run(probe.exists).values()):
            raise InputError(f"Not every worker can see {scratch}. Set 'cache' to a folder that all share.")
        yield client.get_executor(pure=False), max(sum(client.nthreads().values()), workers)
