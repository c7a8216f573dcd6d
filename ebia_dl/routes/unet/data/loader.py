"""Which chips make a batch, and cutting batches ahead of the training."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice
from typing import Any

import torch
from torch import Tensor


@dataclass
class ChipNumbers:
    """The numbers of one process's chips in an epoch. They count on from one epoch to the next."""

    length: int  # of an epoch, in all processes together
    start: int = 0  # where a resumed training goes on, which may be inside an epoch
    stop: int | None = None
    rank: int = 0
    world_size: int = 1
    epoch: int = 0  # since `start`

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def _range(self) -> range:
        first = (self.start // self.length + self.epoch) * self.length
        last = first + self.length if self.stop is None else min(first + self.length, self.stop)
        return range(max(first, self.start), last)[self.rank :: self.world_size]

    def __len__(self) -> int:
        return len(self._range())

    def __iter__(self) -> Iterator[int]:
        return iter(self._range())


@dataclass
class ChipLoader:
    """Gives `read` of each `batch_size` items of `sampler`, in order.

    Its workers are threads, unlike a `DataLoader`'s. Cutting a batch is mostly copying, which frees the
    interpreter's lock; and threads start at once, import nothing and need no shared memory.
    """

    read: Callable[[list[Any]], dict[str, Tensor]]
    sampler: Any
    batch_size: int
    num_workers: int = 0
    batch_sampler = None  # Lightning looks for one beside a sampler

    def __len__(self) -> int:
        return math.ceil(len(self.sampler) / self.batch_size)

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        items = iter(self.sampler)
        groups = iter(lambda: list(islice(items, self.batch_size)), [])
        if not self.num_workers:
            yield from map(self.read, groups)
            return
        pending: deque[Future[dict[str, Tensor]]] = deque()
        # Or a thread would take the first GPU.
        gpu = torch.cuda.current_device() if torch.cuda.is_initialized() else -1
        with ThreadPoolExecutor(self.num_workers, initializer=_use_gpu, initargs=(gpu,)) as pool:
            for group in groups:
                pending.append(pool.submit(self.read, group))
                if len(pending) > self.num_workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()


def _use_gpu(number: int) -> None:
    if number >= 0:
        torch.cuda.set_device(number)
