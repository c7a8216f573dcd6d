"""Harmonized Landsat and Sentinel-2, version 2."""

import re
from collections import defaultdict
from collections.abc import Sequence

from ebia_dl.imagery.products.copies import ENDING, Member, mark_of, split_copies
from ebia_dl.imagery.scene import ROLES, Band, Scene, missing_bands_message, parse_day
from ebia_dl.io.listing import File

LAYERS = {
    "L30": dict(zip(ROLES, ("B02", "B03", "B04", "B05", "B06", "B07"), strict=True)),
    "S30": dict(zip(ROLES, ("B02", "B03", "B04", "B8A", "B11", "B12"), strict=True)),
}
SCALING = Band("", scale=0.0001, nodata=-9999, saturated=12000)

_NAME = re.compile(rf"(HLS\.([LS]30)\.T\w{{5}}\.(\d{{7}})T\d{{6}}\.V2\.\d)\.([A-Z0-9]+){ENDING}")
_CLOUD = re.compile(rb"CLOUD_COVERAGE</Name>\s*<Values>\s*<Value>(\d+(?:\.\d+)?)<")


def recognises(file: File) -> bool:
    return bool(_NAME.search(file.name.upper()))


def find(files: Sequence[File]) -> list[Scene]:
    granules: dict[tuple[str, str, str], list[Member]] = defaultdict(list)
    for file in files:
        if (match := _NAME.search(file.name.upper())) and (match[4] == "CMR" or file.is_raster):
            granules[match[1], match[2], match[3]].append(
                Member(match[4], mark_of(match.string[: match.start()], match["suffix"]), file)
            )
    copies = [(*granule, layers) for granule, found in granules.items() for layers in split_copies(found)]
    scenes = []
    for name, kind, day, layers in copies:
        wanted = LAYERS[kind]
        bands = {
            role: Band.of(layers[layer], like=SCALING) for role, layer in wanted.items() if layer in layers
        }
        quality = {"fmask": Band.of(layers["FMASK"])} if "FMASK" in layers else {}
        stated = _CLOUD.search(layers["CMR"].read_bytes()) if "CMR" in layers else None
        cloud = float(stated[1]) if stated else None
        broken = missing_bands_message(name, wanted, bands)
        scenes.append(Scene(name, parse_day(day, name), f"HLS {kind}", bands, quality, cloud, broken=broken))
    return scenes
