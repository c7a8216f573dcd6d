"""What `map` and `change` learn from, and in which year: settled before any imagery is fetched."""

import logging
from dataclasses import dataclass, replace
from statistics import mode

import shapely

from ebia_dl.common.arrays import Array
from ebia_dl.config import ModelConfig, Outlines, Site, UNetConfig
from ebia_dl.config.site import OVERTURE
from ebia_dl.errors import InputError, UnavailableError
from ebia_dl.geo.crs import WGS84
from ebia_dl.geo.grid import HECTARE, Grid
from ebia_dl.geo.polygons import clip
from ebia_dl.imagery.discovery import apply_source_settings, find_scenes
from ebia_dl.imagery.early_search import search_imagery
from ebia_dl.imagery.scene import ROLES
from ebia_dl.imagery.site_imagery import fetch_imagery
from ebia_dl.io.site_grid import grid_for_area, read_area
from ebia_dl.labels import osm, outlines
from ebia_dl.labels.buildings import check_overture_size
from ebia_dl.labels.completeness import NamedVillages
from ebia_dl.labels.extent import bounds_for
from ebia_dl.labels.folds import Folds
from ebia_dl.tiling.runtime import Runtime

log = logging.getLogger(__name__)

LATEST_WHOLE_YEAR = 2  # years ago: a composite reaches into the year after its own
PRETRAINED = "The map is made with the pretrained model 'world', and is not scored."


@dataclass(frozen=True)
class _Ground:
    """A grid that takes no download, and on it the ground that the outlines should cover."""

    grid: Grid
    extent: shapely.Geometry

    @classmethod
    def of(cls, site: Site, runtime: Runtime) -> "_Ground":
        if site.area is None:
            grid = fetch_imagery(site, runtime).grid
            return cls(grid, outlines.reference_extent(site, grid, grid.box()))
        grid = grid_for_area(read_area(site.area, WGS84), site.resolution or 30)
        return cls(grid, outlines.reference_extent(site, grid, read_area(site.area, grid.crs)))


def is_of_today(reference: Outlines) -> bool:
    """OpenStreetMap and building footprints are. Outlines in a file are of their site's year."""
    return reference.buildings is not None or osm.is_osm(reference)


def learning_year(site: Site, year: int, runtime: Runtime) -> int:
    """The year to learn in for a map of `year`: itself, unless that is long before the labels' time."""
    if site.reference is None:
        return year
    if not is_of_today(site.reference):
        return site.year if site.year - year > osm.MAX_AGE_YEARS else year
    if osm.is_recent(year):
        return year
    if any(source.stac for source in site.imagery):
        return site.year if osm.is_recent(site.year) else osm.present_year() - LATEST_WHOLE_YEAR
    scenes = [
        apply_source_settings(scene, source)
        for source in site.imagery
        for scene in find_scenes(source, ROLES, year, runtime.cache).scenes
    ]
    years = sorted((each.date.year for each in scenes if not (each.unusable or each.broken)), reverse=True)
    # The last year on disk may be only the margin of the one before it.
    latest = mode([each for each in years if each >= years[0] - 1]) if years else year
    return latest if latest - year > 1 else year


def choose_training(
    site: Site,
    year: int,
    train_year: int | None,
    footprints: Outlines | None,
    config: ModelConfig,
    runtime: Runtime,
    *,
    ask: bool = True,
) -> Site | None:
    """The site to learn from for a map of `year`, with its labels and their year; or None."""
    training = replace(site, year=train_year or learning_year(site, year, runtime))
    if training.year != year:
        try:
            search_imagery(training, runtime)
        except InputError as error:
            if train_year or not _is_like_pretrained(config):
                raise
            log.warning("Nothing can be learnt in %d. %s %s", training.year, error, PRETRAINED)
            return None
    if (chosen := _choose_labels(training, footprints, config, runtime, ask)) is None:
        return None
    if training.year != year:
        log.info("The model learns in %d, and then maps %d.", training.year, year)
    return replace(training, reference=chosen)


def _choose_labels(
    site: Site, footprints: Outlines | None, config: ModelConfig, runtime: Runtime, ask: bool
) -> Outlines | None:
    """The reference to train on in `site.year`, or None for the pretrained model. It says which, and why.

    What the user chose is used, or refused. Only Overpass gives way: to `footprints`, and then to the
    pretrained model, unless the user chose another. Without `ask`, the services are taken on trust.
    """
    if site.reference is None:
        if not _is_like_pretrained(config):
            raise InputError(
                f"{site.name} has no 'reference' to train the chosen model on. Add one, give a "
                "'checkpoint', or leave 'model' out to map with the pretrained one."
            )
        log.warning("There are no outlines to learn from. %s", PRETRAINED)
        return None
    if not osm.asks_overpass(site.reference):
        _check_chosen(site, runtime, ask)
        return site.reference
    if osm.is_recent(site.year):
        ground = _Ground.of(site, runtime)
        if (fault := _why_overpass_is_unfit(site, ground, runtime, ask)) is None:
            return site.reference
        if footprints:
            footprints = replace(footprints, overpass=site.reference.overpass)
            further = _why_footprints_are_unfit(replace(site, reference=footprints), ground, runtime, ask)
            if further is None:
                log.warning("%s The model learns from the building footprints of Overture Maps.", fault)
                return footprints
            fault = f"{fault} {further}"
    else:
        fault = (
            f"OpenStreetMap and building footprints show the settlements of today, not those of {site.year}. "
            "Learning from them takes the imagery of a recent year."
        )
    if not _is_like_pretrained(config):  # nothing can stand in for it, so poor outlines must do
        _check_chosen(site, runtime, ask)
        return site.reference
    log.warning("%s %s", fault, PRETRAINED)
    return None


def _is_like_pretrained(config: ModelConfig) -> bool:
    return isinstance(config, UNetConfig) and config.pretrained and not (config.temporal or config.radar)


def _check_chosen(site: Site, runtime: Runtime, ask: bool) -> None:
    """Refuse outlines that cannot be learnt from, and warn of those that are poor."""
    assert site.reference is not None
    if site.area is None:  # then the imagery is on disk, and nothing is gained by looking early
        return
    ground = _Ground.of(site, runtime)
    if not ask and osm.asks_overpass(site.reference):
        osm.check_size(bounds_for(site, ground.grid))
    elif not ask and site.reference.buildings == OVERTURE:
        check_overture_size(bounds_for(site, ground.grid))
    elif site.reference.buildings:
        outlines.checked_footprint_reference(site, ground.grid, ground.extent, runtime)
    elif osm.is_osm(site.reference):
        outlines.checked_osm_reference(site, ground.grid, ground.extent, runtime)
    else:
        outlines.read_outlines(site, ground.grid, ground.extent)


def _why_overpass_is_unfit(site: Site, ground: _Ground, runtime: Runtime, ask: bool) -> str | None:
    try:
        osm.check_size(bounds_for(site, ground.grid))
        if not ask:
            return None
        settlements, named = osm.read_osm_reference(site, ground.grid, ground.extent, runtime)
    except UnavailableError as error:
        return error.reason
    if fault := _why_too_few("OpenStreetMap outlines", settlements, site, ground):
        return f"{fault} {named.summary()}".strip()
    if named.are_mostly_unoutlined:
        return f"OpenStreetMap is too incomplete here to learn from. {named.summary()}"
    log.info(
        "The model learns from OpenStreetMap, which outlines %d settlements here. %s",
        len(settlements),
        named.summary(),
    )
    return None


def _why_footprints_are_unfit(site: Site, ground: _Ground, runtime: Runtime, ask: bool) -> str | None:
    try:
        check_overture_size(bounds_for(site, ground.grid))
        if not ask:
            return None
        found = outlines.checked_footprint_reference(site, ground.grid, ground.extent, runtime)
    except UnavailableError as error:
        return error.reason
    settlements = clip(found.settlements, ground.extent)
    if fault := _why_too_few("Overture's footprints make", settlements, site, ground):
        return fault
    places = osm.places_beside_footprints(site, ground.grid, runtime)
    if (named := NamedVillages.of(places, found.settlements, ground.extent)).are_mostly_unoutlined:
        return f"Overture's footprints are too incomplete here. {named.summary('that OpenStreetMap')}"
    return None


def _why_too_few(source_gives: str, settlements: Array, site: Site, ground: _Ground) -> str | None:
    large = settlements[shapely.area(settlements) > (site.min_area_ha or 0) * HECTARE]
    if len(large) < outlines.FEWEST_OUTLINES:
        size = f" of {site.min_area_ha:g} ha or more" if site.min_area_ha else ""
        return (
            f"{source_gives} {len(large)} settlements{size} here, too few to learn from "
            f"({outlines.FEWEST_OUTLINES} are needed)."
        )
    if len(set(Folds.around(large, ground.extent, ground.grid).of_settlement)) < 2:
        return (
            f"{source_gives} settlements that lie too close together to learn from some and score on others."
        )
    return None
