"""Exports of Landsat Collection 2 and Sentinel-2 with the bands' names of Earth Engine, openEO or STAC."""

import datetime as dt
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ebia_dl.imagery.multidate_files import split_by_name
from ebia_dl.imagery.products import landsat, sentinel2
from ebia_dl.imagery.products.landsat_sensor import named_sensors, sensor_of
from ebia_dl.imagery.scene import ROLES, Band, Scene, missing_bands_message
from ebia_dl.imagery.scene_dating import UNDATED, UndatedScene, date_scenes
from ebia_dl.imagery.statistics import images_among
from ebia_dl.io.listing import File
from ebia_dl.io.rasters.header import read_header

_LAYERS = r"SR_B\d|QA_PIXEL|PIXEL_QA|QA_RADSAT|QA60|(?<!ST_)B\d[\dA]?|SCL"
_COMMON_NAMES = dict(zip(ROLES, ("BLUE", "GREEN", "RED", "NIR08", "SWIR16", "SWIR22"), strict=True))
_COMMON = "|".join([*_COMMON_NAMES.values(), "NIR"])
_LANDSAT = re.compile(r"L[CTEO]0(\d)_(?:L2S[PR]_)?(\d{3})\d{3}_\d{8}")
_SENTINEL = re.compile(r"(?<![A-Z0-9])S2|SENTINEL")
_EMPTY_QA60 = dt.date(2022, 1, 25), dt.date(2024, 2, 28)


def find(files: Sequence[File], date: dt.date | None, year: int) -> tuple[list[Scene], list[File]]:
    """The scenes in the files whose band descriptions are a product's, and the other files."""
    images, unknown = [], []
    for file in files:
        header = read_header(file.path)
        found, stack = {}, split_by_name(header, _LAYERS)
        if any(layers.keys() & {"NIR08", "SWIR16"} for layers in split_by_name(header, _COMMON).values()):
            stack = split_by_name(header, f"{_COMMON}|{_LAYERS}")
        stack = {
            label: {name.replace("B0", "B"): n for name, n in layers.items()}
            for label, layers in stack.items()
        }
        for label, image in images_among(stack, file.path).items():
            name = f"{file.name}: {label}" if label else file.name
            if image.layers.keys() & {"NIR08", "SWIR16"}:
                found[label] = image.completed(_by_common_names(name, file, image.layers, label))
            elif _is_landsat(name, image.layers):
                found[label] = image.completed(_landsat(name, file, image.layers, label))
            elif _is_sentinel2(name, image.layers):
                found[label] = image.completed(_sentinel2(name, file, image.layers))
        images += [UndatedScene(scene, file, header, label, len(found) > 1) for label, scene in found.items()]
        if not found:
            unknown.append(file)
    return [_without_empty_mask(scene) for scene in date_scenes(images, date, year)], unknown


def _without_empty_mask(scene: Scene) -> Scene:
    if "qa60" in scene.quality and _EMPTY_QA60[0] <= scene.date <= _EMPTY_QA60[1]:
        return replace(scene, quality={}).with_assumption(
            "QA60 is empty in its years, so it has no cloud mask"
        )
    return scene


def _is_sentinel2(name: str, layers: Mapping[str, int]) -> bool:
    if layers.keys() & {"B8A", "B12", "SCL", "QA60"}:
        return True
    if not layers.keys() >= {"B2", "B3", "B4", "B8"}:
        return False
    # Landsat's B8 is panchromatic, and would come with the blue B1 of ETM+ or the infrared B5 of OLI.
    return not layers.keys() & {"B1", "B5"} or bool(_SENTINEL.search(name.upper()))


def _is_landsat(name: str, layers: Mapping[str, int]) -> bool:
    if any(layer.startswith("SR_") for layer in layers):
        return True
    if not layers.keys() >= {"B2", "B3", "B4"} or layers.keys() & {"B8A", "B12", "SCL", "QA60"}:
        return False
    is_named = bool(named_sensors(name) or "LANDSAT" in name.upper()) and not _SENTINEL.search(name.upper())
    return bool(layers.keys() & {"QA_PIXEL", "PIXEL_QA"}) or (is_named and bool(layers.keys() & {"B1", "B5"}))


def _landsat(name: str, file: File, layers: Mapping[str, int], label: str) -> Scene:
    """Surface reflectance has SR_B2, or in Collection 1 B2 and pixel_qa. The top of the atmosphere has B2."""
    prefix = "SR_B" if any(layer.startswith("SR_") for layer in layers) else "B"
    numbers = [int(layer.removeprefix(prefix)) for layer in layers if re.fullmatch(rf"{prefix}\d+", layer)]
    satellite, reason, doubt = sensor_of(numbers, prefix == "B", [label, file.name, file.parts[-2]])
    wanted = {role: f"{prefix}{number}" for role, number in landsat.band_numbers(satellite).items()}
    scaling = landsat.COLLECTION_2
    if prefix == "B":
        scaling = landsat.COLLECTION_1 if "PIXEL_QA" in layers else Band("")
    scene = _scene(name, file, layers, wanted, scaling, landsat.quality_layers(satellite))
    scene = replace(scene, before_oli=satellite < 8, level1=prefix == "B" and "PIXEL_QA" not in layers)
    verdict = f"{reason}, the sensor is {'TM or ETM+' if satellite < 8 else 'OLI'}"
    if doubt:
        remedy = "Name the right satellite in the file's name, as in LC08, or state 'bands'."
        scene = replace(
            scene, broken=f"The sensor of {file.name} is in doubt: {verdict}, though {doubt}. {remedy}"
        )
    if named := [*_LANDSAT.finditer(name.upper())]:
        return replace(scene, overpass=landsat.overpass(int(named[-1][1]), named[-1][2]))
    return replace(scene, overpass="Landsat").with_assumption(verdict)


def _sentinel2(name: str, file: File, layers: Mapping[str, int]) -> Scene:
    wanted = {role: layer.replace("B0", "B") for role, layer in sentinel2.LAYERS.items()}
    if "B8A" not in layers:
        wanted["nir"] = "B8"
    wanted = {role: layer for role, layer in wanted.items() if "swir" not in role or layer in layers}
    rules = {"SCL": "scl"} if "SCL" in layers else {"QA60": "qa60"}
    scene = _scene(name, file, layers, wanted, sentinel2.UNSHIFTED, rules)
    scene = replace(scene, level1="B10" in layers)  # Level-2A has no cirrus band
    if "HARMONIZED" in name.upper():
        return scene.with_assumption("by its name, it is harmonized and has no offset of 1000")
    return replace(scene, offset_in_doubt=True)


def _by_common_names(name: str, file: File, layers: Mapping[str, int], label: str) -> Scene:
    """STAC calls Landsat's near infrared nir08. Sentinel-2 has that band too, and a broad one called nir."""
    wanted = _COMMON_NAMES | ({} if "NIR08" in layers else {"nir": "NIR"})
    if "QA_PIXEL" not in layers and (layers.keys() & {"SCL", "NIR"} or _SENTINEL.search(name.upper())):
        scene = _scene(name, file, layers, wanted, sentinel2.UNSHIFTED, {"SCL": "scl"})
        return replace(scene, offset_in_doubt=True)
    satellite = sensor_of([], False, [label, file.name]).satellite  # it only decides the harmonising
    scene = _scene(name, file, layers, wanted, landsat.COLLECTION_2, landsat.quality_layers(satellite))
    return replace(scene, overpass="Landsat", before_oli=satellite < 8).with_assumption(
        f"by its bands' names, it is Landsat Collection 2, of {'TM or ETM+' if satellite < 8 else 'OLI'}"
    )


def _scene(
    name: str,
    file: File,
    layers: Mapping[str, int],
    wanted: Mapping[str, str],
    scaling: Band,
    rules: Mapping[str, str],
) -> Scene:
    if not any(layer in layers for role, layer in wanted.items() if "swir" in role):
        wanted = {role: layer for role, layer in wanted.items() if "swir" not in role}
    bands = {role: Band.of(file, layers[layer], scaling) for role, layer in wanted.items() if layer in layers}
    quality = {rule: Band.of(file, layers[layer]) for layer, rule in rules.items() if layer in layers}
    broken = missing_bands_message(name, wanted, bands)
    return Scene(name, UNDATED, "Sentinel-2", bands, quality, maybe_scaled=True, broken=broken)
