"""The site of `map` and `change`: one made of open data, or the user's with what the keys change."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ebia_dl.config import LandCover, Outlines, Site, Source
from ebia_dl.config.python_objects import is_cube, is_frame, path_of_cube, path_of_frame
from ebia_dl.config.schema import validate
from ebia_dl.config.site import OVERTURE, Area, Box, Reference, Sources
from ebia_dl.config.site_file import SiteLike, load_site
from ebia_dl.errors import InputError
from ebia_dl.geo.grid import Bounds
from ebia_dl.io.remote.catalogue import CATALOGUES, catalogue_url
from ebia_dl.labels.osm import asks_overpass
from ebia_dl.tiling.console import warn_of_unused

log = logging.getLogger(__name__)

DEFAULT_CATALOGUE = "planetary_computer"


@dataclass
class SourceKeys:
    """The keys that say where imagery and labels come from, as the user gave them."""

    stac: str | None = None
    imagery: object = None
    land_cover: object = True
    reference: object = None
    overpass: str | None = None
    overture: object = True

    def __post_init__(self) -> None:
        if is_frame(self.reference):
            self.reference = path_of_frame(self.reference)
        if is_cube(self.imagery):
            self.imagery = path_of_cube(self.imagery)

    @property
    def footprints(self) -> Outlines | None:
        """What stands in where OpenStreetMap's outlines cannot serve."""
        if isinstance(self.overture, bool):
            return Outlines(buildings=OVERTURE) if self.overture else None
        if not str(self.overture).startswith(("http://", "https://")):
            raise InputError(f"overture: give true, false or a catalogue's address, not '{self.overture}'.")
        return Outlines(buildings=OVERTURE, overture=str(self.overture))

    def warn_of_unused(self, site: Site, has_checkpoint: bool, **of_training: object) -> None:
        """`of_training` says which of the command's other keys for a training were given."""
        if has_checkpoint:
            warn_of_unused(
                "With a 'checkpoint' nothing is trained or scored",
                reference=str(self.reference).lower() not in ("none", "false"),
                land_cover=isinstance(self.land_cover, Mapping) and self.land_cover,
                **of_training,
            )
        if not asks_overpass(site.reference):
            asks_overture = site.reference and site.reference.buildings == OVERTURE
            warn_of_unused(
                "No labels are taken from that service",
                overpass=self.overpass and not asks_overture,
                overture=isinstance(self.overture, str) and not asks_overture,
            )


def region_of(bbox: object, area: object) -> Bounds | Outlines | None:
    if bbox is not None and area is not None:
        raise InputError("Give either 'bbox' or 'area', not both.")
    if isinstance(bbox, str | Path):
        raise InputError(f"bbox: '{bbox}' is not [west,south,east,north]. A polygon file goes in 'area'.")
    region: Bounds | Outlines | None = (
        validate(Area, area, "area") if bbox is None else validate(Box, bbox, "bbox")
    )
    return region


def choose_site(
    given: SiteLike | None, region: Bounds | Outlines | None, year: int | None, keys: SourceKeys
) -> Site:
    """The user's site in its own year, with what the keys change; or else one made of open data."""
    if given is not None:
        return _changed_site(load_site(given), region, keys)
    if region is None or year is None:
        raise InputError(
            "Give 'bbox' and 'year', as in bbox=[5.5,51.9,5.8,52.1] year=2020; or, in place of the box, "
            "area=district.gpkg."
        )
    if isinstance(region, Outlines):
        name = region.path.stem if region.path else "the area"
    else:
        name = "the box {:g}, {:g}, {:g}, {:g}".format(*region)
    values = {
        "name": name,
        "year": year,
        "area": region,
        "imagery": {"stac": DEFAULT_CATALOGUE},
        "land_cover": {"stac": DEFAULT_CATALOGUE},
        "reference": {"osm": True},
        "min_area_ha": 2,  # OpenStreetMap outlines single farms only here and there
    }
    return _changed_site(validate(Site, values), None, keys)


def _changed_site(site: Site, region: Bounds | Outlines | None, keys: SourceKeys) -> Site:
    changed = replace(
        site,
        area=region or site.area,
        imagery=_imagery(site, keys),
        land_cover=_land_cover(site, keys),
        reference=_reference(site, keys),
    )
    sources = (*site.imagery, site.land_cover, *changed.imagery, changed.land_cover)
    if keys.stac and not any(source and source.stac for source in sources):
        raise InputError(
            f"stac: {site.name} reads files, and no catalogue. To take a catalogue's imagery in their place, "
            f"give imagery.stac={keys.stac}."
        )
    return changed


def _imagery(site: Site, keys: SourceKeys) -> tuple[Source, ...]:
    sources: Any = [
        replace(each, stac=keys.stac) if each.stac and keys.stac else each for each in site.imagery
    ]
    if keys.imagery and isinstance(keys.imagery, Mapping):
        is_new = _names_a_source(keys.imagery) and len(sources) > 1
        sources = [keys.imagery] if is_new else [_with_keys(each, keys.imagery) for each in sources]
    elif keys.imagery:
        sources = keys.imagery
    changed: tuple[Source, ...] = validate(Sources, sources, "imagery")
    return changed


def _land_cover(site: Site, keys: SourceKeys) -> LandCover | None:
    cover, given = site.land_cover, keys.land_cover
    if given is False:
        return None
    has_cover = keys.stac and catalogue_url(keys.stac).rstrip("/") != CATALOGUES["earth_search"]
    if cover and cover.stac and has_cover:
        cover = replace(cover, stac=keys.stac)
    if given is True or not given:
        return cover
    if isinstance(given, Mapping):
        given = _with_keys(cover or LandCover(stac=keys.stac if has_cover else DEFAULT_CATALOGUE), given)
    changed: LandCover = validate(LandCover, given, "land_cover")
    return changed


def _reference(site: Site, keys: SourceKeys) -> Outlines | None:
    given, chosen = keys.reference, site.reference
    word = str(given).lower()  # on the command line it is quoted, as a path is
    if word == "false":
        chosen = None
    elif given:
        if chosen and isinstance(given, Mapping) and not given.keys() & {"path", "osm", "buildings"}:
            given = {**vars(chosen), **given}
        chosen = validate(Reference, {"osm": True} if word == "true" else given, "reference")
    footprints = keys.footprints
    if chosen and asks_overpass(chosen):
        return replace(chosen, overpass=keys.overpass or chosen.overpass)
    if chosen and chosen.buildings == OVERTURE:
        if footprints is None:
            raise InputError("overture: it is false, but the reference asks for Overture's buildings.")
        overpass = keys.overpass or chosen.overpass
        return replace(chosen, overture=footprints.overture or chosen.overture, overpass=overpass)
    return chosen


def _names_a_source(keys: Mapping[str, Any]) -> bool:
    return bool(keys.get("path") or keys.get("stac"))


def _with_keys(source: Source | LandCover, keys: Mapping[str, Any]) -> dict[str, Any]:
    """A source's keys with these changed. Files keep nothing of a catalogue, nor a catalogue of files."""
    is_other_kind = _names_a_source(keys) and bool(keys.get("stac")) != bool(source.stac)
    return dict(keys) if is_other_kind else {**vars(source), **keys}
