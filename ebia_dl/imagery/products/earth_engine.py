"""Exports of Landsat Collection 2 and Sentinel-2 that keep the bands' names: Earth Engine's, and openEO's."""

import datetime as dt
import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ebia_dl.imagery.multidate_files import is_image_label, split_by_name
from ebia_dl.imagery.products import landsat, sentinel2
from ebia_dl.imagery.scene import Band, Scene, missing_bands_message
from ebia_dl.imagery.scene_dating import UNDATED, UndatedScene, date_scenes
from ebia_dl.io.header import read_header
from ebia_dl.io.listing import File

log = logging.getLogger(__name__)

_LAYERS = r"SR_B\d|QA_PIXEL|QA_RADSAT|QA60|(?<!ST_)B\d[\dA]?|SCL"
_LANDSAT = re.compile(r"L[CTEO]0(\d)_(?:L2S[PR]_)?(\d{3})\d{3}_\d{8}")
_SENTINEL = re.compile(r"(?<![A-Z0-9])S2|SENTINEL")
_EMPTY_QA60 = dt.date(2022, 1, 25), dt.date(2024, 2, 28)


def find(files: Sequence[File], date: dt.date | None = None) -> tuple[list[Scene], list[File]]:
    """The scenes in the files whose band descriptions are a product's, and the other files."""
    images, unknown = [], []
    for file in files:
        header = read_header(file.path)
        stack = split_by_name(header, _LAYERS)
        if len(stack) > 1:  # statistics such as B2_stdDev are no further images
            stack = {label: layers for label, layers in stack.items() if is_image_label(label)}
        found = {}
        for label, layers in stack.items():
            layers = {layer.replace("B0", "B"): number for layer, number in layers.items()}
            name = f"{file.name}: {label}" if label else file.name
            if any(layer.startswith("SR_") for layer in layers):
                found[label] = _landsat(name, file, layers)
            elif _is_sentinel2(name, layers):
                found[label] = _sentinel2(name, file, layers)
        images += [UndatedScene(scene, file, header, label, len(found) > 1) for label, scene in found.items()]
        if not found:
            unknown.append(file)
    scenes = date_scenes(images, date)
    if any("qa60" in scene.quality and _EMPTY_QA60[0] <= scene.date <= _EMPTY_QA60[1] for scene in scenes):
        log.warning(
            "QA60 may mark no clouds from February 2022 to February 2024. Export SCL too, if you can."
        )
    return scenes, unknown


def _is_sentinel2(name: str, layers: Mapping[str, int]) -> bool:
    if layers.keys() & {"B8A", "B12", "SCL", "QA60"}:
        return True
    if not layers.keys() >= {"B2", "B3", "B4", "B8"}:
        return False
    # Landsat's B8 is panchromatic, and would come with the blue B1 of ETM+ or the infrared B5 of OLI.
    return not layers.keys() & {"B1", "B5"} or bool(_SENTINEL.search(name.upper()))


def _landsat(name: str, file: File, layers: Mapping[str, int]) -> Scene:
    if named := [*_LANDSAT.finditer(name.upper())]:
        satellite = int(named[-1][1])
    else:
        satellite = 8 if "SR_B6" in layers or "SR_B1" not in layers else 7  # only OLI has an SR_B6
    wanted = {role: f"SR_B{number}" for role, number in landsat.band_numbers(satellite).items()}
    scene = _scene(name, file, layers, wanted, landsat.COLLECTION_2, landsat.quality_layers(satellite))
    if named:
        return replace(scene, overpass=landsat.overpass(satellite, named[-1][2]), before_oli=satellite < 8)
    scene = replace(scene, overpass="Landsat", before_oli=satellite < 8)
    return scene.with_assumption(
        f"by its bands' names, the sensor is {'TM or ETM+' if satellite < 8 else 'OLI'}"
    )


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
    return Scene(
        name,
        UNDATED,
        "Sentinel-2",
        bands,
        quality,
        maybe_scaled=True,
        broken=missing_bands_message(name, wanted, bands),
    )
