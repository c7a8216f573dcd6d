"""Earth Engine exports of Landsat Collection 2 and Sentinel-2: one scene a file, or `toBands` stacks."""

import datetime as dt
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ebia_dl.geo.listing import File
from ebia_dl.geo.sampling import read_header
from ebia_dl.imagery.products import landsat, sentinel2
from ebia_dl.imagery.products.plain import date_in_name
from ebia_dl.imagery.scene import Band, Scene, lacking
from ebia_dl.support.errors import InputError

_DESCRIPTION = re.compile(r"(?:(.*?)_)??(SR_B\d|QA_PIXEL|QA_RADSAT|(?<!ST_)B\d[\dA]?|SCL)")
_LANDSAT = re.compile(r"L[CTEO]0(\d)_(?:L2S[PR]_)?(\d{3})\d{3}_\d{8}")


def find(files: Sequence[File], date: dt.date | None = None) -> dict[File, list[Scene]]:
    """The scenes in each file whose band descriptions are Earth Engine's."""
    found = defaultdict(list)
    for file in files:
        images: dict[str, dict[str, int]] = defaultdict(dict)
        for index, description in enumerate(read_header(file.path).descriptions, 1):
            if match := _DESCRIPTION.fullmatch((description or "").upper()):
                images[match[1] or ""][match[2]] = index
        for image, layers in images.items():
            is_landsat = any(layer.startswith("SR_") for layer in layers)
            if is_landsat or layers.keys() & {"B8A", "B12", "SCL"}:
                day = date_in_name(image) or (None if len(images) > 1 else date or date_in_name(file.name))
                if day is None:
                    raise InputError(
                        f"{file.path}: neither its name nor its bands' names hold a date. "
                        "Give 'imagery.date', or export with the image ids, which toBands() keeps."
                    )
                name = f"{file.name}: {image}" if image else file.name
                found[file].append((_landsat if is_landsat else _sentinel2)(name, day, file, layers))
    return found


def _landsat(name: str, day: dt.date, file: File, layers: Mapping[str, int]) -> Scene:
    named = [*_LANDSAT.finditer(name.upper())]
    satellite = int(named[-1][1]) if named else 8 if "SR_B6" in layers else 7  # only OLI has an SR_B6
    wanted = {role: f"SR_B{number}" for role, number in landsat.band_numbers(satellite).items()}
    rules = landsat.quality_layers(satellite)
    scene = _scene(name, day, file, layers, wanted, landsat.COLLECTION_2, rules)
    overpass = landsat.overpass(satellite, named[-1][2]) if named else "Landsat"
    return replace(scene, overpass=overpass, before_oli=satellite < 8)


def _sentinel2(name: str, day: dt.date, file: File, layers: Mapping[str, int]) -> Scene:
    wanted = {role: layer.replace("B0", "B") for role, layer in sentinel2.LAYERS.items()}
    wanted |= {} if "B8A" in layers else {"nir": "B8"}
    scene = _scene(name, day, file, layers, wanted, sentinel2.UNSHIFTED, {"SCL": "scl"})
    return replace(scene, level1="B10" in layers, offset_in_doubt=True)  # Level-2A has no cirrus band


def _scene(
    name: str,
    day: dt.date,
    file: File,
    layers: Mapping[str, int],
    wanted: Mapping[str, str],
    scaling: Band,
    rules: Mapping[str, str],
) -> Scene:
    bands = {role: Band.of(file, layers[layer], scaling) for role, layer in wanted.items() if layer in layers}
    quality = {rule: Band.of(file, layers[layer]) for layer, rule in rules.items() if layer in layers}
    return Scene(
        name, day, "Sentinel-2", bands, quality, maybe_scaled=True, broken=lacking(name, wanted, bands)
    )
