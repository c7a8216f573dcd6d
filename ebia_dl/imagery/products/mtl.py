"""Landsat's MTL metadata, in its three encodings."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

from ebia_dl.support.errors import InputError
from ebia_dl.support.text import decode, parse_number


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
        scaling = self._scaling(band, "LEVEL1_RADIOMETRIC_RESCALING", "RADIOMETRIC_RESCALING")
        if scaling is None or (elevation := self.sun_elevation) is None or elevation <= 0:
            return None
        sine = math.sin(math.radians(elevation))
        return scaling[0] / sine, scaling[1] / sine

    @property
    def sun_elevation(self) -> float | None:
        return self.number("SUN_ELEVATION", "IMAGE_ATTRIBUTES")

    def _scaling(self, band: int, *groups: str) -> tuple[float, float] | None:
        scale, offset = (self.number(f"REFLECTANCE_{term}_BAND_{band}", *groups) for term in ("MULT", "ADD"))
        return None if scale is None or offset is None else (scale, offset)


def parse_mtl(raw: bytes, name: str) -> Metadata:
    text = decode(raw, name).strip("\0 \t\n")
    try:
        if text.startswith("<"):
            groups = ElementTree.fromstring(text).iter()
            values = {(group.tag, key.tag): key.text or "" for group in groups for key in group}
        else:
            values = dict(_from_json(json.loads(text), "") if text.startswith("{") else _from_text(text))
        if not any(group == "IMAGE_ATTRIBUTES" for group, _ in values):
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
