"""Moving a command's outputs into their folder: all of them, or none."""

import os
import shutil
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ebia_dl.errors import InputError


def publish(staged: Path, out: Path, written: Sequence[str], outdated: Sequence[str]) -> None:
    """Move the `written` files of `staged` into `out`, and remove the `outdated` ones there.

    If that fails for one, `out` is as it was. On Windows it fails while a program such as QGIS has it open.
    """
    names = [*outdated, *written]
    folders = sorted({out / folder for name in names for folder in Path(name).parents[:-1]}, reverse=True)
    new_folders = [folder for folder in folders if not folder.exists()]
    backups = Path(tempfile.mkdtemp(prefix=".replaced", dir=out))
    done: list[str] = []
    try:
        for name in names:
            (out / name).parent.mkdir(parents=True, exist_ok=True)
            if (out / name).exists():
                _duplicate(out / name, backups / name)
            if (staged / name).is_file():
                (staged / name).replace(out / name)
            else:
                (out / name).unlink()
            done.append(name)
    except BaseException as error:
        _undo(done, staged, out, backups)
        _remove_if_empty(new_folders)
        shutil.rmtree(backups, ignore_errors=True)
        if not isinstance(error, OSError):
            raise
        raise InputError(
            f"Cannot write {out / name} ({error.strerror}), so nothing in {out} was changed. If a program "
            "such as QGIS has it open, close it there."
        ) from error
    _remove_if_empty(folders)
    shutil.rmtree(backups, ignore_errors=True)


def _undo(done: Sequence[str], staged: Path, out: Path, backups: Path) -> None:
    for name in reversed(done):
        try:
            if (out / name).exists():
                (out / name).replace(staged / name)
            if (backups / name).exists():
                (backups / name).replace(out / name)
        except OSError as error:
            raise InputError(
                f"Cannot restore {out / name} ({error.strerror}). The earlier files are in {backups}."
            ) from error


def _remove_if_empty(folders: Sequence[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


def _duplicate(file: Path, copy: Path) -> None:
    copy.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(file, copy)
    except OSError:  # some file systems have no links
        shutil.copy2(file, copy)
