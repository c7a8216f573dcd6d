"""Accounting for the files that were found and are in no scene."""

import logging
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress

from ebia_dl.errors import InputError, some_of
from ebia_dl.imagery.dates import date_in_name
from ebia_dl.imagery.scene import Scene
from ebia_dl.io.listing import File
from ebia_dl.io.rasters.header import read_header

log = logging.getLogger(__name__)

# The ordinary reasons, which `inspect` lists and no warning names.
NOT_NEEDED = "a product's layer that is not needed"
PART = "read through another file"
NOT_NAMED = "not named in 'bands', and of a scene that is there"
# The others.
COPY = "a copy of a file that is used in its place"
UNKNOWN = "of no known product"
UNMATCHED = "not read by 'bands', and of a date or a place that no scene has"
ONE_BAND = "of one band, among stacks; name any cloud masks in 'bands'"
SPARE_STATISTIC = "beside the median or mean of their composite; put p20, p50 and p80 in one file to use all"
UNREADABLE = "in a format that is not read, or an unfinished download; unpack or convert them"
_UNREADABLE = re.compile(r"\.(zip|tar|tgz|gz|bz2|xz|rar|7z|hdf|h5|he5|dat|bil|bsq|bip|part|crdownload)$")


def unused_files(
    files: Sequence[File], scenes: Sequence[Scene], reasons: Mapping[File, str]
) -> dict[str, str]:
    """Why each raster is not read, by its path. Those without one of the `reasons` were not asked for."""
    read = {band.path for scene in scenes for band in scene.layers}
    others = [file for file in files if file.path not in read]
    found = {
        file: UNREADABLE for file in others if _UNREADABLE.search(file.name.lower()) and not file.is_raster
    }
    for file in others:
        if file.is_raster:
            found[file] = reasons.get(file) or (NOT_NAMED if _is_of_a_scene(file, scenes) else UNMATCHED)
    return {file.path: reason for file, reason in found.items()}


def _is_of_a_scene(file: File, scenes: Sequence[Scene]) -> bool:
    """Whether a scene has the file's day, if its name gives one, and its ground."""
    with suppress(InputError):
        day, header = date_in_name(file.name), read_header(file.path)
        paths = (band.path for scene in scenes if day in (None, scene.date) for band in scene.bands.values())
        west, south, east, north = header.bounds
        x, y, step = (west + east) / 2, (south + north) / 2, (east - west) / 100
        return any(read_header(path).meets((x, y, x + step, y + step), header.crs) for path in paths)
    return True  # with no position, it is a picture


def by_reason(unused: Mapping[str, str]) -> dict[str, list[str]]:
    names = defaultdict(list)
    for path, reason in unused.items():
        names[reason].append(re.split(r"[/\\]", path)[-1])
    return dict(names)


def warn_of_unused_files(unused: Mapping[str, str]) -> None:
    for reason, names in by_reason(unused).items():
        if reason not in (NOT_NEEDED, PART, NOT_NAMED):
            log.warning("%d files were left out (%s): %s.", len(names), some_of(names), reason)
