"""Landsat's MTL metadata, in its three encodings."""

import datetime as dt
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

from ebia_dl.errors import InputError
from ebia_dl.text.encodings import decode
from ebia_dl.text.parsing import parse_number

# Where there are two spellings, the second is that of files from before 2012.
_SCENE_GROUPS = ("IMAGE_ATTRIBUTES", "PRODUCT_PARAMETERS")
_RANGES = (
    ("RADIANCE_MAXIMUM_BAND_", "RADIANCE_MINIMUM_BAND_", "QUANTIZE_CAL_MAX_BAND_", "QUANTIZE_CAL_MIN_BAND_"),
    ("LMAX_BAND", "LMIN_BAND", "QCALMAX_BAND", "QCALMIN_BAND"),
)
_RANGE_GROUPS = (
    "LEVEL1_MIN_MAX_RADIANCE",
    "LEVEL1_MIN_MAX_PIXEL_VALUE",
    "MIN_MAX_RADIANCE",
    "MIN_MAX_PIXEL_VALUE",
)
_LEVEL1_GROUPS = ("LEVEL1_RADIOMETRIC_RESCALING", "RADIOMETRIC_RESCALING")


@dataclass(frozen=True)
class Metadata:
    """Values by group and key. Keys repeat between groups, with other values."""

    name: str
    values: dict[tuple[str, str], str]

    def number(self, key: str, *groups: str) -> float | None:
        text = next((self.values[group, key] for group in groups if (group, key) in self.values), None)
        try:
            return None if text is None else parse_number(text, decimal_comma=True)
        except ValueError as error:
            raise InputError(f"{self.name}, {key}: {error}. Download the file again.") from None

    @property
    def cloud(self) -> float | None:
        cover = self.number("CLOUD_COVER", "IMAGE_ATTRIBUTES")
        return None if cover is None or cover < 0 else cover

    def surface_scaling(self, band: int) -> tuple[float, float] | None:
        return self._scaling(band, "LEVEL2_SURFACE_REFLECTANCE_PARAMETERS")

    def top_of_atmosphere_scaling(self, band: int) -> tuple[float, float] | None:
        """Scale and offset, corrected for the sun's elevation."""
        scaling = self._scaling(band, *_LEVEL1_GROUPS)
        if scaling is None or (elevation := self.sun_elevation) is None or elevation <= 0:
            return None
        sine = math.sin(math.radians(elevation))
        return scaling[0] / sine, scaling[1] / sine

    def scaling_from_radiance(self, band: int, irradiance: float, day: dt.date) -> tuple[float, float] | None:
        """Scale and offset to top-of-atmosphere reflectance, where only those to radiance are given."""
        radiance, elevation = self._radiance_scaling(band), self.sun_elevation
        if radiance is None or elevation is None or elevation <= 0:
            return None
        distance = self.number("EARTH_SUN_DISTANCE", "IMAGE_ATTRIBUTES")
        if distance is None:  # in astronomical units; the Earth is nearest on 4 January
            distance = 1 - 0.01672 * math.cos(2 * math.pi * (day.timetuple().tm_yday - 4) / 365.256)
        factor = math.pi * distance**2 / (irradiance * math.sin(math.radians(elevation)))
        return radiance[0] * factor, radiance[1] * factor

    def _radiance_scaling(self, band: int) -> tuple[float, float] | None:
        # The ranges come first: older files round the factors to three decimals.
        for keys in _RANGES:
            high, low, most, least = (self.number(f"{key}{band}", *_RANGE_GROUPS) for key in keys)
            if high is not None and low is not None and most and least is not None and most > least:
                gain = (high - low) / (most - least)
                return gain, low - gain * least
        return self._scaling(band, *_LEVEL1_GROUPS, quantity="RADIANCE")

    @property
    def sun_elevation(self) -> float | None:
        return self.number("SUN_ELEVATION", *_SCENE_GROUPS)

    def _scaling(self, band: int, *groups: str, quantity: str = "REFLECTANCE") -> tuple[float, float] | None:
        scale, offset = (self.number(f"{quantity}_{term}_BAND_{band}", *groups) for term in ("MULT", "ADD"))
        return None if scale is None or offset is None else (scale, offset)


def parse_mtl(raw: bytes, name: str) -> Metadata:
    text = decode(raw, name).strip("\0 \t\n")
    try:
        if text.startswith("<"):
            groups = ElementTree.fromstring(text).iter()
            values = {(group.tag, key.tag): key.text or "" for group in groups for key in group}
        else:
            values = dict(_from_json(json.loads(text), "") if text.startswith("{") else _from_text(text))
        if not any(group in _SCENE_GROUPS for group, _ in values):
            raise ValueError("no IMAGE_ATTRIBUTES")
    except (ValueError, ElementTree.ParseError) as error:
        raise InputError(f"{name} is truncated or not an MTL file ({error}). Download it again.") from None
    return Metadata(name, values)


def _from_json(node: dict[str, Any], group: str) -> Iterator[tuple[tuple[str, str], str]]:
    for key, value in node.items():
        yield from _from_json(value, key) if isinstance(value, dict) else [((group, key), str(value))]


def _from_text(text: str) -> Iterator[tuple[tuple[str, str], str]]:
    groups: list[str] = []
    for line in text.upper().splitlines():
        key, _, value = (part.strip().strip('"') for part in line.partition("="))
        if key == "GROUP":
            groups.append(value)
        elif key == "END_GROUP":
            groups = groups[:-1]
        elif groups:
            yield (groups[-1], key), value
    if groups:
        raise ValueError(f"the group {groups[-1]} does not end")
