"""One attempt at an HTTP request, and what its failure means."""

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from typing import Any

import requests
from urllib3 import Retry
from urllib3.exceptions import InvalidHeader

from ebia_dl.io.remote.retry import BusyError, RefusedError

USER_AGENT = f"ebia-dl/{version('ebia-dl')} (rural settlement mapping)"
CONNECT_S = 10
SILENCE_S = 30  # the longest that a server may send nothing
BUSY = (408, 425, 429, 500, 502, 503, 504, *range(520, 525))

_thread = threading.local()


@contextmanager
def request(
    method: str, url: str, silence_s: float | None = None, **keys: Any
) -> Iterator[requests.Response]:
    """Yield a successful answer, whose body is yet to be read. Raises `BusyError` or `RefusedError`."""
    timeout = CONNECT_S, silence_s or SILENCE_S
    try:
        with _session().request(method, url, timeout=timeout, stream=True, **keys) as response:
            _check_status(response)
            yield response
    except requests.RequestException as error:
        # A ValueError is a malformed address.
        lasting = isinstance(error, ValueError | requests.TooManyRedirects) or "CERTIFICATE" in str(error)
        raise (RefusedError if lasting else BusyError)(_reason(error)) from None


def request_json(method: str, url: str, silence_s: float | None = None, **keys: Any) -> dict[str, Any]:
    with request(method, url, silence_s, **keys) as response:
        with suppress(requests.JSONDecodeError):
            if isinstance(content := response.json(), dict):
                return content
        raise BusyError("an answer that is not JSON")


def without_secrets(text: object) -> str:
    """One short line, without the queries of addresses, which may hold tokens."""
    return " ".join(re.sub(r"\?\S+", "", str(text)).split())[:200].rstrip(".")


def _session() -> requests.Session:
    """Each thread keeps its own connections open."""
    if not hasattr(_thread, "session"):
        _thread.session = requests.Session()
        _thread.session.headers["User-Agent"] = USER_AGENT
    session: requests.Session = _thread.session
    return session


def _check_status(response: requests.Response) -> None:
    reason = f"HTTP {response.status_code} {response.reason or ''}".strip()
    if response.status_code in BUSY:
        raise BusyError(reason, _retry_after(response))
    if not response.ok:
        raise RefusedError(reason, response.status_code, next(response.iter_content(2**12), b""))


def _retry_after(response: requests.Response) -> float:
    """Seconds. Planetary Computer's token service gives them in its message."""
    with suppress(KeyError, InvalidHeader):
        return Retry().parse_retry_after(response.headers["Retry-After"])
    stated = re.search(r"again in (\d+) second", response.text)
    return float(stated[1]) if stated else 0


def _reason(error: requests.RequestException) -> str:
    if isinstance(error, requests.Timeout) or "timed out" in str(error):
        return "no answer in time"
    if isinstance(error, requests.exceptions.ChunkedEncodingError):
        return "an answer that broke off"
    cause: BaseException = error
    while inner := cause.__cause__ or cause.__context__:
        cause = inner
    return without_secrets(getattr(cause, "strerror", None) or cause)
