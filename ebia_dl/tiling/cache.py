"""The cache: what it holds, which running command needs what, and keeping it within its limit.

An entry is `CACHE/KIND/KEY`. Nothing of another name is ever counted or removed, so the folder may be shared
with a user's own files. `.used/` records when each entry was last asked for. In `.leases/`, each running
command holds the lock of a file that lists its entries; the system frees the lock if the command is killed.
"""

import re
import shutil
import uuid
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import filelock

KINDS = (
    "composite",
    "downloads",
    "extremes",
    "footprints",
    "land-cover",
    "ndvi-slope",
    "night-lights",
    "overpass",
    "radar",
    "renderings",
    "searches",
    "unpacked",
    "datasets",
    "work",
)
_KEY = re.compile(r"[0-9a-f]{24}(\.json)?")
_open_leases: defaultdict[Path, list[Path]] = defaultdict(list)  # of this process, by cache


@dataclass(frozen=True)
class Entry:
    kind: str
    path: Path
    size: int  # bytes
    last_used: float  # seconds since 1970
    in_use: bool


def cache_entry(cache: Path, kind: str, key: str) -> Path:
    """The path of an entry, which may not exist yet. It now counts as used, and as needed by this command."""
    if kind not in KINDS or not _KEY.fullmatch(key):
        raise ValueError(f"{kind}/{key} would never be removed from the cache")
    with _exclusive(cache):
        _use_marker(cache, kind, key).touch()
        for listing in tuple(_open_leases[cache]):
            with listing.open("a", encoding="utf-8") as file:
                file.write(f"{kind}/{key}\n")
    return cache / kind / key


class Lease:
    """Keeps the entries that this process asks for within `recording()`, until it is released."""

    def __init__(self, cache: Path) -> None:
        self._cache = cache
        self._listing = cache / ".leases" / f"{uuid.uuid4().hex}.txt"
        self._lock = filelock.FileLock(self._listing.with_suffix(".lock"), thread_local=False)
        with _exclusive(cache):
            self._lock.acquire()
            self._listing.touch()

    @contextmanager
    def recording(self) -> Iterator[None]:
        _open_leases[self._cache].append(self._listing)
        try:
            yield
        finally:
            _open_leases[self._cache].remove(self._listing)

    def release(self) -> None:
        self._lock.release()  # its files go when the cache is next listed


def list_entries(cache: Path) -> list[Entry]:
    """Every entry, the least recently used first."""
    with _exclusive(cache):
        leased = _leased(cache)
    entries = []
    for kind in KINDS:
        for path in (cache / kind).glob("*"):
            if _KEY.fullmatch(path.name):
                with suppress(FileNotFoundError):  # another command has just removed it
                    in_use = f"{kind}/{path.name}" in leased
                    entries.append(Entry(kind, path, _size(path), _last_used(cache, kind, path), in_use))
    return sorted(entries, key=lambda entry: entry.last_used)


def prune(cache: Path, limit: float) -> list[Entry]:
    """Remove the least recently used entries that no running command needs, down to `limit` bytes."""
    entries, removed = list_entries(cache), []
    size = sum(entry.size for entry in entries)
    trash = cache / ".trash"
    for entry in entries:
        if size <= limit and limit > 0:
            break
        with _exclusive(cache):  # so that no command takes the entry up between the look and the move
            if f"{entry.kind}/{entry.path.name}" in _leased(cache):
                continue
            trash.mkdir(exist_ok=True)
            with suppress(FileNotFoundError):
                entry.path.rename(trash / uuid.uuid4().hex)
            _use_marker(cache, entry.kind, entry.path.name).unlink(missing_ok=True)
        size -= entry.size
        removed.append(entry)
    for path in trash.glob("*"):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)
    return removed


def _exclusive(cache: Path) -> filelock.BaseFileLock:
    for folder in (".leases", ".used"):
        (cache / folder).mkdir(parents=True, exist_ok=True)
    return filelock.FileLock(cache / ".leases" / "all.lock")


def _use_marker(cache: Path, kind: str, key: str) -> Path:
    return cache / ".used" / f"{kind}-{key}"


def _leased(cache: Path) -> set[str]:
    """The entries that running commands need. The leases of commands that have ended are removed."""
    names = set()
    for listing in (cache / ".leases").glob("*.txt"):
        try:
            filelock.FileLock(listing.with_suffix(".lock")).acquire(blocking=False).lock.release()
        except filelock.Timeout:
            names.update(listing.read_text(encoding="utf-8").split())
        else:
            listing.with_suffix(".lock").unlink(missing_ok=True)
            listing.unlink()
    return names


def _last_used(cache: Path, kind: str, path: Path) -> float:
    marker = _use_marker(cache, kind, path.name)
    return (marker if marker.exists() else path).stat().st_mtime


def _size(path: Path) -> int:
    size = 0
    for file in (path, *path.rglob("*")):
        with suppress(FileNotFoundError):  # a running command's temporary file
            size += file.stat().st_size if file.is_file() else 0
    return size
