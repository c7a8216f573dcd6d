"""Dating the scenes that no product dates, and telling a mosaic from a time series."""

import datetime as dt
import logging
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import shapely

from ebia_dl.errors import InputError, some_of
from ebia_dl.imagery.dates import (
    AmbiguousDateError,
    ParsedDate,
    date_in_name,
    find_date,
    without_years,
    years_in_name,
)
from ebia_dl.imagery.scene import Scene
from ebia_dl.io.listing import File
from ebia_dl.io.rasters.header import RasterHeader

log = logging.getLogger(__name__)

UNDATED = dt.date.min
SAME_GROUND = 0.5  # of the smaller file; neighbouring tiles overlap by less
_SPAN_OF_DAYS = re.compile(r"\d{4}[-_.]?01[-_.]?01")
_SENSOR = re.compile(r"(?<![a-z])(?:(?:landsat[-_ ]?|l[cteo]?)0?\d|e?tm|oli)(?![a-z\d])", re.IGNORECASE)
_SCENE_ID = re.compile(r"\d{8}T\d{6}|L[CTEO]0\d_\w*?\d{6}_\d{8}", re.IGNORECASE)


@dataclass(frozen=True)
class UndatedScene:
    """A scene that still needs its date, with what may give it."""

    scene: Scene
    file: File
    header: RasterHeader
    label: str = ""  # what its bands' descriptions hold besides their names
    is_one_of_many: bool = False  # in its file

    def own_date(self) -> ParsedDate | None:
        if self.is_one_of_many:  # whose name can date only one of them
            return find_date(self.label)
        name, folders = self.file.name, self.file.parts[:-1]
        found = find_date(self.label, name, folders[-1])
        if found is None or found.precision != "day":  # folders may be nested as 2020/06/01 or 2020/153
            nested = re.search(r"(?:^|/)(\d{4}/(?:\d\d?/\d\d?|\d{3}))$", "/".join(folders[-3:]))
            if nested and (day := date_in_name(nested[1].replace("/", "-"))):
                return ParsedDate(day)
        return found


def date_scenes(
    images: Sequence[UndatedScene], stated: dt.date | None, year: int, *, may_lack_date: bool = False
) -> list[Scene]:
    """The scenes with their dates. `stated` is the user's. With `may_lack_date`, undated ones get `year`."""
    if not images:
        return []
    crs = images[0].header.crs
    footprints = [shapely.box(*image.header.bounds_in(crs)) for image in images]
    if stated is None:
        dates = [_require_date(image, year if may_lack_date else None) for image in images]
        dates = _check_years(images, dates, year)
        scenes = [_with_date(image, date) for image, date in zip(images, dates, strict=True)]
    else:
        own = [_date_if_unambiguous(image) for image in images]
        # One date cannot be that of several pictures of the same ground, whose names say otherwise.
        if len(set(own) - {None}) > 1 and max(_mosaic_numbers(footprints)) > 0:
            log.warning(
                "'date' is %s, but %s and others show the same ground on their own dates, which were used.",
                stated,
                images[0].scene.name,
            )
            scenes = [_with_date(i, date or ParsedDate(stated)) for i, date in zip(images, own, strict=True)]
        else:
            scenes = [replace(image.scene, date=stated) for image in images]
    return _split_overlapping(scenes, images, footprints)


def _check_years(images: Sequence[UndatedScene], dates: Sequence[ParsedDate], year: int) -> list[ParsedDate]:
    """Settle the names that hold several years, and warn of those that may hold more than their year."""
    names = {
        n: images[n].label or images[n].file.name for n, date in enumerate(dates) if date.precision == "year"
    }
    years = {number: years_in_name(name) for number, name in names.items()}
    # A year that all of several files share, such as that of a version, dates none of them.
    shared = set.intersection(*map(set, years.values())) if len({*map(tuple, years.values())}) > 1 else set()
    settled, doubtful = list(dates), []
    for number, found in years.items():
        if len(found) > 1 and not _SPAN_OF_DAYS.search(names[number]):
            own = [each for each in found if each not in shared] or sorted(shared)
            is_span = re.search(rf"{own[0]}(?:[-_ ]|[-_ ]?to[-_ ]?){own[-1]}", names[number])
            chosen = year if year in own or (is_span and own[0] < year < own[-1]) else own[0]
            settled[number] = ParsedDate(dt.date(chosen, 7, 1), "year")
            doubtful.append(f"{names[number]} as {chosen}")
    if doubtful:
        log.warning(
            "Names that hold two years were read so: %s. Rename them if that is wrong.", some_of(doubtful)
        )
    # Yearly composites are named alike in every year. Other names may hold a month or a day in any language.
    patterns = {number: _SENSOR.sub("", without_years(name)).casefold() for number, name in names.items()}
    usual = {patterns[number] for number in names if settled[number].date.year == year}
    unlike = [
        name
        for number, name in names.items()
        if abs(settled[number].date.year - year) == 1 and patterns[number] not in usual
    ]
    if unlike:
        log.warning(
            "Only the year was read of the dates of %s, so they do not count as within the margin of %d. "
            "If they are single dates, name them as in 2014-04-19.",
            some_of(unlike),
            year,
        )
    return settled


def _date_if_unambiguous(image: UndatedScene) -> ParsedDate | None:
    try:
        return image.own_date()
    except AmbiguousDateError:
        return None


def _require_date(image: UndatedScene, year: int | None) -> ParsedDate:
    found = image.own_date()
    if year is not None:
        # A year among other words in a folder's name, as in thesis_2024, says little of the files in it.
        is_named = (
            find_date(image.label, image.file.name, image.scene.name) or image.file.parts[-2].isdecimal()
        )
        if found is None or (found.precision != "day" and not is_named):
            return ParsedDate(dt.date(year, 7, 1), "year")
    if found:
        return found
    if image.is_one_of_many:
        raise InputError(
            f"{image.file.path} holds several images, and its bands' names hold no dates. Put the dates in "
            "them, as toBands() does with image ids; or, if all are of the year to map, give one 'date'."
        )
    raise InputError(f"{image.file.path} has no date in its name. Give it as 'date: YYYY-MM-DD'.")


def _with_date(image: UndatedScene, found: ParsedDate) -> Scene:
    scene = replace(image.scene, date=found.date)
    if found.precision == "day":
        return scene
    scene = replace(scene, annual=found.precision == "year")
    return scene.with_assumption(f"only the {found.precision} is known, so its middle is the date")


def _split_overlapping(
    scenes: list[Scene], images: Sequence[UndatedScene], footprints: Sequence[shapely.Polygon]
) -> list[Scene]:
    """Scenes of one date make a mosaic, in which only the first counts; so part those that would be lost."""
    mosaics = defaultdict(list)
    for index, (scene, image) in enumerate(zip(scenes, images, strict=True)):
        named = _SCENE_ID.search(image.label if image.is_one_of_many else image.label + image.file.name)
        if not named or date_in_name(named[0]) != scene.date:  # parts of one overpass are alike
            mosaics[scene.date, scene.overpass].append(index)
    overlapping = []
    for members in mosaics.values():
        for index, level in zip(members, _mosaic_numbers([footprints[i] for i in members]), strict=True):
            if level:
                scenes[index] = replace(scenes[index], overpass=f"{scenes[index].overpass} ({level + 1})")
                overlapping.append(scenes[index])
    if overlapping:
        log.warning(
            "%s shows the same ground as another scene of %s (%d in all). Each counts as an observation; "
            "put their dates in their names, or remove copies.",
            overlapping[0].name,
            overlapping[0].date,
            len(overlapping),
        )
    return scenes


def _mosaic_numbers(footprints: Sequence[shapely.Polygon]) -> list[int]:
    """For each footprint, the first mosaic in which its ground is still free."""
    boxes, tree = np.array(footprints), shapely.STRtree(footprints)
    levels: list[int] = []
    for index, box in enumerate(footprints):
        earlier = tree.query(box)
        earlier = earlier[earlier < index]
        shared = shapely.area(shapely.intersection(box, boxes[earlier]))
        under = earlier[shared > SAME_GROUND * np.minimum(box.area, shapely.area(boxes[earlier]))]
        levels.append(min(set(range(len(under) + 1)) - {levels[other] for other in under}))
    return levels
