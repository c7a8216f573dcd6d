"""Moving a command's outputs into their folder: all of them, or none."""

import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

from ebia_dl.errors import InputError


def publish(staged: Path, out: Path, refuge: Path) -> None:
    """Move the files of `staged` into `out`. If one cannot be, `out` is as it was, and they go to `refuge`.

    On Windows no file can be replaced while a program such as QGIS has it open.
    """
    names = sorted(path.relative_to(staged) for path in staged.rglob("*") if path.is_file())
    new_folders = {out / folder for name in names for folder in name.parents if not (out / folder).exists()}
    backups = Path(tempfile.mkdtemp(prefix=".replaced", dir=out))
    moved: list[Path] = []
    try:
        for name in names:
            (out / name).parent.mkdir(parents=True, exist_ok=True)
            if (out / name).exists():
                _duplicate(out / name, backups / name)
            (staged / name).replace(out / name)
            moved.append(name)
    except BaseException as error:
        _undo(moved, staged, out, backups)
        for folder in sorted(new_folders, reverse=True):
            with suppress(OSError):
                folder.rmdir()
        shutil.rmtree(backups, ignore_errors=True)
        if not isinstance(error, OSError):
            raise
        shutil.rmtree(refuge, ignore_errors=True)
        shutil.move(staged, refuge)
        raise InputError(
            f"Cannot write {out / name} ({error.strerror}), so nothing in {out} was changed. If a program "
            f"such as QGIS has it open, close it there and run the command again. Until then, the new files "
            f"are in {refuge}."
        ) from error
    shutil.rmtree(backups, ignore_errors=True)


def _undo(moved: list[Path], staged: Path, out: Path, backups: Path) -> None:
    for name in reversed(moved):
        try:
            (out / name).replace(staged / name)
            if (backups / name).exists():
                (backups / name).replace(out / name)
        except OSError as error:
            raise InputError(
                f"Cannot restore {out / name} ({error.strerror}). The earlier files are in {backups}."
            ) from error


def _duplicate(file: Path, copy: Path) -> None:
    copy.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(file, copy)
    except OSError:  # some file systems have no links
        shutil.copy2(file, copy)
