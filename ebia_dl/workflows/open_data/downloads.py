"""What `map` is going to download."""

import logging
from collections.abc import Sequence

import geopandas as gpd
import pandas as pd

from ebia_dl.config import ModelConfig, Site, ThresholdConfig
from ebia_dl.config.site import OVERTURE
from ebia_dl.geo.crs import WGS84
from ebia_dl.imagery.catalogue_scenes import COLUMNS, SceneSearch
from ebia_dl.io.site_grid import read_area
from ebia_dl.labels.land_cover_sources import catalogue_files
from ebia_dl.labels.osm import asks_overpass
from ebia_dl.tiling.runtime import Runtime

log = logging.getLogger(__name__)


def log_downloads(site: Site, may_take_footprints: bool, dry_run: bool) -> None:
    wanted = [f"imagery from {source.stac}" for source in site.imagery if source.stac]
    if asks_overpass(site.reference):
        further = ", and else building footprints from Overture Maps" if may_take_footprints else ""
        wanted.append(f"outlines from OpenStreetMap, if they can serve{further}")
    if site.reference and site.reference.buildings == OVERTURE:
        wanted.append("building footprints from Overture Maps, and the names of villages from OpenStreetMap")
    if site.reference and site.land_cover and site.land_cover.stac:
        wanted.append(f"to learn from, land cover from {site.land_cover.stac}")
    if wanted:
        log.info(
            "For %s in %d, this %s download what is not cached of: %s.",
            site.name,
            site.year,
            "would" if dry_run else "will",
            "; ".join(wanted),
        )


def land_cover_files(site: Site, runtime: Runtime) -> list[str]:
    """Search for the site's land cover, so that its absence is known before the imagery is fetched."""
    if not (site.area and site.land_cover and site.land_cover.stac):
        return []
    return list(catalogue_files(site.land_cover, site.year, read_area(site.area, WGS84).bounds, runtime)[0])


def report_dry_run(
    searches: Sequence[SceneSearch], cover: Sequence[str], site: Site, config: ModelConfig
) -> gpd.GeoDataFrame:
    """Say what a dry run found, and return its scenes."""
    for search in searches:
        log.info("%s", search.summary())
    if cover:
        log.info("To learn from: the area's part of %d files of land cover.", len(cover))
    if isinstance(config, ThresholdConfig):
        log.info("Not counted: the scenes of %d years that this model reads.", config.archive_years)
    if any(source.stac for source in (*site.radar, *site.night_lights)):
        log.info("Not counted: radar and night lights, which only some models read.")
    log.info("This was a dry run: nothing was downloaded or mapped.")
    if not searches:
        return gpd.GeoDataFrame(columns=COLUMNS, crs=WGS84)
    return pd.concat([search.table() for search in searches], ignore_index=True)
