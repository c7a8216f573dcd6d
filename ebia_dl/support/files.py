"""Files that appear whole or not at all, and keys that name cached work."""

import hashlib
import json
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def whole(path: Path) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: Path, content: object) -> None:
    with whole(path) as partial:
        text = json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False, default=str)
        partial.write_text(text + "\n", encoding="utf-8")


def digest(*parts: object) -> str:
    """A short key of arrays, bytes, and values with a stable `repr`."""
    hashed = hashlib.sha256()
    for part in parts:
        if hasattr(part, "tobytes"):  # not a test for numpy's type, so that `ebia --help` need not import it
            part = part.tobytes()
        hashed.update(hashlib.sha256(part if isinstance(part, bytes) else repr(part).encode()).digest())
    return hashed.hexdigest()[:24]


def stamp(path: Path) -> tuple[int, int]:
    """Size and modification time: what tells the cache that an input has changed."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def shipped(name: str) -> Path:
    """`configs` or `checkpoints`: beside the package in a checkout, inside it in a wheel."""
    package = Path(__file__).parents[1]
    return package / name if (package / name).is_dir() else package.parent / name
