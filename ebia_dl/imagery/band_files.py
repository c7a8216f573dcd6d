"""Bands that are files of their own: finding them by pattern, and pairing those of one scene."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatch
from functools import cached_property
from pathlib import PureWindowsPath

from ebia_dl.errors import InputError
from ebia_dl.imagery.dates import AmbiguousDateError, ParsedDate, find_date
from ebia_dl.io.listing import File
from ebia_dl.io.rasters.header import RasterHeader, read_header


@dataclass(frozen=True)
class BandFile:
    """A file, as a pattern sees it."""

    file: File
    folder: tuple[str, ...]  # the folder above the pattern
    wildcards: tuple[str, ...]  # what its stars stand for

    @cached_property
    def header(self) -> RasterHeader:
        return read_header(self.file.path)

    @cached_property
    def date(self) -> ParsedDate | None:
        with suppress(AmbiguousDateError):
            return find_date(self.file.name, self.file.parts[-2])
        return None


def match_files(files: Sequence[File], pattern: str) -> list[BandFile]:
    """The files whose paths end as `pattern` does, in any case."""
    steps = [step.strip("\\/") for step in PureWindowsPath(pattern.lower()).parts]
    wanted = "/".join(steps)
    anywhere = "(?:.*?/)??" if "**" in steps else ""
    stars = re.compile(anywhere + "(.*)".join(map(re.escape, re.split(r"\*\*/|\*", wanted))))
    found = []
    for file in files:
        depth = len(file.parts) if "**" in steps else len(steps)
        tail = "/".join(part.strip("\\/") for part in file.parts[-depth:]).lower()
        if (starred := stars.fullmatch(tail)) or fnmatch(tail, wanted):
            found.append(BandFile(file, file.parts[:-depth], starred.groups() if starred else ()))
    return found


def pair_band_files(
    leaders: Sequence[BandFile], others: Mapping[str, Sequence[BandFile]], patterns: Mapping[str, str]
) -> list[dict[str, BandFile]]:
    """For each of `leaders`, the file of each other role that belongs to the same scene."""
    scenes: list[dict[str, BandFile]] = [{} for _ in leaders]
    leaders_in = Counter(leader.folder for leader in leaders)
    for role, candidates in others.items():
        by_folder = defaultdict(list)
        for candidate in candidates:
            by_folder[candidate.folder].append(candidate)
        for leader, scene in zip(leaders, scenes, strict=True):
            beside = by_folder[leader.folder]
            is_only_pair = len(beside) == leaders_in[leader.folder] == 1 and not _differ_in_day(
                leader, beside[0]
            )
            found = beside if is_only_pair else _partners(leader, beside, candidates)
            if len(found) != 1:
                raise InputError(
                    f"bands: {len(found)} files that match '{patterns[role]}' go with {leader.file.path}. "
                    "Each scene needs one file for each band, in a folder of its own or named by its date."
                )
            scene[role] = found[0]
        if unpaired := {each.file.path for each in candidates} - {scene[role].file.path for scene in scenes}:
            raise InputError(
                f"bands: {min(unpaired)} matches '{patterns[role]}', but its scene lacks other bands. "
                "Add them, or remove the file."
            )
    return scenes


def _differ_in_day(first: BandFile, second: BandFile) -> bool:
    days = {each.date for each in (first, second) if each.date and each.date.precision == "day"}
    return len(days) > 1


def _partners(leader: BandFile, beside: Sequence[BandFile], everywhere: Sequence[BandFile]) -> list[BandFile]:
    if leader.wildcards and (alike := [each for each in beside if each.wildcards == leader.wildcards]):
        return alike
    stem = leader.file.name.rpartition(".")[0].lower()
    named_after = [each for each in beside if re.match(rf"{re.escape(stem)}[-_. ]", each.file.name.lower())]
    if named_after or leader.date is None:
        return named_after
    same_day = [each for each in beside or everywhere if each.date == leader.date]
    on_it = [each for each in same_day if each.header.meets(leader.header.bounds, leader.header.crs)]
    return [each for each in on_it if each.header.bounds == leader.header.bounds] or on_it
