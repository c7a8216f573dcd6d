"""All of a site's labels, and the area that they cover."""

import logging
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import shapely

from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest
from ebia_dl.config import Site
from ebia_dl.errors import InputError
from ebia_dl.geo.grid import HECTARE, Grid, Window
from ebia_dl.geo.polygons import as_multipolygon, clip, drop_empty, geometry_array
from ebia_dl.imagery.time_series import TimeSeries
from ebia_dl.io.site_grid import read_area
from ebia_dl.labels.land_cover import read_land_cover
from ebia_dl.labels.land_cover_checks import check_legend
from ebia_dl.labels.outlines import read_reference
from ebia_dl.labels.placement import require_in_place, require_seen
from ebia_dl.labels.points import read_points
from ebia_dl.tiling.raster import LazyRaster, Raster
from ebia_dl.tiling.runtime import Runtime

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Labels:
    settlements: Array  # reference polygons, complete on `labelled_area`
    labelled_area: shapely.Geometry  # empty if the site has neither a reference nor `no_settlement`
    min_area_ha: float
    cover: Raster | None  # see `read_land_cover`
    points: Array
    point_labels: Array
    # Built ground with no outline, which is taken out of `labelled_area` since the source may just lack it.
    doubtful_area: shapely.Geometry = field(default_factory=shapely.MultiPolygon)
    derived_from: str | None = None  # the footprints that `settlements` were made from

    def without(self, held_out: shapely.Geometry) -> "Labels":
        """These labels with no trace of any on `held_out`."""
        labelled_area = as_multipolygon(self.labelled_area.difference(held_out))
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


def min_area_ha(site: Site | None, grid: Grid) -> float:
    stated = site.min_area_ha if site else None
    return (2 * grid.resolution) ** 2 / HECTARE if stated is None else stated


def read_labels(
    site: Site, grid: Grid, area: shapely.Geometry, runtime: Runtime, series: TimeSeries | None = None
) -> Labels:
    """The site's labels on `area`. With `series`, they are also held against the imagery."""
    cover = read_land_cover(site.land_cover, site.year, grid, runtime) if site.land_cover else None
    reference = read_reference(site, grid, area, cover, runtime)
    settlements, doubtful = reference.settlements, as_multipolygon(reference.doubtful & reference.extent)
    labelled_area = reference.extent if doubtful.is_empty else as_multipolygon(reference.extent - doubtful)
    if site.no_settlement is not None:
        empty = _read_empty_ground(site, grid, area, settlements)
        labelled_area, doubtful = as_multipolygon(labelled_area | empty), as_multipolygon(doubtful - empty)
    if site.land_cover and cover is not None:
        check_legend(site.land_cover, cover, geometry_array([]) if site.entity else settlements, series)
    if site.reference and series is not None and len(settlements):
        require_seen(settlements, series, site.name)
        if not (site.reference.checked or site.entity):
            require_in_place(settlements, series, cover)
    samples = _read_samples(site, grid, area)
    return Labels(
        settlements, labelled_area, min_area_ha(site, grid), cover, *samples, doubtful, reference.derived_from
    )


def _read_empty_ground(
    site: Site, grid: Grid, area: shapely.Geometry, settlements: Array
) -> shapely.Geometry:
    assert site.no_settlement is not None
    empty = as_multipolygon(area & read_area(site.no_settlement, grid.crs))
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
