"""The rule of every command: a run may replace only what an earlier run wrote there, unchanged."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ebia_dl.config.schema import to_json
from ebia_dl.config.variables import map_texts
from ebia_dl.errors import InputError, some_of
from ebia_dl.outputs.record import Record, read_records, record_name
from ebia_dl.routes.bundle import find_bundle


def check_replaceable(out: Path, command: str, names: Iterable[str]) -> None:
    """Refuse to write `names`, or to remove the command's earlier files, if that loses any of the user's."""
    records = read_records(out)
    own = _own_record(records, command)
    touched = {*names, record_name(command), *(own.checksums if own else ())}
    # A folder of the outputs, such as `figures`, can have the name of a user's file too.
    folders = {folder.as_posix() for name in touched for folder in Path(name).parents}
    at_risk = [
        name
        for name in sorted(touched)
        if (out / name).exists() and not any(record.vouches_for(name) for record in records)
    ]
    at_risk += [name for name in sorted(folders) if (out / name).is_file()]
    if not at_risk:
        return
    first, *others = at_risk
    is_edited = any(first in (record.path.name, *record.checksums) for record in records)
    reason = "has changed since ebia wrote it" if is_edited else "was not written by an earlier run of ebia"
    more = f" The same holds for {some_of(others)}." if others else ""
    raise InputError(
        f"{out / first} {reason}, and would be lost.{more} Choose another 'out', or move "
        f"{'these files' if others else 'the file'} away."
    )


def outdated_files(out: Path, command: str, written: Iterable[str], config: Mapping[str, Any]) -> list[str]:
    """The command's earlier files that this run has neither written again nor read."""
    if (own := _own_record(read_records(out), command)) is None:
        return []
    inputs = _inputs_within(out, config)
    return [
        name
        for name in sorted(own.checksums.keys() - set(written))
        if own.vouches_for(name) and not any(_is_part_of(Path(name), each) for each in inputs)
    ]


def _own_record(records: Iterable[Record], command: str) -> Record | None:
    return next((record for record in records if record.path.name == record_name(command)), None)


def _inputs_within(out: Path, config: Mapping[str, Any]) -> list[Path]:
    """The files and folders in `out` that the config names, such as the model that an earlier run trained."""
    texts: list[str] = []
    map_texts(to_json(config), texts.append)
    paths = [Path(text) for text in texts if Path(text).is_absolute()]
    if checkpoint := config.get("checkpoint"):
        paths.append(find_bundle(checkpoint))
    folder = out.resolve()
    return [path.relative_to(folder) for path in map(Path.resolve, paths) if folder in path.parents]


def _is_part_of(file: Path, source: Path) -> bool:
    """A shapefile is several files of one name."""
    return source in file.parents or file.with_suffix("") == source.with_suffix("")
