"""From a source on disk to its scenes."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ebia_dl.config import Source
from ebia_dl.geo.listing import File, list_files
from ebia_dl.geo.sampling import read_header
from ebia_dl.imagery.products import earth_engine, hls, landsat, plain, planet, sentinel2
from ebia_dl.imagery.scene import ROLES, Scene
from ebia_dl.support.errors import InputError

log = logging.getLogger(__name__)

_PRODUCTS = (
    (landsat.knows, landsat.find),
    (sentinel2.knows, sentinel2.find),
    (hls.knows, hls.find),
    (planet.knows, planet.find),
)


def find_scenes(source: Source, roles: Sequence[str], year: int, cache: Path) -> list[Scene]:
    """The scenes under `source.path`. `roles` are those of imagery, or the one of radar or night lights."""
    assert source.path is not None
    files = list_files(source.path, cache)
    rasters = [file for file in files if file.is_raster]
    if roles != ROLES:
        bands = source.bands or {roles[0]: _sole_band(rasters, roles[0])}
        return plain.find(rasters, source, bands, roles, year)
    if source.bands:
        return plain.find(rasters, source, source.bands, roles, None)

    scenes: list[Scene] = []
    for knows, find in _PRODUCTS:
        known = {file: None for file in files if knows(file)}
        scenes += find(list(known))
        files = [file for file in files if file not in known]
    unknown = [file for file in files if file.is_raster]
    exports = earth_engine.find(
        [file for file in unknown if file.name.lower().endswith((".tif", ".tiff"))], source.date
    )
    scenes += [scene for found in exports.values() for scene in found]
    unknown = [file for file in unknown if file not in exports]
    if not scenes:
        raise InputError(
            f"{source.path} holds no known product{f' ({unknown[0].name} is none)' if unknown else ''}. "
            "For other rasters, give 'bands', 'date' and 'scale' under 'imagery'."
        )
    if unknown:
        log.warning(
            "%s: %d rasters of no known product were left out, such as %s.",
            source.path,
            len(unknown),
            unknown[0].name,
        )
    return scenes


def as_stated(scene: Scene, source: Source) -> Scene:
    """The scene with whatever the site file says of its values."""
    scene = scene.rescaled(source.scale, source.offset)
    if source.nodata is not None:
        scene = replace(scene, bands={r: replace(b, nodata=source.nodata) for r, b in scene.bands.items()})
    if source.scale is not None:
        scene = replace(scene, scale_stated=True, maybe_scaled=False)
    if source.offset is not None:
        scene = replace(scene, offset_stated=True, offset_in_doubt=False)
    if scene.level1 and not source.level1 and not scene.unusable:
        reason = "Level-1, not surface reflectance; set 'imagery.level1: true' to use it as it is"
        scene = replace(scene, unusable=reason)
    return scene


def _sole_band(rasters: Sequence[File], role: str) -> int | str:
    """A file of several bands must describe the wanted one."""
    return role if any(len(read_header(file.path).descriptions) > 1 for file in rasters) else 1
