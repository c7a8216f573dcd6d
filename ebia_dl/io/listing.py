"""The files behind a path: in folders, globs and archives."""

import glob
import os
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath

from ebia_dl.common.hashing import digest, size_and_mtime
from ebia_dl.config.python_objects import cube_at
from ebia_dl.errors import InputError
from ebia_dl.io.rasters import detection
from ebia_dl.io.rasters.cube_copies import store_cube
from ebia_dl.io.rasters.cubes import is_cube, is_zarr
from ebia_dl.tiling.cache import cache_entry

MAX_MEMBERS = 100_000
MAX_UNPACKED_GB = 100
MAX_METADATA_MB = 50


@dataclass(frozen=True)
class File:
    """A file or Zarr store on disk, or a member of the archive `container`."""

    container: Path
    member: str = ""

    @property
    def path(self) -> str:
        """The name by which GDAL opens it."""
        if not self.member:
            return str(self.container)
        system = "vsizip" if self.container.suffix.lower() == ".zip" else "vsitar"
        return f"/{system}/{{{self.container}}}/{self.member.removeprefix('./')}"

    @property
    def parts(self) -> tuple[str, ...]:
        return (*self.container.parts, *PurePosixPath(self.member).parts)

    @property
    def name(self) -> str:
        return self.parts[-1]

    @cached_property
    def is_raster(self) -> bool:
        return is_cube(Path(self.path)) or detection.is_raster(self.path)

    @property
    def size_and_mtime(self) -> tuple[int, int]:
        return size_and_mtime(self.container)

    def read_bytes(self, limit_mb: int = MAX_METADATA_MB) -> bytes:
        limit = limit_mb << 20
        try:
            if not self.member:
                with self.container.open("rb") as file:
                    content = file.read(min(limit, self.size_and_mtime[0]))
            elif self.container.suffix.lower() in (".zip", ".kmz"):
                with zipfile.ZipFile(self.container) as zipped, zipped.open(self.member) as member:
                    content = member.read(limit)
            else:
                with tarfile.open(self.container) as tar:
                    content = extracted.read(limit) if (extracted := tar.extractfile(self.member)) else b""
        except (OSError, tarfile.TarError, zipfile.BadZipFile, zlib.error) as error:
            raise InputError(f"Cannot read {self.path} ({error}). Download it again.") from error
        if len(content) == limit:
            raise InputError(f"{self.path} is over {limit_mb} MB, the limit for a file of its kind.")
        return content


def list_files(path: Path, cache: Path) -> list[File]:
    """Every file in or under `path`, in order. A `.tar.gz` is unpacked into `cache`."""
    if (cube := cube_at(path)) is not None:
        return [File(store_cube(cube, cache_entry(cache, "unpacked", digest(str(path)))))]
    roots = [path] if path.exists() else _matches(path)
    if not roots:
        raise InputError(f"{path} does not exist. Check the path.")
    if path.is_file() and path.suffix.lower() in (".hdr", ".gri"):  # GDAL opens the other file of the pair
        pair = [file for file in sorted(path.parent.iterdir()) if path.stem in (file.stem, file.name)]
        roots = [file for file in pair if File(file).is_raster] or roots
    files = [file for root in roots for found in _walk(root) for file in _list_members(found, cache)]
    return [file for file in dict.fromkeys(files) if not file.name.startswith("._")]


def _matches(pattern: Path) -> list[Path]:
    # Brackets in the name of a folder that exists are no pattern.
    base = next(parent for parent in pattern.parents if parent.exists())
    found = glob.glob(str(pattern.relative_to(base)), root_dir=base, recursive=True)  # noqa: PTH207
    return [base / name for name in sorted(found)]


def _walk(root: Path) -> Iterator[Path]:
    def refuse(error: OSError) -> None:
        raise InputError(f"Cannot list {error.filename}: {error.strerror}.") from error

    if not root.is_dir() or is_zarr(root):
        yield root
        return
    visited = set()
    for folder, folders, names in os.walk(root, onerror=refuse, followlinks=True):
        visited.add(Path(folder).resolve())
        folders[:] = sorted(f for f in folders if f[0] != "." and Path(folder, f).resolve() not in visited)
        stores = [name for name in folders if is_zarr(Path(folder, name))]
        folders[:] = [name for name in folders if name not in stores]
        yield from (Path(folder, name) for name in sorted(names + stores) if name[0] != ".")


def _list_members(path: Path, cache: Path) -> list[File]:
    name = path.name.lower()
    if not path.exists():
        raise InputError(f"{path} is a link to a file that does not exist. Mend or remove it.")
    try:
        if name.endswith(".zip"):
            with zipfile.ZipFile(path) as zipped:
                members = [(m.filename, m.file_size) for m in zipped.infolist() if not m.is_dir()]
        elif name.endswith(".tar"):
            with tarfile.open(path) as tar:
                members = [(m.name, m.size) for m in tar if m.isfile()]
        elif name.endswith((".tar.gz", ".tgz")):
            return [File(file) for file in _walk(_unpack(path, cache))]
        else:
            return [File(path)]
    except (tarfile.TarError, zipfile.BadZipFile, EOFError, zlib.error) as error:
        reason = str(error).splitlines()[0].rstrip(":")
        raise InputError(f"{path} is truncated or not an archive ({reason}). Download it again.") from error
    if any(PurePosixPath(member).name in (".zgroup", "zarr.json") for member, _ in members):
        raise InputError(f"{path} holds a Zarr store, which is not read from an archive. Unpack it.")
    _check_size(path, len(members), sum(size for _, size in members))
    return [File(path, member) for member, _ in sorted(members)]


def _unpack(path: Path, cache: Path) -> Path:
    """Gzip cannot seek, so reading windows from inside it would decode it again and again."""
    folder = cache_entry(cache, "unpacked", digest(path, size_and_mtime(path)))
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as partial, tarfile.open(path, "r|*") as tar:
            content = Path(partial, "content")
            content.mkdir()
            for member in _within_size_limits(path, tar):
                target = content.joinpath(*(p for p in member.name.split("/") if p not in ("", ".", "..")))
                if member.isfile() and (source := tar.extractfile(member)):
                    target.parent.mkdir(parents=True, exist_ok=True)
                    with target.open("wb") as file:
                        shutil.copyfileobj(source, file)
            try:
                content.rename(folder)
            except OSError:
                if not folder.exists():  # otherwise another run was first
                    raise
    return folder


def _within_size_limits(path: Path, members: Iterable[tarfile.TarInfo]) -> Iterator[tarfile.TarInfo]:
    size = 0
    for count, member in enumerate(members, 1):
        size += member.size
        _check_size(path, count, size)
        yield member


def _check_size(path: Path, count: int, size: int) -> None:
    if count > MAX_MEMBERS or size > MAX_UNPACKED_GB << 30:
        raise InputError(
            f"{path} holds over {MAX_MEMBERS:,} files or {MAX_UNPACKED_GB} GB, the limit for one archive. "
            "Unpack it, and give the folder."
        )
