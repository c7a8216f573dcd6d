"""The record of a run, `run-COMMAND.yaml`: what was done, and which files it wrote."""

import hashlib
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from importlib import metadata
from pathlib import Path, PureWindowsPath
from typing import Any

import yaml

from ebia_dl.config.schema import to_json
from ebia_dl.config.variables import as_written, map_texts
from ebia_dl.routes.bundle import WEIGHTS, find_bundle

_PACKAGES = (
    "ebia-dl",
    "geopandas",
    "lightning",
    "numba",
    "numpy",
    "rasterio",
    "scikit-learn",
    "segmentation-models-pytorch",
    "shapely",
    "torch",
    "torchgeo",
)


@dataclass(frozen=True)
class Record:
    """The files that a run wrote, by their names within the record's folder."""

    path: Path
    checksums: Mapping[str, str | None]  # those of version 0.1 have none
    is_edited: bool

    def vouches_for(self, name: str) -> bool:
        """Whether the file is as that run wrote it."""
        file = self.path.parent / name
        if file == self.path:
            return not self.is_edited
        if name not in self.checksums or not file.is_file() or _has_pending_edits(file):
            return False
        if self.checksums[name] is None:  # a run writes its record last
            return file.stat().st_mtime_ns <= self.path.stat().st_mtime_ns
        return checksum(file) == self.checksums[name]


def record_name(command: str) -> str:
    return f"run-{command}.yaml"


def write_record(folder: Path, command: str, config: Mapping[str, Any], warnings: Sequence[str]) -> None:
    """Describe the run whose files are in `folder`."""
    files = files_in(folder)
    checksums = {name: checksum(folder / name) for name in files}
    record = {"command": command, "config": to_json(config)}
    if checkpoint := config.get("checkpoint"):
        record["checkpoint_sha256"] = checksum(find_bundle(checkpoint) / WEIGHTS)
    if trained := checksums.get(WEIGHTS) or checksums.get(f"model/{WEIGHTS}"):
        record["model_sha256"] = trained
    versions = {"python": sys.version.split()[0], **{name: metadata.version(name) for name in _PACKAGES}}
    record |= {"versions": versions, "warnings": list(warnings), "files": files, "checksums": checksums}
    text = yaml.safe_dump(map_texts(record, as_written), sort_keys=False, allow_unicode=True)
    (folder / record_name(command)).write_text(_sealed(text), encoding="utf-8")


def read_records(folder: Path) -> list[Record]:
    """Those of all commands. A file that only has such a name is the user's, and is passed over."""
    records = []
    for path in sorted(folder.glob(record_name("*"))):
        with suppress(OSError, ValueError, yaml.YAMLError, KeyError, TypeError, AttributeError):
            text = path.read_text(encoding="utf-8")
            content = yaml.safe_load(text)
            checksums = content.get("checksums") or dict.fromkeys(content["files"])
            lines = text.splitlines(keepends=True)
            is_edited = "checksums" in content and text != _sealed("".join(lines[:-1]))
            inside = {name: value for name, value in checksums.items() if _stays_inside(name)}
            records.append(Record(path, inside, is_edited))
    return records


def files_in(folder: Path) -> list[str]:
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


def checksum(file: Path) -> str:
    status = file.stat()
    return _sha256(file, (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))


@lru_cache(4096)
def _sha256(file: Path, _state: tuple[int, ...]) -> str:
    """A file is checked before the work and after it, and a composite has gigabytes."""
    with file.open("rb") as opened:
        return hashlib.file_digest(opened, "sha256").hexdigest()


def _sealed(text: str) -> str:
    return f"{text}# SHA-256 of the lines above: {hashlib.sha256(text.encode()).hexdigest()}\n"


def _has_pending_edits(file: Path) -> bool:
    """While QGIS has a GeoPackage open, saved edits wait in a log beside it."""
    log = file.with_name(f"{file.name}-wal")
    return log.is_file() and log.stat().st_size > 0


def _stays_inside(name: str) -> bool:
    path = PureWindowsPath(name)  # which takes both kinds of slash
    return not path.anchor and ".." not in path.parts
