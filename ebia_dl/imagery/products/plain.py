"""Rasters that are no known product: the site file states their bands."""

import datetime as dt
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from fnmatch import fnmatch
from pathlib import PureWindowsPath

from ebia_dl.config import Source
from ebia_dl.geo.listing import RASTER_SUFFIXES, File
from ebia_dl.geo.sampling import read_header
from ebia_dl.imagery.masks import CLOUD_RULES
from ebia_dl.imagery.scene import Band, Scene
from ebia_dl.support.errors import InputError, suggest

_DAY = re.compile(r"(?<!\d)((?:19|20)\d\d)([-_.]?)(\d\d)\2(\d\d)(?!\d)")
_YEAR = re.compile(r"(?<!\d)(19[7-9]\d|20\d\d)(?:\d{4})?(?!\d)")


def date_in_name(name: str) -> dt.date | None:
    """The first date, year first, in a name."""
    for year, _, month, day in _DAY.findall(name):
        with suppress(ValueError):
            return dt.date(int(year), int(month), int(day))
    return None


def year_in_name(name: str) -> int | None:
    return int(match[1]) if (match := _YEAR.search(name)) else None


def find(
    files: Sequence[File],
    source: Source,
    bands: Mapping[str, int | str],
    roles: Sequence[str],
    year: int | None,
) -> list[Scene]:
    """A scene for each file or, where bands are files, each folder. Undated ones get `year`, if given."""
    for role in bands:
        if role not in (*roles, *CLOUD_RULES):
            raise InputError(f"bands: '{role}' is not a role here. {suggest(role, roles)}")
    if len(set(bands.values())) < len(bands):
        raise InputError(f"bands: two roles have the same band in {dict(bands)}. Give each its own.")
    in_files = all(str(band).lower().endswith(RASTER_SUFFIXES) for band in bands.values())
    groups: dict[tuple[str, ...], list[File]] = defaultdict(list)
    for file in files:
        if not in_files:
            groups[file.parts].append(file)
        elif depth := max(_depth(file, str(band)) for band in bands.values()):
            groups[file.parts[:-depth]].append(file)
    if not groups:
        raise InputError(f"{source.path} holds no {next(iter(bands.values())) if in_files else 'raster'}.")
    scenes = []
    for parts, members in groups.items():
        found = {
            role: _band(_only(members, str(band)), 1) if in_files else _band(members[0], band)
            for role, band in bands.items()
        }
        date = source.date or date_in_name(members[0].name) or date_in_name(members[0].parts[-2])
        if date is None and year is None:
            raise InputError(f"{members[0].path} has no date in its name. Give it as 'date: YYYY-MM-DD'.")
        scenes.append(
            Scene(
                parts[-1],
                date or dt.date(year_in_name(parts[-1]) or year or 1, 7, 1),
                "stated bands",
                {role: found[role] for role in roles if role in found},
                {rule: band for rule, band in found.items() if rule in CLOUD_RULES},
                scale_stated=True,
            )
        )
    return scenes


def _depth(file: File, pattern: str) -> int:
    """How many parts of the file's path the pattern matches; 0 if it does not."""
    steps = PureWindowsPath(pattern.lower()).parts
    tail = [part.lower() for part in file.parts[-len(steps) :]]
    return len(steps) if tuple(tail) == steps or fnmatch("/".join(tail), "/".join(steps)) else 0


def _only(files: Sequence[File], pattern: str) -> File:
    matching = [file for file in files if _depth(file, pattern)]
    if len(matching) != 1:
        raise InputError(
            f"bands: {len(matching)} files beside {files[0].path} match '{pattern}'. "
            "Each scene needs a folder with one file for each band."
        )
    return matching[0]


def _band(file: File, band: int | str) -> Band:
    header = read_header(file.path)
    names = [(description or "").lower() for description in header.descriptions]
    if isinstance(band, str) and band.lower() in names:
        index = names.index(band.lower()) + 1
    elif not str(band).isdecimal() or not 1 <= (index := int(band)) <= len(names):
        described = ", ".join(filter(None, header.descriptions))
        raise InputError(
            f"{file.path} has no band '{band}'. "
            f"Choose from 1 to {len(names)}{described and ', or '}{described}."
        )
    return Band(file.path, index, header.scales[index - 1], header.offsets[index - 1], stamp=file.stamp)
