"""Scenes from the items of a STAC catalogue."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from ebia_dl.config import Source
from ebia_dl.errors import InputError
from ebia_dl.imagery.cloud_masks import CLOUD_RULES
from ebia_dl.imagery.products import hls, landsat, sentinel2
from ebia_dl.imagery.scene import ROLES, Band, Scene
from ebia_dl.io.remote.catalogue import Item, item_date
from ebia_dl.io.remote.gdal import has_own_access

PAYING = "'imagery.requester_pays=true' and your AWS credentials, or 'planetary_computer', where it is free"
_USGS_BUCKET = "s3://usgs-landsat/"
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
        bands={role: replace(scaling, path=_address(assets[key], source)) for role, key in bands.items()},
        quality={rule: Band(_address(assets[key], source)) for key, rule in masks.items() if key in assets},
    )


def paid_copy(asset: Mapping[str, Any]) -> str | None:
    """The address of an asset's copy in a requester-pays bucket, where it lists one beside its own."""
    copy = (asset.get("alternate") or {}).get("s3") or {}
    href = str(copy.get("href", ""))
    return href if href.startswith(_USGS_BUCKET) or (href and copy.get("storage:requester_pays")) else None


def _address(asset: Mapping[str, Any], source: Source) -> str:
    return (source.requester_pays and paid_copy(asset)) or str(asset["href"])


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
    is_tier_2 = item["properties"].get("landsat:collection_category") == "T2" or landsat.is_tier_2(item["id"])
    scene = replace(scene, overpass=overpass, before_oli=satellite < 8, tier2=is_tier_2)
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
    scene = replace(scene, overpass="Sentinel-2", processed=baseline, level1="L1C" in item["id"])
    scene = replace(scene, offset_in_doubt=in_doubt, offset_expected=in_doubt)
    bands = sentinel2.LAYERS if "B02" in item["assets"] else _COMMON_NAMES
    return _Layout(scene, bands, scaling, {"SCL": "scl", "scl": "scl"})


class RequesterPaysError(InputError):
    """The scenes cost money, and the user has not agreed to that."""


def check_payer(items: Sequence[Item], scenes: Sequence[Scene], source: Source) -> None:
    needed = {band.path for scene in scenes for band in scene.bands.values()}
    if source.requester_pays:
        return
    for item in items:
        for asset in (each for each in item["assets"].values() if each["href"] in needed):
            if asset.get("storage:requester_pays", item["properties"].get("storage:requester_pays")):
                raise RequesterPaysError(
                    f"{source.stac} keeps these scenes in a requester-pays bucket, so reading them is billed "
                    f"to your AWS account. It takes {PAYING}."
                )
            if (paid_copy(asset) or "").startswith(_USGS_BUCKET) and _needs_usgs_login(asset["href"]):
                raise RequesterPaysError(
                    f"{source.stac} gives these scenes at USGS LandsatLook, which asks for a login, and in a "
                    f"requester-pays bucket, which is billed to your AWS account. It takes {PAYING}."
                )


def _needs_usgs_login(href: str) -> bool:
    return (urlsplit(href).hostname or "").endswith(".usgs.gov") and not has_own_access()
