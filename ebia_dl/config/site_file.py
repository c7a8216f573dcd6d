"""Reading a site file."""

import os
import re
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath
from typing import Any, Protocol, runtime_checkable

from ebia_dl.common.resources import resource_path
from ebia_dl.config.python_objects import is_cube, year_of
from ebia_dl.config.schema import validate
from ebia_dl.config.site import OVERTURE, Site, names_files
from ebia_dl.config.variables import PathWithVariable
from ebia_dl.config.yaml_text import read_yaml
from ebia_dl.errors import InputError, suggest

_FILE_KEYS = (
    "imagery",
    "radar",
    "night_lights",
    "land_cover",
    "reference",
    "samples",
    "area",
    "reference_area",
    "no_settlement",
)


@runtime_checkable
class Cube(Protocol):
    """An xarray `Dataset` or `DataArray`."""

    def to_zarr(self) -> object: ...


SiteLike = str | Path | Site | Cube


def find_site_file(site: str | Path, config_dirs: Sequence[Path] = ()) -> Path:
    """The file that `site=` means: a path, a folder with a `site.yaml`, or a config's name."""
    folders = [folder / "site" for folder in (*config_dirs, resource_path("configs"))]
    path = Path(site).expanduser()
    for candidate in (path, path / "site.yaml", *(folder / f"{site}.yaml" for folder in folders)):
        if candidate.is_file():
            return candidate.absolute()
    if path.suffix or len(path.parts) > 1:
        raise InputError(f"The site file {site} does not exist. Check the path.")
    names = [file.stem for folder in folders for file in folder.glob("*.yaml")]
    raise InputError(f"'{site}' is neither a site file nor a named site. {suggest(str(site), names)}")


def read_site_file(path: Path) -> dict[str, Any]:
    """The file's keys, with every path absolute and every short form spelled out."""
    values = read_yaml(path)
    if not isinstance(values, dict):
        raise InputError(f"{path} is not a site file: it needs at least the keys 'year' and 'imagery'.")
    values.setdefault("name", path.parent.name if path.stem == "site" else path.stem)
    return {
        key: _resolve_paths(value, path.parent) if key in _FILE_KEYS else value
        for key, value in values.items()
    }


def load_site(site: SiteLike) -> Site:
    """Read a site file.

    Args:
        site: a site file, its folder, the name of a config in `configs/site/`, or a `Site`. An xarray cube
            stands for a site with that imagery, in the year of its dates.

    Returns:
        The site, with every path absolute.

    Raises:
        InputError: if the file is missing, or has an unknown key or an unusable value.

    Examples:
        >>> site = dataclasses.replace(ebia_dl.load_site("valley.yaml"), year=1990)
    """
    if isinstance(site, Site):
        return site
    if is_cube(site):
        cube_site: Site = validate(Site, {"year": year_of(site), "imagery": site})
        return cube_site
    if not isinstance(site, str | os.PathLike):
        raise InputError(f"site: give a site file, a Site or an xarray cube, not a {type(site).__name__}.")
    path = find_site_file(site)
    values = read_site_file(path)
    try:
        loaded: Site = validate(Site, values)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return loaded


def _resolve_paths(value: Any, folder: Path) -> Any:
    if isinstance(value, list):
        is_box = all(re.fullmatch(r"[-+−0-9.,]+", str(item)) for item in value) and len(value) >= 4
        return value if is_box else [_resolve_paths(item, folder) for item in value]
    if isinstance(value, str | int):
        value = {"path": value}
    if not isinstance(value, dict):
        return value
    if str(buildings := value.get("buildings")).strip().lower() == OVERTURE:
        return {**value, "buildings": OVERTURE}
    if buildings is not None:
        return {**value, "buildings": _absolute_path(buildings, folder)}
    if value.get("path") is None:
        bands = value.get("bands")
        if value.get("stac") is None and isinstance(bands, dict) and names_files(bands):
            return {**value, "bands": {role: _absolute_path(name, folder) for role, name in bands.items()}}
        return value
    if isinstance(value["path"], dict):
        return {**value, "path": {year: _absolute_path(path, folder) for year, path in value["path"].items()}}
    return {**value, "path": _absolute_path(value["path"], folder)}


def _absolute_path(path: object, folder: Path) -> object:
    if not isinstance(path, str | int):
        return path
    absolute = str(folder / Path(PureWindowsPath(str(path)).as_posix()).expanduser())
    return PathWithVariable(absolute) if "${" in str(path) else absolute
