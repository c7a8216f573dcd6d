"""Which Landsat an export is of. TM and OLI number their bands differently, so much depends on it."""

import datetime as dt
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import NamedTuple

from ebia_dl.imagery.dates import AmbiguousDateError, find_date

TM, OLI = 7, 8  # satellites that stand for their sensors
FIRST_OLI = dt.date(2013, 1, 1)
_SATELLITE = re.compile(r"(?:LANDSAT[-_ ]?|(?<![A-Z])L[CTEOS]?)0?([45789])(?![\dA-Z])")
_INSTRUMENT = re.compile(r"(?<![A-Z])(E?TM|OLI)(?![A-Z])")


class Sensor(NamedTuple):
    satellite: int
    reason: str
    doubt: str | None = None


def named_sensors(name: str) -> set[int]:
    name = name.upper()
    numbered = {OLI if int(number) >= OLI else TM for number in _SATELLITE.findall(name)}
    return numbered | {OLI if each == "OLI" else TM for each in _INSTRUMENT.findall(name)}


def sensor_of(numbers: Collection[int], has_thermal_6: bool, names: Sequence[str]) -> Sensor:
    """By the bands' `numbers` if they fit one sensor alone; else by the first of `names` that tells.

    `has_thermal_6` says that a band 6 may be TM's thermal one, as it is at the top of the atmosphere.
    """
    by_bands = None
    if {9, 10, 11} & set(numbers) or (6 in numbers and not (has_thermal_6 and 1 in numbers)):
        by_bands = OLI
    elif {1, 5, 7} <= set(numbers) and 6 not in numbers:
        by_bands = TM
    named = next((found for name in names if (found := named_sensors(name))), set())
    if by_bands:
        differs = named and by_bands not in named
        return Sensor(by_bands, "by its bands' names", "its name gives another sensor" if differs else None)
    if len(named) == 1:
        return Sensor(named.pop(), "by its name")
    with suppress(AmbiguousDateError):
        if (dated := find_date(*names)) and dated.date < FIRST_OLI:
            return Sensor(TM, "by its date")
    usual = OLI if 1 not in numbers or 6 in numbers else TM
    return Sensor(usual, "by its first band", "its bands would fit either sensor")
