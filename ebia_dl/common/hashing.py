"""The keys under which work is cached."""

import hashlib
from pathlib import Path


def digest(*parts: object) -> str:
    """A short key of arrays, bytes, and values with a stable `repr`."""
    hashed = hashlib.sha256()
    for part in parts:
        if hasattr(part, "tobytes"):  # not a test for numpy's type, so that `ebia --help` need not import it
            part = part.tobytes()
        hashed.update(hashlib.sha256(part if isinstance(part, bytes) else repr(part).encode()).digest())
    return hashed.hexdigest()[:24]


def size_and_mtime(path: Path) -> tuple[int, int]:
    """Size and modification time: what tells the cache that an input has changed."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns
