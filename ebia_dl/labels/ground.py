"""All of a site's labels, and the ground on which a model may see them."""

import logging
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import shapely

from ebia_dl.config import Site
from ebia_dl.geo.grid import HECTARE, Grid, Window
from ebia_dl.geo.layer import Raster, View
from ebia_dl.geo.placing import read_area
from ebia_dl.geo.polygons import clip, geometries, polygons_of, present
from ebia_dl.geo.runtime import Runtime
from ebia_dl.geo.vectors import read_polygons
from ebia_dl.labels import osm
from ebia_dl.labels.cover import read_cover
from ebia_dl.labels.tables import read_points
from ebia_dl.support.arrays import Array
from ebia_dl.support.errors import InputError
from ebia_dl.support.files import digest

log = logging.getLogger(__name__)

MIN_OSM_OUTLINES = 10


@dataclass(frozen=True)
class Labels:
    settlements: Array  # reference polygons, complete on `ground`
    ground: shapely.Geometry  # empty if the site has no reference
    min_area_ha: float
    cover: Raster | None  # see `read_cover`
    points: Array
    point_labels: Array

    def without(self, held_out: shapely.Geometry) -> "Labels":
        """These labels with no trace of any on `held_out`."""
        ground = shapely.multipolygons(polygons_of(self.ground.difference(held_out)))
        kept = ~shapely.intersects(held_out, self.points)
        cover = self.cover
        if cover is not None:
            cover = View(cover.grid, digest(cover.key, held_out.wkb), partial(_blanked, cover, held_out))
        return replace(
            self,
            settlements=present(clip(self.settlements, ground)),
            ground=ground,
            cover=cover,
            points=self.points[kept],
            point_labels=self.point_labels[kept],
        )


def _blanked(cover: Raster, held_out: shapely.Geometry, window: Window) -> Array:
    return np.asarray(cover.read(window) * ~cover.grid.inside(held_out, window))


def min_area_ha(site: Site, grid: Grid) -> float:
    return (2 * grid.resolution) ** 2 / HECTARE if site.min_area_ha is None else site.min_area_ha


def read_labels(site: Site, grid: Grid, area: shapely.Geometry, runtime: Runtime) -> Labels:
    cover = read_cover(site.land_cover, site.year, grid, runtime) if site.land_cover else None
    settlements, ground = _reference(site, grid, area, cover, runtime)
    return Labels(settlements, ground, min_area_ha(site, grid), cover, *_points(site, grid, area))


def _reference(
    site: Site, grid: Grid, area: shapely.Geometry, cover: Raster | None, runtime: Runtime
) -> tuple[Array, shapely.Geometry]:
    if site.reference is None:
        return geometries([]), shapely.MultiPolygon()
    ground = (
        area if site.reference_area is None else area.intersection(read_area(site.reference_area, grid.crs))
    )
    if ground.area == 0:
        raise InputError(
            f"reference_area does not overlap the imagery of {site.name}. Check its extent and CRS."
        )
    if not osm.is_osm(site.reference):
        settlements = present(clip(read_polygons(site.reference, grid.crs).to_numpy(), ground))
        if not len(settlements):
            raise InputError(
                f"No settlement in {site.reference.path} overlaps the imagery of {site.name}"
                f"{' inside reference_area' if site.reference_area else ''}. Check the file's extent and CRS."
            )
        return settlements, ground
    settlements = present(clip(osm.read_settlements(site.reference, grid, runtime.cache), ground))
    if len(settlements) < MIN_OSM_OUTLINES:
        raise InputError(
            f"OpenStreetMap outlines {len(settlements)} settlements here, too few to learn from "
            f"({MIN_OSM_OUTLINES} are needed). Take a larger area, draw a 'reference' of your own, label a "
            "sample with 'ebia sample', or use a trained model: checkpoint=starter."
        )
    if cover is None:
        log.warning("With no land cover, a village that OpenStreetMap lacks counts as open country.")
        return settlements, ground
    return settlements, shapely.multipolygons(
        polygons_of(ground.difference(osm.unmapped(settlements, cover, runtime)))
    )


def _points(site: Site, grid: Grid, area: shapely.Geometry) -> tuple[Array, Array]:
    if site.samples is None:
        return geometries([]), np.empty(0, bool)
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
