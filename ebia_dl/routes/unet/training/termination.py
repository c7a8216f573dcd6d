"""SIGTERM, which is how SLURM and Docker end a job."""

import signal
import threading
from typing import Self

STATUS = 128 + signal.SIGTERM  # as a shell reports a process that the signal killed


class Terminated(SystemExit):
    def __init__(self) -> None:
        super().__init__(STATUS)


class Termination:
    """Inside this context SIGTERM is only noted, so that work can be saved. Leaving it then exits."""

    received = False

    def __enter__(self) -> Self:
        self._before = signal.getsignal(signal.SIGTERM)
        self.listen()
        return self

    def listen(self) -> None:
        """Take the signal back from any other handler."""
        self._handle(lambda *_: setattr(self, "received", True))

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._handle(self._before or signal.SIG_DFL)
        if self.received and kind is not Terminated:
            raise Terminated

    @staticmethod
    def _handle(handler: object) -> None:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)  # type: ignore[arg-type]
