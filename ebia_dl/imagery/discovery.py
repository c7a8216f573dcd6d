"""From a source on disk to its scenes."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ebia_dl.config import Source
from ebia_dl.errors import InputError
from ebia_dl.imagery.cloud_masks import OWN_MASK
from ebia_dl.imagery.multidate_files import split_by_date
from ebia_dl.imagery.products import earth_engine, force, hls, landsat, plain, planet, sentinel2, theia
from ebia_dl.imagery.scene import ROLES, Scene
from ebia_dl.io.header import read_header
from ebia_dl.io.listing import File, list_files

log = logging.getLogger(__name__)

PRODUCTS = (landsat, sentinel2, theia, force, hls, planet)  # each has `recognises` and `find`
_PREVIEWS = (".jp2", ".jpg", ".jpeg", ".png")


def find_scenes(source: Source, roles: Sequence[str], year: int, cache: Path) -> list[Scene]:
    """The scenes under `source.path`. `roles` are those of imagery, or the one of radar or night lights."""
    paths = [source.path] if source.path else [Path(str(name)) for name in (source.bands or {}).values()]
    files = list(dict.fromkeys(file for path in paths for file in list_files(path, cache)))
    if roles != ROLES or source.bands:
        rasters = [file for file in files if file.is_raster]
        bands = source.bands or {roles[0]: _sole_band(rasters, roles[0])}
        return plain.find(rasters, source, bands, roles, None if roles == ROLES else year)

    scenes: list[Scene] = []
    for product in PRODUCTS:
        known = {file: None for file in files if product.recognises(file)}
        scenes += product.find(list(known))
        files = [file for file in files if file not in known]
    unknown = [file for file in files if file.is_raster]
    # A product's previews, in JPEG 2000 or a picture format, need not have a position.
    candidates = [file for file in unknown if not scenes or not file.name.lower().endswith(_PREVIEWS)]
    exports, others = earth_engine.find(candidates, source.date)
    scenes += exports
    unknown = [file for file in unknown if file in others or file not in candidates]
    if not scenes:
        raise InputError(
            f"{source.path} holds no known product{f' ({unknown[0].name} is none)' if unknown else ''}. "
            "For other rasters, and for NetCDF and Zarr cubes, give 'bands' and 'scale' under 'imagery'."
        )
    if unknown:
        log.warning(
            "%s: %d rasters of no known product were left out, such as %s.",
            source.path,
            len(unknown),
            unknown[0].name,
        )
    return scenes


def apply_source_settings(scene: Scene, source: Source) -> Scene:
    """The scene with whatever the site file says of its values."""
    scene = scene.rescaled(source.scale, source.offset)
    if source.nodata is not None:
        scene = replace(scene, bands={r: replace(b, nodata=source.nodata) for r, b in scene.bands.items()})
    if source.clear_values and OWN_MASK in scene.quality:
        mask = replace(scene.quality[OWN_MASK], clear_values=tuple(source.clear_values))
        scene = replace(scene, quality={**scene.quality, OWN_MASK: mask})
    if source.scale is not None:
        scene = replace(scene, scale_stated=True, maybe_scaled=False)
    if source.offset is not None:
        scene = replace(scene, offset_stated=True, offset_in_doubt=False)
    if scene.level1 and not source.level1 and not scene.unusable:
        reason = "Level-1, not surface reflectance; set 'imagery.level1: true' to use it as it is"
        scene = replace(scene, unusable=reason)
    return scene


def _sole_band(rasters: Sequence[File], role: str) -> int | str:
    """A file of several bands a date must describe the wanted one."""
    images = (bands for file in rasters for bands in split_by_date(read_header(file.path)).values())
    return role if any(len(bands) > 1 for bands in images) else 1
