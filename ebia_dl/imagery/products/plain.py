"""Rasters that are no known product: the site file states their bands."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from ebia_dl.config import Source
from ebia_dl.errors import InputError, suggest
from ebia_dl.imagery.band_files import BandFile, match_files, pair_band_files
from ebia_dl.imagery.band_order import check_descriptions
from ebia_dl.imagery.cloud_masks import CLOUD_RULES, OWN_MASK
from ebia_dl.imagery.multidate_files import images_with_bands, split_by_date
from ebia_dl.imagery.scene import ROLES, Band, Scene
from ebia_dl.imagery.scene_dating import UNDATED, UndatedScene, date_scenes
from ebia_dl.imagery.unused_files import ONE_BAND, PART
from ebia_dl.io.listing import File
from ebia_dl.io.rasters.detection import RASTER_SUFFIXES
from ebia_dl.io.rasters.fingerprint import files_of
from ebia_dl.io.rasters.header import RasterHeader, open_raster


def find(
    files: Sequence[File],
    source: Source,
    bands: Mapping[str, int | str],
    roles: Sequence[str],
    year: int,
) -> tuple[list[Scene], dict[File, str]]:
    """A scene for each date of each file, or of each set of band files; and why some files are none."""
    check_roles(bands, roles)
    in_files = {}
    for role, band in bands.items():
        found = match_files(files, band) if isinstance(band, str) else []
        if found:
            in_files[role] = found
        elif source.path is None or "*" in str(band) or str(band).lower().endswith(RASTER_SUFFIXES):
            raise InputError(f"bands: no raster under {source.path or 'its path'} matches '{band}'.")
    in_stack = {role: band for role, band in bands.items() if role not in in_files}
    patterns = {role: str(bands[role]) for role in in_files}
    reasons: dict[File, str] = {}
    if in_stack:
        taken = {each.file for found in in_files.values() for each in found}
        leaders, reasons = _stacks([file for file in files if file not in taken], source, len(in_stack))
    else:
        first = next(role for role in roles if role in in_files)
        leaders = in_files.pop(first)
    is_numbered = (
        roles == ROLES and bool(in_stack) and all(str(each).isdecimal() for each in in_stack.values())
    )
    images = []
    for leader, partners in zip(leaders, pair_band_files(leaders, in_files, patterns), strict=True):
        layers = images_with_bands(leader.header, in_stack or {first: 1})
        for label, image in layers.items():
            chosen = {role: _band(leader.header, number) for role, number in image.layers.items()}
            for role, partner in partners.items():
                chosen[role] = _band(partner.header, _number(partner.header, label, len(layers)))
            name = leader.file.name if in_stack else _name_of_set(leader)
            scene = Scene(
                f"{name}: {label}" if len(layers) > 1 else name,
                UNDATED,
                "stated bands",
                {role: chosen[role] for role in roles if role in chosen},
                {rule: band for rule, band in chosen.items() if rule in CLOUD_RULES},
                scale_stated=True,
                order_in_doubt=is_numbered,
            )
            scene = scene if partners.keys() & set(roles) else image.completed(scene)
            images.append(UndatedScene(scene, leader.file, leader.header, label, len(layers) > 1))
    if is_numbered and not source.checked:
        check_descriptions([(image.header, image.scene) for image in images])
    return date_scenes(images, source.date, year, may_lack_date=roles != ROLES), reasons


def check_roles(bands: Mapping[str, int | str], roles: Sequence[str]) -> None:
    for role in bands:
        if role not in (*roles, *CLOUD_RULES):
            raise InputError(f"bands: '{role}' is not a role here. {suggest(role, [*roles, OWN_MASK])}")
    if not bands.keys() & set(roles):
        raise InputError(f"bands: only a mask is given. Add {', '.join(roles)}.")
    if len(set(bands.values())) < len(bands):
        raise InputError(f"bands: two roles have the same band in {dict(bands)}. Give each its own.")


def _stacks(files: Sequence[File], source: Source, band_count: int) -> tuple[list[BandFile], dict[File, str]]:
    """The files that are scenes, without the sources of a VRT among them or the layers that go with one."""
    if not files:
        raise InputError(f"{source.path} holds no raster that GDAL reads and can place. Check the path.")
    parts = set()
    for file in (file for file in files if file.name.lower().endswith(".vrt")):
        with open_raster(file.path) as dataset:
            parts |= {Path(name).resolve() for name in files_of(dataset) - {file.path}}
    found = [BandFile(file, file.parts[:-1], ()) for file in files if Path(file.path).resolve() not in parts]
    stacks = [each for each in found if band_count == 1 or len(each.header.bands) > 1]
    reasons = dict.fromkeys(files, PART) | dict.fromkeys((each.file for each in found), ONE_BAND)
    return stacks or found, reasons


def _name_of_set(leader: BandFile) -> str:
    return "".join(leader.wildcards).strip("-_. ") or leader.file.parts[-2]


def _number(header: RasterHeader, label: str, images: int) -> int:
    """The band of a band file for the image `label`."""
    dates = split_by_date(header)
    if images == len(dates) == 1:
        return 1
    if label not in dates:
        raise InputError(
            f"{header.path} has no band of {label or 'no date'}. Give every band the same dates."
        )
    return dates[label][0]


def _band(header: RasterHeader, number: int) -> Band:
    return Band(header.path, number, header.scales[number - 1], header.offsets[number - 1])
