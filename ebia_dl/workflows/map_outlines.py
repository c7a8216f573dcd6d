"""Whether `map` learns from outlines or takes the pretrained model: settled before imagery is fetched."""

import logging

import shapely

from ebia_dl.config import ModelConfig, Site, UNetConfig
from ebia_dl.errors import InputError
from ebia_dl.execution.runtime import Runtime
from ebia_dl.geo.crs import WGS84
from ebia_dl.geo.grid import HECTARE, Grid
from ebia_dl.imagery.site_imagery import SiteImagery
from ebia_dl.io.site_grid import grid_for_area, read_area
from ebia_dl.labels import osm
from ebia_dl.labels.folds import Folds
from ebia_dl.labels.reference import MIN_OSM_OUTLINES, checked_osm_reference, read_outlines, reference_extent

log = logging.getLogger(__name__)

MIN_OUTLINED = 0.5  # of the villages that OpenStreetMap names
MIN_VILLAGES = 5  # fewer say nothing of how complete it is
PRETRAINED = "The map is made with the pretrained model 'world', and is not scored."


def should_train(site: Site, config: ModelConfig, runtime: Runtime, *, ask: bool = True) -> bool:
    """Whether to train on the outlines of `site`. Without `ask`, those of Overpass are taken on trust.

    The pretrained model stands in only where the user chose neither another model nor a file of outlines.
    """
    if site.reference is None:
        if not _is_like_pretrained(config):
            raise InputError(
                f"{site.name} has no 'reference' to train the chosen model on. Add one, give a "
                "'checkpoint', or leave 'model' out to map with the pretrained one."
            )
        log.warning("There are no outlines to learn from. %s", PRETRAINED)
        return False
    if site.reference.path is not None or not _is_like_pretrained(config):
        _check_chosen_outlines(site, runtime, ask)
        return True
    try:
        fault = _why_overpass_is_unfit(site, runtime, ask)
    except osm.NoOutlinesError as error:
        fault = str(error)
    if fault:
        log.warning("%s %s", fault, PRETRAINED)
    return not fault


def _is_like_pretrained(config: ModelConfig) -> bool:
    return isinstance(config, UNetConfig) and config.pretrained and not (config.temporal or config.radar)


def _check_chosen_outlines(site: Site, runtime: Runtime, ask: bool) -> None:
    """Refuse outlines that cannot be learnt from, and warn of those that are poor."""
    assert site.reference is not None
    if site.area is None:  # then the imagery is on disk, and nothing is gained by looking early
        return
    grid, extent = _grid_and_extent(site, runtime)
    if not osm.is_osm(site.reference):
        read_outlines(site, grid, extent)
    elif ask or site.reference.path:
        checked_osm_reference(site, grid, extent, runtime)
    else:
        osm.check_size(osm.bounds_for(site, grid))


def _why_overpass_is_unfit(site: Site, runtime: Runtime, ask: bool) -> str | None:
    if not osm.is_recent(site.year):
        return (
            f"OpenStreetMap shows the settlements of today, not those of {site.year}; to learn from it in "
            f"a recent year, give train_year={osm.present_year() - 2}."
        )
    grid, extent = _grid_and_extent(site, runtime)
    if not ask:
        osm.check_size(osm.bounds_for(site, grid))
        return None
    reference = osm.read_osm_reference(site, grid, extent, runtime.cache)
    large = reference.settlements[shapely.area(reference.settlements) >= (site.min_area_ha or 0) * HECTARE]
    if len(large) < MIN_OSM_OUTLINES:
        size = f" of {site.min_area_ha:g} ha or more" if site.min_area_ha else ""
        return (
            f"OpenStreetMap outlines {len(large)} settlements{size} here, too few to learn from "
            f"({MIN_OSM_OUTLINES} are needed). {reference.completeness}"
        ).strip()
    if (
        reference.villages >= MIN_VILLAGES
        and len(reference.unoutlined) > (1 - MIN_OUTLINED) * reference.villages
    ):
        return f"OpenStreetMap is too incomplete here to learn from. {reference.completeness}"
    if len(set(Folds.around(large, extent, grid).of_settlement)) < 2:
        return "OpenStreetMap's outlines lie too close together here to learn from some and score on others."
    return None


def _grid_and_extent(site: Site, runtime: Runtime) -> tuple[Grid, shapely.Geometry]:
    """A grid that takes no download, and on it the ground that the outlines should cover."""
    if site.area is None:
        grid = SiteImagery(site, runtime).grid
        return grid, reference_extent(site, grid, grid.box())
    grid = grid_for_area(read_area(site.area, WGS84), site.resolution or 30)
    return grid, reference_extent(site, grid, read_area(site.area, grid.crs))
