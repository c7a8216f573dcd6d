"""Scenes from the items of a STAC catalogue."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from ebia_dl.config import Source
from ebia_dl.errors import InputError
from ebia_dl.imagery.cloud_masks import CLOUD_RULES
from ebia_dl.imagery.products import hls, landsat, sentinel2
from ebia_dl.imagery.scene import ROLES, Band, Scene
from ebia_dl.remote.catalogue import Item, item_date

PAYING = "'imagery.requester_pays=true' and your AWS credentials, or 'planetary_computer', where it is free"
_COMMON_NAMES = dict(zip(ROLES, ("blue", "green", "red", "nir08", "swir16", "swir22"), strict=True))


class _Layout(NamedTuple):
    """How the items of one collection are read."""

    scene: Scene  # with what the collection's own properties add
    bands: Mapping[str, str]  # the asset of each role
    scaling: Band
    masks: Mapping[str, str]  # the rule of each quality asset


def scene_of(item: Item, source: Source) -> Scene:
    """The scene that an item describes; its bands' paths are the assets' addresses."""
    assets = item["assets"]
    scene, bands, scaling, masks = _layout_of(item, source)
    if scene.unusable:
        return scene
    if missing := [key for key in (source.bands or bands).values() if key not in assets]:
        return replace(scene, unusable=f"no asset {', '.join(map(str, missing))}")
    return replace(
        scene,
        bands={role: replace(scaling, path=assets[key]["href"]) for role, key in bands.items()},
        quality={rule: Band(assets[key]["href"]) for key, rule in masks.items() if key in assets},
    )


def _layout_of(item: Item, source: Source) -> _Layout:
    properties, assets = item["properties"], item["assets"]
    collection = item.get("collection") or source.collection or ""
    scene = Scene(item["id"], item_date(item), collection)
    if (cloud := properties.get("eo:cloud_cover")) is not None and cloud >= 0:
        scene = replace(scene, cloud=cloud)

    if source.bands:
        bands = {role: str(key) for role, key in source.bands.items() if role not in CLOUD_RULES}
        masks = {str(key): rule for rule, key in source.bands.items() if rule in CLOUD_RULES}
        return _Layout(replace(scene, scale_stated=True), bands, Band(""), masks)
    if "landsat:wrs_path" in properties:
        return _landsat_layout(scene, item)
    if "s2:processing_baseline" in properties:
        return _sentinel2_layout(scene, item)
    if "Fmask" in assets:
        return _Layout(
            scene, hls.LAYERS["S30" if "B8A" in assets else "L30"], hls.SCALING, {"Fmask": "fmask"}
        )
    if collection.endswith("-rtc"):
        return _Layout(scene, {"vv": "vv"}, Band("", nodata=-32768), {})
    if collection.endswith("-grd"):
        raise InputError(f"'{collection}' holds raw amplitude, off the map grid. Use 'sentinel-1-rtc'.")
    raise InputError(f"'{collection}' is not a known collection. Name its assets in 'bands', with 'scale'.")


def _landsat_layout(scene: Scene, item: Item) -> _Layout:
    satellite = int(item["properties"]["platform"][-1])
    overpass = landsat.overpass(satellite, item["properties"]["landsat:wrs_path"])
    scene = replace(scene, overpass=overpass, before_oli=satellite < 8)
    if "_L1" in item["id"]:
        scene = replace(scene, unusable="Level-1, which is read from disk only")
    masks = {layer.lower(): rule for layer, rule in landsat.quality_layers(satellite).items()}
    return _Layout(scene, _COMMON_NAMES, landsat.COLLECTION_2, masks)


def _sentinel2_layout(scene: Scene, item: Item) -> _Layout:
    baseline = item["properties"]["s2:processing_baseline"]
    # Earth Search declares an offset even where it has removed it, and its 'false' is not to be trusted.
    offset_removed = item["properties"].get("earthsearch:boa_offset_applied")
    scaling = sentinel2.UNSHIFTED
    if baseline >= "04.00" and offset_removed is None:
        scaling = replace(scaling, offset=sentinel2.SHIFT)
    in_doubt = baseline >= "04.00" and offset_removed is False
    scene = replace(
        scene,
        overpass="Sentinel-2",
        processed=baseline,
        offset_in_doubt=in_doubt,
        offset_expected=in_doubt,
        level1="L1C" in item["id"],
    )
    bands = sentinel2.LAYERS if "B02" in item["assets"] else _COMMON_NAMES
    return _Layout(scene, bands, scaling, {"SCL": "scl", "scl": "scl"})


class RequesterPaysError(InputError):
    """The scenes cost money, and the user has not agreed to that."""


def check_payer(items: Sequence[Item], scenes: Sequence[Scene], source: Source) -> None:
    needed = {band.path for scene in scenes for band in scene.bands.values()}
    charged = any(
        asset.get("storage:requester_pays", item["properties"].get("storage:requester_pays"))
        for item in items
        for asset in item["assets"].values()
        if asset["href"] in needed
    )
    if charged and not source.requester_pays:
        raise RequesterPaysError(
            f"{source.stac} keeps these scenes in a requester-pays bucket, so reading them is billed to your "
            f"AWS account. It takes {PAYING}."
        )
