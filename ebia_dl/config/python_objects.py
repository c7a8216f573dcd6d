"""Frames and cubes in the place of files. Each gets a path, so that all else reads it as it reads a file."""

import shutil
import tempfile
import uuid
import weakref
from pathlib import Path
from typing import Any

from ebia_dl.errors import InputError

METADATA = "ebia_dl"  # in the `attrs` of a map: what its file has as the metadata of its layer
_cubes: dict[str, Any] = {}


class _OwningPath(type(Path())):  # type: ignore[misc]
    """What it names lasts as long as it does."""


def is_frame(value: object) -> bool:
    return hasattr(value, "to_file") and hasattr(value, "crs")


def is_cube(value: object) -> bool:
    return hasattr(value, "to_zarr")


def path_of_frame(frame: Any) -> Path:
    """A temporary GeoPackage of a GeoDataFrame or a GeoSeries."""
    if frame.crs is None:
        raise InputError(f"The {type(frame).__name__} has no CRS. Give it one with set_crs().")
    folder = tempfile.mkdtemp(prefix="ebia-")
    path: Path = _OwningPath(folder, "GeoDataFrame.gpkg")
    weakref.finalize(path, shutil.rmtree, folder, ignore_errors=True)
    frame.to_file(str(path), index=False, layer_metadata=frame.attrs.get(METADATA), FID="ebia_row")
    return path


def path_of_cube(cube: Any) -> Path:
    """A name for an xarray object, of which nothing is read yet."""
    path: Path = _OwningPath(Path("/xarray", uuid.uuid4().hex, "cube").absolute())
    _cubes[str(path)] = cube
    weakref.finalize(path, _cubes.pop, str(path))
    return path


def cube_at(path: Path) -> Any:
    """What `path_of_cube` has named so, or None."""
    return _cubes.get(str(path))


def year_of(cube: Any) -> int:
    """That of its middle date."""
    times = [each for each in cube.coords.values() if each.dtype.kind == "M" and each.size]
    years = sorted(times[0].dt.year.to_numpy().ravel().tolist()) if times else []
    if not years or years[-1] - years[0] > 2:
        found = f"dates from {years[0]} to {years[-1]}" if years else "no dates"
        raise InputError(f"The cube has {found}. Say which year to map: Site(year=…, imagery=cube).")
    return int(years[len(years) // 2])
