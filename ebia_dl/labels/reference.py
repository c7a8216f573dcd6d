"""All of a site's labels, and the area that they cover."""

import logging
from dataclasses import dataclass, replace
from functools import partial

import geopandas as gpd
import numpy as np
import shapely

from ebia_dl.arrays import Array
from ebia_dl.config import Site
from ebia_dl.errors import InputError
from ebia_dl.execution.runtime import Runtime
from ebia_dl.geo.grid import HECTARE, Grid, Window
from ebia_dl.geo.polygons import clip, drop_empty, geometry_array, polygon_parts
from ebia_dl.hashing import digest
from ebia_dl.imagery.time_series import TimeSeries
from ebia_dl.io.read_vectors import read_polygons
from ebia_dl.io.site_grid import read_area
from ebia_dl.labels import osm
from ebia_dl.labels.extent import extent_of_outlines, is_empty_beyond, mask_footprint
from ebia_dl.labels.land_cover import read_land_cover
from ebia_dl.labels.land_cover_checks import check_against_imagery, check_against_outlines
from ebia_dl.labels.points import read_points
from ebia_dl.raster.base import LazyRaster, Raster

log = logging.getLogger(__name__)

MIN_OSM_OUTLINES = 10


@dataclass(frozen=True)
class Labels:
    settlements: Array  # reference polygons, complete on `labelled_area`
    labelled_area: shapely.Geometry  # empty if the site has neither a reference nor `no_settlement`
    min_area_ha: float
    cover: Raster | None  # see `read_land_cover`
    points: Array
    point_labels: Array

    def without(self, held_out: shapely.Geometry) -> "Labels":
        """These labels with no trace of any on `held_out`."""
        labelled_area = shapely.multipolygons(polygon_parts(self.labelled_area.difference(held_out)))
        kept = ~shapely.intersects(held_out, self.points)
        cover = self.cover
        if cover is not None:
            cover = LazyRaster(
                cover.grid, digest(cover.key, held_out.wkb), partial(_read_outside, cover, held_out)
            )
        return replace(
            self,
            settlements=drop_empty(clip(self.settlements, labelled_area)),
            labelled_area=labelled_area,
            cover=cover,
            points=self.points[kept],
            point_labels=self.point_labels[kept],
        )


def _read_outside(cover: Raster, held_out: shapely.Geometry, window: Window) -> Array:
    return np.asarray(cover.read(window) * ~cover.grid.pixels_inside(held_out, window))


def min_area_ha(site: Site, grid: Grid) -> float:
    return (2 * grid.resolution) ** 2 / HECTARE if site.min_area_ha is None else site.min_area_ha


def read_labels(
    site: Site, grid: Grid, area: shapely.Geometry, runtime: Runtime, series: TimeSeries | None = None
) -> Labels:
    """The site's labels on `area`. With `series`, the land cover is also held against the imagery."""
    cover = read_land_cover(site.land_cover, site.year, grid, runtime) if site.land_cover else None
    settlements, labelled_area = _read_reference(site, grid, area, cover, runtime)
    if site.no_settlement is not None:
        empty = _read_empty_ground(site, grid, area, settlements)
        labelled_area = shapely.multipolygons(polygon_parts(labelled_area.union(empty)))
    if cover is not None:
        check_against_outlines(cover, settlements)
        if series is not None:
            check_against_imagery(cover, series)
    return Labels(
        settlements, labelled_area, min_area_ha(site, grid), cover, *_read_samples(site, grid, area)
    )


def _read_reference(
    site: Site, grid: Grid, area: shapely.Geometry, cover: Raster | None, runtime: Runtime
) -> tuple[Array, shapely.Geometry]:
    if site.reference is None:
        return geometry_array([]), shapely.MultiPolygon()
    labelled_area = reference_extent(site, grid, area)
    if not osm.is_osm(site.reference):
        return _file_reference(site, grid, labelled_area, cover, runtime)
    reference = checked_osm_reference(site, grid, labelled_area, runtime)
    unknown = shapely.union_all(shapely.buffer(reference.unoutlined, osm.VILLAGE_M, quad_segs=4))
    if cover is None:
        log.warning("With no land cover, a village that OpenStreetMap lacks counts as open country.")
    else:
        unknown = shapely.union_all(
            [unknown, osm.built_up_without_outline(reference.settlements, cover, runtime)]
        )
    return reference.settlements, shapely.multipolygons(polygon_parts(labelled_area.difference(unknown)))


def _read_empty_ground(
    site: Site, grid: Grid, area: shapely.Geometry, settlements: Array
) -> shapely.Geometry:
    assert site.no_settlement is not None
    empty = area.intersection(read_area(site.no_settlement, grid.crs))
    if empty.area == 0:
        raise InputError(
            f"no_settlement does not overlap the imagery of {site.name}. Check its extent and CRS."
        )
    if count := (shapely.area(clip(settlements, empty)) > grid.resolution**2).sum():
        raise InputError(
            f"no_settlement overlaps {count} of the reference's settlements in {site.name}. Correct one of "
            "the two; 'where' takes only some polygons of a file."
        )
    return empty


def reference_extent(site: Site, grid: Grid, area: shapely.Geometry) -> shapely.Geometry:
    """The part of `area` on which the site's reference is said to be complete."""
    labelled_area = (
        area if site.reference_area is None else area.intersection(read_area(site.reference_area, grid.crs))
    )
    if labelled_area.area == 0:
        raise InputError(
            f"reference_area does not overlap the imagery of {site.name}. Check its extent and CRS."
        )
    return labelled_area


def checked_osm_reference(
    site: Site, grid: Grid, labelled_area: shapely.Geometry, runtime: Runtime
) -> osm.OsmReference:
    """OpenStreetMap's settlements, if they are enough to learn from. Their faults are named."""
    reference = osm.read_osm_reference(site, grid, labelled_area, runtime.cache)
    if len(reference.settlements) < MIN_OSM_OUTLINES:
        raise InputError(
            f"OpenStreetMap outlines {len(reference.settlements)} settlements here, too few to learn from "
            f"({MIN_OSM_OUTLINES} are needed). Take a larger area, draw a 'reference' of your own, label a "
            "sample with 'ebia sample', or map with the pretrained model: checkpoint=world."
        )
    if len(reference.unoutlined):
        log.warning(
            "OpenStreetMap is incomplete here. %s Their ground is left unlabelled.", reference.completeness
        )
    if not osm.is_recent(site.year):
        log.warning(
            "OpenStreetMap's outlines are of today, and here they label the imagery of %d, when settlements "
            "may have been fewer and smaller. Learn in a recent year ('ebia map' takes train_year), or map "
            "with the pretrained model: checkpoint=world.",
            site.year,
        )
    return reference


def read_outlines(site: Site, grid: Grid, labelled_area: shapely.Geometry) -> Array:
    """The settlements of the user's file, if any lies on `labelled_area`."""
    assert site.reference is not None
    outlines = read_polygons(
        site.reference, grid.crs, near=gpd.GeoSeries([labelled_area], crs=grid.crs)
    ).to_numpy()
    if not len(drop_empty(clip(outlines, labelled_area))):
        raise InputError(
            f"No settlement in {site.reference.path} overlaps the imagery of {site.name}"
            f"{' inside reference_area' if site.reference_area else ''}. "
            "Check the file's extent and CRS, and whether its axes are swapped."
        )
    return np.asarray(outlines)


def _file_reference(
    site: Site, grid: Grid, labelled_area: shapely.Geometry, cover: Raster | None, runtime: Runtime
) -> tuple[Array, shapely.Geometry]:
    """The settlements of the user's file, and the part of `labelled_area` on which that file is complete."""
    assert site.reference is not None and site.reference.path is not None
    path = site.reference.path
    outlines = read_outlines(site, grid, labelled_area)
    if (known := mask_footprint(site.reference, grid.crs)) is not None:
        part = shapely.multipolygons(polygon_parts(labelled_area.intersection(known)))
        if (share := part.area / labelled_area.area) < 0.95:
            log.warning("%s has data on %.0f %% of the ground; the rest is unknown.", path.name, 100 * share)
        if share < 1 - 1e-9:
            labelled_area = part
        if shapely.area(clip(outlines, labelled_area)).sum() > 0.8 * labelled_area.area:
            log.warning(
                "%s marks most of the ground as settlement. If it is inverted, give 'values'.", path.name
            )
    if site.reference_area is None:
        part = extent_of_outlines(outlines, labelled_area)
        if part is not None and not (
            cover and is_empty_beyond(part, labelled_area, cover, runtime.tile_size)
        ):
            log.warning(
                "The outlines of %s cover only a part of the site (%.0f %%), so the rest is unlabelled. "
                "State the ground on which they are complete as 'reference_area'.",
                path.name,
                100 * part.area / labelled_area.area,
            )
            labelled_area = part
    return drop_empty(clip(outlines, labelled_area)), labelled_area


def _read_samples(site: Site, grid: Grid, area: shapely.Geometry) -> tuple[Array, Array]:
    if site.samples is None:
        return geometry_array([]), np.empty(0, bool)
    frame = read_points(site.samples).to_crs(grid.crs)
    inside = frame[frame.intersects(area)]
    if inside.empty:
        raise InputError(
            f"No point of {site.samples.path} lies on the imagery of {site.name}. "
            "Check its CRS, and whether longitude and latitude are swapped."
        )
    if len(inside) < len(frame):
        log.warning("%s: %d points lie outside the site.", site.samples.path.name, len(frame) - len(inside))
    return inside.geometry.to_numpy(), inside["label"].to_numpy()
