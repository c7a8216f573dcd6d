"""Dates in the names of files, folders and bands, as people write them."""

import datetime as dt
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from typing import Literal, NamedTuple

from ebia_dl.errors import InputError
from ebia_dl.imagery.month_names import MONTHS, ROMAN_MONTHS, SHORT_MONTHS

_NAMES, _ANY_NAMES = "|".join(MONTHS), "|".join(MONTHS | SHORT_MONTHS)
_YEAR = r"(?P<year>19[7-9]\d|20\d\d)"
_MONTH_NAME = rf"(?<![a-z])(?P<month>{_NAMES})(?![a-z])"
_GAP = r"[-_., ]{0,2}"
_OF = rf"{_GAP}(?:del?[-_ ]?)?"  # 19 de abril de 2014
# Names of datums and grids, codes and sizes, which hold what looks like a year.
_NO_YEAR = re.compile(
    r"(?<![a-z])(?:(?:cgcs|sirgas|etrf|jgd|nzgd|nztm|natura)[-_ ]?2000|vn-?2000|(?:xi_?an|grs)[-_ ]?1980"
    r"|(?:wgs|nad|etrs)[-_ ]?198\d|(?:gda|mga|itrf|jgd|rdn|posgar|kgd)-?(?:199|20[0-2])\d)(?!\d|-\d\d-)"
    r"|epsg[-_ :]?\d{4,5}(?!\d)|(?<!\d)\d{4}k?m(?![a-z\d])",
    re.IGNORECASE,
)


def _compile(*patterns: str) -> list[re.Pattern[str]]:
    return [re.compile(rf"(?<!\d){pattern}(?!\d)", re.IGNORECASE) for pattern in patterns]


# The surest spelling comes first.
_DAYS = _compile(
    rf"{_YEAR}(?P<gap>[-_./]?)(?P<month>\d\d)(?P=gap)(?P<day>\d\d)",
    rf"{_YEAR}(?P<gap>[-_./ ])(?P<month>\d\d?)(?P=gap)(?P<day>\d\d?)",
    rf"L[CTEOM]\d{{7}}{_YEAR}(?P<day_of_year>\d{{3}})[A-Z]{{3}}\d\d",
    rf"{_YEAR}{_GAP}{_MONTH_NAME}{_GAP}(?P<day>\d\d?)",
    rf"{_YEAR}(?P<gap>[-_. ]?)(?P<month>{_ANY_NAMES})(?P=gap)(?P<day>\d\d)(?![a-z])",
    rf"(?<![a-z])(?P<day>\d\d?)(?:st|nd|rd|th|er)?{_OF}(?P<month>{_ANY_NAMES}){_OF}{_YEAR}",
    rf"{_YEAR}{_GAP}[年년]{_GAP}(?P<month>\d\d?){_GAP}[月월]{_GAP}(?P<day>\d\d?)",
    rf"(?<![a-z])(?P<day>\d\d?)\.(?P<month>{'|'.join(ROMAN_MONTHS)})\.{_YEAR}",
    rf"{_MONTH_NAME}{_GAP}(?P<day>\d\d?)(?:st|nd|rd|th)?[-_., ]{{1,2}}{_YEAR}",
    rf"(?<![a-z])(?P<day>\d\d?)\.(?P<month>\d\d?)\.{_YEAR}",
    rf"{_YEAR}{_GAP}(?:doy|day|d){_GAP}(?P<day_of_year>\d{{1,3}})",
    rf"doy{_GAP}(?P<day_of_year>\d{{1,3}})[-_. ]{_YEAR}",
    rf"{_YEAR}[-_.]?(?P<day_of_year>\d{{3}})(?!(?:k?m|ha|ac|px)(?![a-z]))",  # 2020_100m gives a size
    # With the time of day; but after c or v, that is when the file was made.
    rf"(?<![cv]){_YEAR}(?P<month>\d\d)(?P<day>\d\d)\d{{4}}(?:\d\d)?",
)
_YEAR_LAST = _compile(
    rf"(?<![a-z])(?P<first>\d\d?)(?P<gap>[-_/ ])(?P<second>\d\d?)(?P=gap){_YEAR}",
    rf"(?P<first>\d\d)(?P<second>\d\d){_YEAR}",
)
_MONTHS_ALONE = _compile(
    rf"{_YEAR}{_GAP}{_MONTH_NAME}",
    rf"{_MONTH_NAME}{_OF}{_YEAR}",
    rf"{_YEAR}{_GAP}[年년]{_GAP}(?P<month>\d\d?){_GAP}[月월]",
    rf"{_YEAR}[-_.]?(?P<month>\d\d)(?![a-z])",
)
_DAY = r"(?:19|20)\d\d[-_.]?\d\d[-_.]?\d\d"
# After a path and row, Landsat's names give the days of acquisition and of processing.
_SPAN = re.compile(
    rf"(?<!\d)(?<!\d{{6}}_)({_DAY})(?:[-_ ]{{1,3}}|[-_ ]?to[-_ ]?)({_DAY})(?!\d)", re.IGNORECASE
)
_YEAR_ALONE = re.compile(rf"(?<!\d){_YEAR}(?:\d{{4}})?(?!\d)")


class ParsedDate(NamedTuple):
    """A day, or the middle of the month, year or other period that a name gives."""

    date: dt.date
    precision: Literal["day", "month", "year", "period"] = "day"


class AmbiguousDateError(InputError):
    """A name's day and month could be exchanged."""


def date_in_name(name: str) -> dt.date | None:
    """The day that a name gives."""
    name = _plain(name)
    if day := next(_dates(name, _DAYS), None):
        return day
    for match in (match for pattern in _YEAR_LAST for match in pattern.finditer(name)):
        readings = set()
        for month, number in (match.group("first", "second"), match.group("second", "first")):
            with suppress(ValueError):
                readings.add(dt.date(int(match["year"]), int(month), int(number)))
        if len(readings) > 1:
            raise AmbiguousDateError(
                f"'{match[0]}' in {name} can be read as two dates. Write the year first, or give 'date'."
            )
        if readings:
            return readings.pop()
    return None


def years_in_name(name: str) -> list[int]:
    return list(dict.fromkeys(int(match["year"]) for match in _YEAR_ALONE.finditer(_plain(name))))


def year_in_name(name: str) -> int | None:
    return next(iter(years_in_name(name)), None)


def without_years(name: str) -> str:
    return _YEAR_ALONE.sub("", _plain(name))


def _plain(name: str) -> str:
    """With Latin digits, no accents, and nothing that only looks like a year."""
    if not name.isascii():
        name = unicodedata.normalize(
            "NFC", re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name))
        )
        name = re.sub(r"\d", lambda digit: str(int(digit[0])), name).replace("\u0131", "i")
    return _NO_YEAR.sub("#", name)


def find_date(*names: str) -> ParsedDate | None:
    """The most exact date in any of the names; of equally exact ones, the first."""
    for name in names:
        if span := _middle_of_period(name):
            return span
        if day := date_in_name(name):
            return ParsedDate(day)
    if month := next((date for name in names for date in _dates(_plain(name), _MONTHS_ALONE)), None):
        return ParsedDate(month, "month")
    if year := next(filter(None, map(year_in_name, names)), None):
        return ParsedDate(dt.date(year, 7, 1), "year")
    return None


def _middle_of_period(name: str) -> ParsedDate | None:
    """The middle of a composite's whole months, as in 2020-01-01_2020-12-31. The end may be the day after."""
    if not (match := _SPAN.search(name)):
        return None
    first, last = map(date_in_name, match.groups())
    if not first or not last or first.day != 1:
        return None
    end = last if last.day == 1 else last + dt.timedelta(1)
    if end.day != 1 or not 0 < (end - first).days <= 3 * 366:
        return None
    if (first.month, end.month, end.year) == (1, 1, first.year + 1):
        return ParsedDate(dt.date(first.year, 7, 1), "year")
    return ParsedDate(first + (end - first) / 2, "period")


def _dates(name: str, patterns: list[re.Pattern[str]]) -> Iterator[dt.date]:
    for parts in (match.groupdict() for pattern in patterns for match in pattern.finditer(name)):
        year = int(parts["year"])
        if "day_of_year" in parts:
            date = dt.date(year, 1, 1) + dt.timedelta(int(parts["day_of_year"]) - 1)
            if date.year == year:
                yield date
            continue
        month = parts["month"].lower()
        number = int(month) if month.isdecimal() else (ROMAN_MONTHS | SHORT_MONTHS | MONTHS)[month]
        with suppress(ValueError):
            yield dt.date(year, number, int(parts.get("day", 15)))
