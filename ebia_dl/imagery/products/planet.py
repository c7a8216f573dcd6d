"""PlanetScope surface reflectance, of four or eight bands, with its UDM2 mask."""

import re
from collections.abc import Sequence
from dataclasses import replace

from ebia_dl.imagery.scene import ROLES, Band, Scene, parse_day
from ebia_dl.io.listing import File
from ebia_dl.io.rasters.header import read_header

_NAME = re.compile(r"((\d{8})_\d{6}_(?:\d\d?_)?([0-9A-Z]{4}))_3B_(ANALYTICMS|UDM2)(\w*)\.TIFF?$")
_NUMBERS = {4: (1, 2, 3, 4), 8: (2, 4, 6, 8)}
_SCALING = Band("", scale=0.0001, nodata=0)


def recognises(file: File) -> bool:
    return bool(_NAME.search(file.name.upper()))


def find(files: Sequence[File]) -> list[Scene]:
    named = [(match, file) for file in files if (match := _NAME.search(file.name.upper()))]
    masks = {_image_of(match): file for match, file in named if match[4] == "UDM2"}
    scenes = []
    for match, file in named:
        if match[4] == "UDM2" or "_UDM" in match[5]:
            continue
        scene = Scene(match[1], parse_day(match[2], file.name), f"PlanetScope {match[3]}")
        count = len(read_header(file.path).descriptions)
        if "_SR" not in match[5]:
            scene = replace(scene, unusable="radiance, not reflectance; order the AnalyticMS_SR asset")
        elif count not in _NUMBERS:
            scene = replace(scene, broken=f"{file.path} has {count} bands, not 4 or 8. Name them in 'bands'.")
        else:
            bands = {
                role: Band.of(file, n, _SCALING) for role, n in zip(ROLES[:4], _NUMBERS[count], strict=True)
            }
            quality = {"udm2": Band.of(masks[image])} if (image := _image_of(match)) in masks else {}
            scene = replace(scene, bands=bands, quality=quality)
        scenes.append(scene)
    return scenes


def _image_of(match: re.Match[str]) -> str:
    """With any prefix, by which clips of one image differ."""
    return match.string[: match.end(1)]
