"""How long a busy service is waited for."""

import time
from collections.abc import Iterator

ATTEMPTS = 6
FIRST_WAIT_S = 1.0
TIMEOUT_S = 120
BUSY = (429, 500, 502, 503, 504)


def attempts() -> Iterator[int]:
    """Count the attempts, and wait twice as long before each."""
    for attempt in range(ATTEMPTS):
        if attempt:
            time.sleep(FIRST_WAIT_S * 2 ** (attempt - 1))
        yield attempt
