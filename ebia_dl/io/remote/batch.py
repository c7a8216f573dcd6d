"""Many downloads at once."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from queue import Empty, SimpleQueue
from threading import Event, Thread
from typing import Protocol

from ebia_dl.io.remote.retry import CancelledError, OutageError, RemoteError
from ebia_dl.tiling.console import progress
from ebia_dl.tiling.remote_session import RemoteSession

OUTAGES = 3  # of so many groups show that the rest need not be tried
GRACE_S = 0.5  # for threads to clear up after Ctrl-C


class Fetchable(Protocol):
    @property
    def path(self) -> Path: ...

    def fetch(self, session: RemoteSession, cancelled: Event) -> None:
        """Write the whole of `path`, or raise a `RemoteError` and write nothing."""


def fetch_all(
    groups: Mapping[str, Sequence[Fetchable]], session: RemoteSession, spare: int = 0
) -> dict[str, RemoteError]:
    """Fetch what is not cached, and return why each group that is still incomplete is so.

    A group, such as a scene, is of use only whole. The caller can do without `spare` of them.
    """
    batch = _Batch(session, max(spare + 1, OUTAGES))
    wanted = [(name, each) for name, group in groups.items() for each in group if not each.path.exists()]
    for task in wanted:
        batch.tasks.put(task)
    # Daemons, and so no executor: a thread that waits on a silent server must not keep the program alive.
    threads = [Thread(target=batch.work, daemon=True) for _ in wanted[: session.downloads]]
    try:
        with progress("Downloading", len(wanted)) as advance:
            for thread in threads:
                thread.start()
            for _ in wanted:
                batch.await_one()
                advance()
    finally:
        batch.cancelled.set()
        deadline = time.monotonic() + GRACE_S
        for thread in filter(Thread.is_alive, threads):
            thread.join(max(deadline - time.monotonic(), 0))
    return {name: batch.failures[name] for name in groups if name in batch.failures}


class _Batch:
    def __init__(self, session: RemoteSession, most_outages: int) -> None:
        self.tasks: SimpleQueue[tuple[str, Fetchable]] = SimpleQueue()
        self.failures: dict[str, RemoteError] = {}
        self.cancelled = Event()
        self._session, self._most_outages = session, most_outages
        self._outages: dict[str, OutageError] = {}
        self._done: SimpleQueue[BaseException | None] = SimpleQueue()

    def work(self) -> None:
        try:
            while not self.cancelled.is_set():
                self._fetch(*self.tasks.get_nowait())
                self._done.put(None)
        except (Empty, CancelledError):
            return
        except BaseException as error:
            self._done.put(error)

    def await_one(self) -> None:
        while True:
            try:
                error = self._done.get(timeout=0.25)  # on Windows, Ctrl-C does not end a wait
            except Empty:
                continue
            if error:
                raise error
            return

    def _fetch(self, name: str, download: Fetchable) -> None:
        if name in self.failures:
            return
        if len(outages := list(self._outages.values())) >= self._most_outages:
            self.failures[name] = outages[-1]
            return
        try:
            download.fetch(self._session, self.cancelled)
        except OutageError as error:
            self.failures[name] = self._outages[name] = error
        except RemoteError as error:
            self.failures[name] = RemoteError(f"{download.path.stem}: {error}")
