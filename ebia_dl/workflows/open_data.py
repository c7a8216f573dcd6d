"""A site made of open data, for a box or an area."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ebia_dl.config import Outlines, Site
from ebia_dl.config.schema import validate
from ebia_dl.config.site import Area, Box
from ebia_dl.errors import InputError
from ebia_dl.geo.grid import Bounds
from ebia_dl.remote.catalogue import CATALOGUES, catalogue_url

DEFAULT_CATALOGUE = "planetary_computer"


def region_of(bbox: object, area: object) -> Bounds | Outlines | None:
    if bbox is not None and area is not None:
        raise InputError("Give either 'bbox' or 'area', not both.")
    if isinstance(bbox, str | Path):
        raise InputError(f"bbox: '{bbox}' is not [west,south,east,north]. A polygon file goes in 'area'.")
    region: Bounds | Outlines | None = (
        validate(Area, area, "area") if bbox is None else validate(Box, bbox, "bbox")
    )
    return region


def site_from_open_data(
    region: Bounds | Outlines,
    year: int,
    stac: str,
    imagery: Mapping[str, Any],
    land_cover: Mapping[str, Any] | bool,
) -> Site:
    def source(keys: object, catalogue: str) -> object:
        return {"stac": catalogue, **keys} if isinstance(keys, Mapping) and "path" not in keys else keys

    if isinstance(region, Outlines):
        name = region.path.stem if region.path else "the area"
    else:
        name = "the box {:g}, {:g}, {:g}, {:g}".format(*region)
    lacks_cover = catalogue_url(stac).rstrip("/") == CATALOGUES["earth_search"]
    cover = source({} if land_cover is True else land_cover, DEFAULT_CATALOGUE if lacks_cover else stac)
    keys = {
        "name": name,
        "year": year,
        "area": region,
        "imagery": source(imagery, stac),
        "land_cover": None if cover is False else cover,
        "reference": {"osm": True},
        "min_area_ha": 2,  # OpenStreetMap outlines single farms only here and there
    }
    site: Site = validate(Site, keys)
    return site
