"""The one policy by which every service is asked again.

`http.py` says which answers are worth a retry, and how long to wait for one.
"""

import logging
import random
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from threading import Event
from typing import TypeVar

from tenacity import RetryCallState, RetryError, Retrying, retry_if_exception_type

from ebia_dl.tiling.remote_session import RemoteSession

log = logging.getLogger(__name__)

T = TypeVar("T")

ATTEMPTS = 6
WRONG_CONTENT_ATTEMPTS = 3  # in a row, after which it is the file that is bad, and not the service
FIRST_WAIT_S = 2.0
MAX_WAITING_S = 600  # in all, whatever a service asks for
_jitter = random.Random()  # its own, so that a wait does not disturb a seeded run


class RemoteError(Exception):
    """A service did not give what was asked. The message holds no token."""


class RefusedError(RemoteError):
    """Asking again would not help."""

    def __init__(self, reason: str, status: int | None = None, body: bytes = b"") -> None:
        super().__init__(reason)
        self.status, self.body = status, body


class BusyError(RemoteError):
    """One attempt failed, and the next may not."""

    def __init__(self, reason: str, retry_after_s: float = 0) -> None:
        super().__init__(reason)
        self.retry_after_s = retry_after_s


class WrongContentError(BusyError):
    """The server gave something else, such as a web page. A proxy may do so once; a bad file always does."""


class OutageError(RemoteError):
    """Every attempt failed."""


class CancelledError(Exception):
    """The run has stopped, and nobody wants the answer."""


def pause(seconds: float, cancelled: Event) -> None:
    # In slices, since on Windows Ctrl-C does not end a wait.
    while seconds > 0 and not cancelled.wait(min(seconds, 0.25)):
        seconds -= 0.25


@dataclass(frozen=True)
class Service:
    """A server, under the name that messages give it."""

    name: str
    session: RemoteSession
    cancelled: Event = field(default_factory=Event)
    least_wait_s: float = 0

    def call(self, attempt: Callable[[], T]) -> T:
        """Repeat `attempt` while it raises `BusyError`, with waits that double.

        Once a service has been given up on, each call makes a single attempt, until one succeeds.
        """
        wrong = 0

        def counted() -> T:
            nonlocal wrong
            before, wrong = wrong, 0
            try:
                return attempt()
            except WrongContentError as error:
                if (wrong := before + 1) >= WRONG_CONTENT_ATTEMPTS:
                    raise RefusedError(str(error)) from error
                raise

        retrying = Retrying(
            retry=retry_if_exception_type(BusyError),
            before=self._check_cancelled,
            wait=self._wait,
            stop=self._should_stop,
            before_sleep=self._announce,
            sleep=lambda seconds: pause(seconds, self.cancelled),
        )
        try:
            result = retrying(counted)
        except RetryError as error:
            busy = error.last_attempt.exception()
            assert isinstance(busy, BusyError)
            asked = f", and asks for a pause of {busy.retry_after_s:,.0f} s" if busy.retry_after_s else ""
            self.session.outages[self.name] = reason = f"{self.name} keeps failing: {busy}{asked}"
            raise OutageError(reason) from busy
        self.session.outages.pop(self.name, None)
        return result

    def _check_cancelled(self, _: RetryCallState) -> None:
        if self.cancelled.is_set():
            raise CancelledError

    def _wait(self, state: RetryCallState) -> float:
        backoff = FIRST_WAIT_S * 2.0 ** (state.attempt_number - 1) * _jitter.uniform(1, 1.2)
        return max(backoff, self.least_wait_s, _failure(state).retry_after_s)

    def _should_stop(self, state: RetryCallState) -> bool:
        return (
            state.attempt_number >= ATTEMPTS
            or state.idle_for + state.upcoming_sleep > MAX_WAITING_S
            or self.name in self.session.outages
        )

    def _announce(self, state: RetryCallState) -> None:
        """One line serves all threads that wait about as long."""
        attempt, end = self.session.waits.get(self.name, (0, 0))
        if state.attempt_number > attempt or time.monotonic() + state.upcoming_sleep / 2 > end:
            self.session.waits[self.name] = state.attempt_number, time.monotonic() + state.upcoming_sleep
            log.info(
                "Waiting %.0f s for %s (%s), before attempt %d of %d.",
                state.upcoming_sleep,
                self.name,
                _failure(state),
                state.attempt_number + 1,
                ATTEMPTS,
            )


def _failure(state: RetryCallState) -> BusyError:
    error = state.outcome and state.outcome.exception()
    assert isinstance(error, BusyError)
    return error
