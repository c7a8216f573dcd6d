"""FORCE's Level-2 cubes of Landsat and Sentinel-2: a folder a tile, and in it a file a date."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from ebia_dl.imagery.products.copies import ENDING, Member, mark_of, split_copies
from ebia_dl.imagery.scene import ROLES, Band, Scene, parse_day
from ebia_dl.io.listing import File

_NAME = re.compile(
    rf"(?P<day>\d{{8}})_LEVEL2_(?P<sensor>LND0\d|SEN2[A-D])_(?P<layer>BOA|TOA|QAI|AOD|DST|HOT|VZN|WVP|OVV){ENDING}"
)
_NUMBERS = {"LND": (1, 2, 3, 4, 5, 6), "SEN": (1, 2, 3, 8, 9, 10)}
_SCALING = Band("", scale=0.0001, nodata=-9999)


def recognises(file: File) -> bool:
    return bool(_NAME.search(file.name.upper()))


def find(files: Sequence[File]) -> list[Scene]:
    tiles = defaultdict(list)
    for file in files:
        if (match := _NAME.search(file.name.upper())) and file.is_raster:
            member = Member(match["layer"], mark_of(match.string[: match.start()], match["suffix"]), file)
            tiles[member.folder, match["day"], match["sensor"]].append(member)
    scenes = []
    for (folder, day, sensor), members in tiles.items():
        for layers in split_copies(members):
            name = f"{folder[-1]}/{day}_LEVEL2_{sensor}"
            scene = Scene(name, parse_day(day, name), f"FORCE {sensor}", before_oli=sensor < "LND08")
            if (stack := layers.get("BOA") or layers.get("TOA")) is None:
                scenes.append(
                    replace(scene, broken=f"{name} lacks its BOA file. Add it, or remove the rest.")
                )
                continue
            numbers = zip(ROLES, _NUMBERS[sensor[:3]], strict=True)
            bands = {role: Band.of(stack, number, _SCALING) for role, number in numbers}
            quality = {"qai": Band.of(layers["QAI"])} if "QAI" in layers else {}
            scenes.append(replace(scene, bands=bands, quality=quality, level1="BOA" not in layers))
    return scenes
