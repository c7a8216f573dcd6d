"""Every file that GDAL reads for a raster, so that the cache can follow them all."""

import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import rasterio
from rasterio.errors import RasterioError
from rasterio.io import DatasetReader

from ebia_dl.common.hashing import digest


def files_of(dataset: DatasetReader) -> set[str]:
    """The file, its side-cars and, for a VRT, those of its sources at any depth."""
    found = {dataset.name, *dataset.files}
    waiting = found - {dataset.name} if dataset.driver == "VRT" else set()
    while waiting:
        if _on_disk(name := waiting.pop()):
            with suppress(RasterioError), rasterio.open(name) as source:
                if source.driver == "VRT":
                    waiting |= set(source.files) - found
                found.update(source.files)
    return found


def fingerprint(names: Iterable[str]) -> str:
    """A key that changes when any of the files does, or any file in a folder among them."""
    states = []
    for path in sorted({path for name in names if (path := _on_disk(name))}):
        files = sorted(path.rglob("*")) if path.is_dir() else [path]
        for file in files:
            status = file.stat()
            # The time of the last change also moves when a copy keeps its size and date.
            states.append((str(file), status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    return digest(states)


def _on_disk(name: str) -> Path | None:
    """The file behind one of GDAL's names: itself, its archive, or that of a subdataset."""
    if quoted := re.search(r'^\w+:"(.+)"|^/vsi\w+/\{(.+)\}', name):
        name = quoted[1] or quoted[2]
    path = Path(re.sub(r"^/vsi(zip|tar|gzip)/", "", name))
    if path.exists():
        return path
    return next((parent for parent in path.parents if parent.is_file()), None)
