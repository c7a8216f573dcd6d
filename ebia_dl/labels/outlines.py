"""A site's outlines and the ground on which they are complete: from a file, OpenStreetMap or footprints."""

import logging
from dataclasses import dataclass, field

import geopandas as gpd
import numpy as np
import shapely

from ebia_dl.common.arrays import Array
from ebia_dl.config import Site
from ebia_dl.config.site import OVERTURE
from ebia_dl.errors import InputError, UnavailableError
from ebia_dl.geo.grid import Grid
from ebia_dl.geo.polygons import as_multipolygon, clip, drop_empty, geometry_array
from ebia_dl.io.site_grid import read_area
from ebia_dl.labels import osm
from ebia_dl.labels.buildings import FootprintReference, origin_of, read_footprint_reference
from ebia_dl.labels.completeness import NamedVillages, unexplained_built_ground
from ebia_dl.labels.drawn_outlines import read_drawn_outlines, require_open_country
from ebia_dl.labels.extent import extent_of_outlines, is_empty_beyond, mask_footprint
from ebia_dl.tiling.console import warn_of_unused
from ebia_dl.tiling.raster import Raster
from ebia_dl.tiling.runtime import Runtime

log = logging.getLogger(__name__)

FEWEST_OUTLINES = 10


@dataclass(frozen=True)
class Reference:
    settlements: Array
    extent: shapely.Geometry  # on which they are complete, but for `doubtful`
    doubtful: shapely.Geometry = field(default_factory=shapely.MultiPolygon)
    derived_from: str | None = None


def read_reference(
    site: Site, grid: Grid, area: shapely.Geometry, cover: Raster | None, runtime: Runtime
) -> Reference:
    if site.reference is None:
        return Reference(geometry_array([]), shapely.MultiPolygon())
    extent = reference_extent(site, grid, area)
    if site.reference.buildings:
        return _footprint_reference(site, grid, extent, cover, runtime)
    if site.reference.path:
        warn_of_unused("The outlines are read from a file", overpass=site.reference.overpass)
    if site.entity or not osm.is_osm(site.reference):
        return _file_reference(site, grid, extent, None if site.entity else cover, runtime)
    keys = {key: getattr(site.reference, key) for key in ("layer", "crs", "values", "where")}
    warn_of_unused("OpenStreetMap's outlines follow a rule of their own", **keys)
    settlements, named = checked_osm_reference(site, grid, extent, runtime)
    doubtful = named.doubtful_ground
    if cover is None:
        log.warning("With no land cover, a village that OpenStreetMap lacks counts as open country.")
    else:
        doubtful |= unexplained_built_ground(settlements, geometry_array([]), cover, runtime)
    return Reference(settlements, extent, doubtful)


def _footprint_reference(
    site: Site, grid: Grid, extent: shapely.Geometry, cover: Raster | None, runtime: Runtime
) -> Reference:
    found = checked_footprint_reference(site, grid, extent, runtime)
    if site.reference_area is None:
        buildings = np.concatenate([found.settlements, found.other_buildings])
        extent = _part_with(buildings, f"footprints of {found.origin}", extent, cover, runtime)
    named = NamedVillages.of(osm.places_beside_footprints(site, grid, runtime), found.settlements, extent)
    if len(named.unoutlined):
        log.warning(
            "The footprints are incomplete here. %s Their ground is left unlabelled.",
            named.summary("that OpenStreetMap"),
        )
    doubtful = named.doubtful_ground
    if cover is not None:
        doubtful |= unexplained_built_ground(found.settlements, found.other_buildings, cover, runtime)
    elif site.reference and site.reference.buildings == OVERTURE:
        log.warning("With no land cover, a village that Overture lacks counts as open country.")
    return Reference(drop_empty(clip(found.settlements, extent)), extent, doubtful, found.origin)


def checked_footprint_reference(
    site: Site, grid: Grid, extent: shapely.Geometry, runtime: Runtime
) -> FootprintReference:
    """The outlines of the site's footprints, if any lies on `extent`."""
    assert site.reference is not None
    found = read_footprint_reference(site, grid, runtime)
    if not found.buildings:
        is_file = site.reference.buildings != OVERTURE
        raise UnavailableError(
            f"{found.origin} has no building in {site.name}.",
            "Check the file's extent and CRS, and whether its axes are swapped." if is_file else "",
        )
    if not len(drop_empty(clip(found.settlements, extent))):
        raise UnavailableError(
            f"The {found.buildings:,} buildings of {found.origin} in {site.name} make no group of "
            f"{site.reference.min_buildings} or more.",
            "Raise 'grow_m', or lower 'min_buildings'. Outlines of whole villages go in 'path'.",
        )
    if site.reference.buildings == OVERTURE:
        _warn_if_long_past(site, "Overture's footprints")
    return found


def reference_extent(site: Site, grid: Grid, area: shapely.Geometry) -> shapely.Geometry:
    """The part of `area` on which the site's reference is said to be complete."""
    labelled_area = area
    if site.reference_area is not None:
        labelled_area = as_multipolygon(area & read_area(site.reference_area, grid.crs))
    if labelled_area.area == 0:
        raise InputError(
            f"reference_area does not overlap the imagery of {site.name}. Check its extent and CRS."
        )
    return labelled_area


def checked_osm_reference(
    site: Site, grid: Grid, labelled_area: shapely.Geometry, runtime: Runtime
) -> tuple[Array, NamedVillages]:
    """OpenStreetMap's settlements, if they are enough to learn from. Their faults are named."""
    settlements, named = osm.read_osm_reference(site, grid, labelled_area, runtime)
    if len(settlements) < FEWEST_OUTLINES:
        raise InputError(
            f"OpenStreetMap outlines {len(settlements)} settlements here, too few to learn from "
            f"({FEWEST_OUTLINES} are needed). Take a larger area, draw a 'reference' of your own, label a "
            "sample with 'ebia sample', or map with the pretrained model: checkpoint=world."
        )
    if len(named.unoutlined):
        log.warning("OpenStreetMap is incomplete here. %s Their ground is left unlabelled.", named.summary())
    _warn_if_long_past(site, "OpenStreetMap's outlines")
    return settlements, named


def _warn_if_long_past(site: Site, labels: str) -> None:
    if not osm.is_recent(site.year):
        log.warning(
            "%s are of today, and here they label the imagery of %d, when settlements may have been fewer "
            "and smaller. Learn in a recent year ('ebia map' takes train_year), or map with the pretrained "
            "model: checkpoint=world.",
            labels,
            site.year,
        )


def read_outlines(site: Site, grid: Grid, labelled_area: shapely.Geometry) -> Array:
    """The settlements of the user's file, if any lies on `labelled_area`."""
    assert site.reference is not None
    near = gpd.GeoSeries([labelled_area], crs=grid.crs)
    outlines = read_drawn_outlines(site.reference, grid.crs, near, site.entity).to_numpy()
    if not len(drop_empty(clip(outlines, labelled_area))):
        raise InputError(
            f"No settlement in {site.reference.path} overlaps the imagery of {site.name}"
            f"{' inside reference_area' if site.reference_area else ''}. "
            "Check the file's extent and CRS, and whether its axes are swapped."
        )
    if not site.entity:
        require_open_country(outlines, mask_footprint(site.reference, grid.crs) or grid.box(), site.reference)
    return np.asarray(outlines)


def _file_reference(
    site: Site, grid: Grid, labelled_area: shapely.Geometry, cover: Raster | None, runtime: Runtime
) -> Reference:
    """The settlements of the user's file, and the part of `labelled_area` on which that file is complete."""
    assert site.reference is not None and site.reference.path is not None
    path = site.reference.path
    outlines = read_outlines(site, grid, labelled_area)
    if (known := mask_footprint(site.reference, grid.crs)) is not None:
        part = as_multipolygon(labelled_area.intersection(known))
        if (share := part.area / labelled_area.area) < 0.95:
            log.warning("%s has data on %.0f %% of the ground; the rest is unknown.", path.name, 100 * share)
        if share < 1 - 1e-9:
            labelled_area = part
    if site.reference_area is None:
        labelled_area = _part_with(outlines, f"outlines of {path.name}", labelled_area, cover, runtime)
    return Reference(drop_empty(clip(outlines, labelled_area)), labelled_area, derived_from=origin_of(path))


def _part_with(
    shapes: Array, name: str, area: shapely.Geometry, cover: Raster | None, runtime: Runtime
) -> shapely.Geometry:
    """`area`, or the part of it that `shapes` keep to, if the rest may hold settlements too."""
    part = extent_of_outlines(shapes, area)
    if part is None or (cover and is_empty_beyond(part, area, cover, runtime.tile_size)):
        return area
    log.warning(
        "The %s cover only a part of the site (%.0f %%), so the rest is unlabelled. State the ground on "
        "which they are complete as 'reference_area'.",
        name,
        100 * part.area / area.area,
    )
    return part
