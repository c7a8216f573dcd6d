"""Scenes from the items of a STAC catalogue."""

from collections.abc import Sequence
from dataclasses import replace

from ebia_dl.config import Source
from ebia_dl.errors import InputError
from ebia_dl.imagery.cloud_masks import CLOUD_RULES
from ebia_dl.imagery.products import hls, landsat, sentinel2
from ebia_dl.imagery.scene import ROLES, Band, Scene
from ebia_dl.remote.catalogue import Item, item_date

PAYING = "'imagery.requester_pays=true' and your AWS credentials, or 'planetary_computer', where it is free"
_COMMON_NAMES = dict(zip(ROLES, ("blue", "green", "red", "nir08", "swir16", "swir22"), strict=True))


def scene_of(item: Item, source: Source) -> Scene:
    """The scene that an item describes; its bands' paths are the assets' addresses."""
    properties, assets = item["properties"], item["assets"]
    collection = item.get("collection") or source.collection or ""
    cloud = properties.get("eo:cloud_cover")
    scene = Scene(
        item["id"], item_date(item), collection, cloud=None if cloud is None or cloud < 0 else cloud
    )
    if source.bands:
        keys = {role: str(key) for role, key in source.bands.items() if role not in CLOUD_RULES}
        rules = {str(key): rule for rule, key in source.bands.items() if rule in CLOUD_RULES}
        scaling = Band("")
        scene = replace(scene, scale_stated=True)
    elif "landsat:wrs_path" in properties:
        satellite = int(properties["platform"][-1])
        keys, scaling = _COMMON_NAMES, landsat.COLLECTION_2
        rules = {layer.lower(): rule for layer, rule in landsat.quality_layers(satellite).items()}
        overpass = landsat.overpass(satellite, properties["landsat:wrs_path"])
        scene = replace(scene, overpass=overpass, before_oli=satellite < 8)
        if "_L1" in item["id"]:
            return replace(scene, unusable="Level-1, which is read from disk only")
    elif "s2:processing_baseline" in properties:
        keys, rules = sentinel2.LAYERS if "B02" in assets else _COMMON_NAMES, {"SCL": "scl", "scl": "scl"}
        baseline, applied = (
            properties["s2:processing_baseline"],
            properties.get("earthsearch:boa_offset_applied"),
        )
        # Earth Search declares an offset even where it has removed it, and its 'false' is not to be trusted.
        scaling = replace(
            sentinel2.UNSHIFTED, offset=sentinel2.SHIFT * (baseline >= "04.00" and applied is None)
        )
        doubt = baseline >= "04.00" and applied is False
        scene = replace(
            scene,
            overpass="Sentinel-2",
            processed=baseline,
            offset_in_doubt=doubt,
            offset_expected=doubt,
            level1="L1C" in item["id"],
        )
    elif "Fmask" in assets:
        keys, scaling, rules = (
            hls.LAYERS["S30" if "B8A" in assets else "L30"],
            hls.SCALING,
            {"Fmask": "fmask"},
        )
    elif collection.endswith("-rtc"):
        keys, scaling, rules = {"vv": "vv"}, Band("", nodata=-32768), {}
    elif collection.endswith("-grd"):
        raise InputError(f"'{collection}' holds raw amplitude, off the map grid. Use 'sentinel-1-rtc'.")
    else:
        raise InputError(
            f"'{collection}' is not a known collection. Name its assets in 'bands', with 'scale'."
        )
    if missing := [key for key in (source.bands or keys).values() if key not in assets]:
        return replace(scene, unusable=f"no asset {', '.join(map(str, missing))}")
    return replace(
        scene,
        bands={role: replace(scaling, path=assets[key]["href"]) for role, key in keys.items()},
        quality={rule: Band(assets[key]["href"]) for key, rule in rules.items() if key in assets},
    )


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
