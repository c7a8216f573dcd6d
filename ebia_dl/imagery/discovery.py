"""From a source on disk to its scenes."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ebia_dl.config import Source
from ebia_dl.errors import InputError
from ebia_dl.imagery.band_files import match_files
from ebia_dl.imagery.cloud_masks import CLOUD_RULES, OWN_MASK
from ebia_dl.imagery.multidate_files import split_by_date, split_by_name
from ebia_dl.imagery.products import earth_engine, force, hls, landsat, plain, planet, sentinel2, theia
from ebia_dl.imagery.scene import ROLES, Scene
from ebia_dl.imagery.statistics import spare_statistics
from ebia_dl.imagery.unused_files import COPY, NOT_NEEDED, SPARE_STATISTIC, UNKNOWN, unused_files
from ebia_dl.io.listing import File, list_files
from ebia_dl.io.rasters.header import read_header

PRODUCTS = (landsat, sentinel2, theia, force, hls, planet)  # each has `recognises` and `find`
_PREVIEWS = (".jp2", ".jpg", ".jpeg", ".png")


class Discovery(NamedTuple):
    scenes: list[Scene]
    unused_files: dict[str, str]  # the reason for each raster that is in no scene, by its path


def find_scenes(source: Source, roles: Sequence[str], year: int, cache: Path) -> Discovery:
    """The scenes under `source.path`. `roles` are those of imagery, or the one of radar or night lights."""
    paths = [source.path] if source.path else [Path(str(name)) for name in (source.bands or {}).values()]
    files = list(dict.fromkeys(file for path in paths for file in list_files(path, cache)))
    rasters = [file for file in files if file.is_raster]
    names_files = any(match_files(rasters, b) for b in (source.bands or {}).values() if isinstance(b, str))
    spare = dict.fromkeys(
        spare_statistics(rasters) if roles == ROLES and not names_files else (), SPARE_STATISTIC
    )
    if roles != ROLES or source.bands:
        rasters = [file for file in rasters if file not in spare]
        bands = source.bands or {roles[0]: _sole_band(rasters, roles[0])}
        scenes, reasons = plain.find(rasters, source, bands, roles, year)
    else:
        scenes, reasons = _find_products([file for file in files if file not in spare], source, year)
    return Discovery(scenes, unused_files(files, scenes, reasons | spare))


def _find_products(files: Sequence[File], source: Source, year: int) -> tuple[list[Scene], dict[File, str]]:
    """The scenes, and the reason that each file would have for being in none."""
    scenes: list[Scene] = []
    reasons = dict.fromkeys(files, NOT_NEEDED)
    for product in PRODUCTS:
        known = {file: None for file in files if product.recognises(file)}
        scenes += product.find(list(known))
        files = [file for file in files if file not in known]
    reasons |= dict.fromkeys(_copies_of_used(list(reasons), scenes), COPY)
    unknown = [file for file in files if file.is_raster]
    # A product's previews, in JPEG 2000 or a picture format, need not have a position.
    candidates = [file for file in unknown if not scenes or not file.name.lower().endswith(_PREVIEWS)]
    exports, others = earth_engine.find(candidates, source.date, year)
    scenes += exports
    unknown = [file for file in unknown if file in others or file not in candidates]
    if not scenes and (bands := _named_for_their_roles(unknown)):
        return plain.find(unknown, source, bands, ROLES, year)
    if not scenes:
        raise InputError(
            f"{source.path} holds no known product{f' ({unknown[0].name} is none)' if unknown else ''}. "
            "For other rasters and cubes, give 'bands' and 'scale' under 'imagery'."
        )
    return scenes, reasons | dict.fromkeys(others, UNKNOWN)


def _named_for_their_roles(files: Sequence[File]) -> dict[str, str]:
    """`bands` for files that all describe theirs as blue, green, red, nir and so on, with any cloud mask."""
    names = [*ROLES, *(rule for rule in CLOUD_RULES if rule != OWN_MASK)]
    described = [
        set().union(*split_by_name(read_header(file.path), "|".join(names).upper()).values())
        for file in files
    ]
    shared = [name for name in names if described and all(name.upper() in each for each in described)]
    return {name: name for name in shared} if set(shared) >= set(ROLES[:4]) else {}


def _copies_of_used(files: Sequence[File], scenes: Sequence[Scene]) -> Iterator[File]:
    """The files whose names hold that of a band which is read in the same folder."""
    read = {band.path for scene in scenes for band in scene.bands.values()}
    stems = defaultdict(list)
    for file in files:
        if file.path in read:
            stems[file.parts[:-1]].append(file.name.upper().rpartition(".")[0])
    patterns = {
        folder: re.compile(rf"({'|'.join(map(re.escape, each))})[-_. (]") for folder, each in stems.items()
    }
    for file in files:
        if (pattern := patterns.get(file.parts[:-1])) and pattern.search(file.name.upper()):
            yield file


def apply_source_settings(scene: Scene, source: Source) -> Scene:
    """The scene with whatever the site file says of its values."""
    scene = replace(scene.rescaled(source.scale, source.offset), checked=source.checked)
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
