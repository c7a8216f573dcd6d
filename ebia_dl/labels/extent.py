"""Where a site needs outlines; and where they are complete, if the site file does not state it."""

import logging

import numpy as np
import shapely

from ebia_dl.common.arrays import Array
from ebia_dl.config import Outlines, Site
from ebia_dl.geo.crs import WGS84, bounds_in_degrees
from ebia_dl.geo.grid import Bounds, Grid
from ebia_dl.geo.longitudes import wrap_longitudes
from ebia_dl.io.rasters.masks import read_mask_footprint
from ebia_dl.io.site_grid import read_area
from ebia_dl.io.vectors.reading import is_raster_file
from ebia_dl.labels.land_cover import main_class
from ebia_dl.labels.legends import Cover
from ebia_dl.tiling.raster import Raster

log = logging.getLogger(__name__)

MARGIN_M = 100  # around the outermost outlines, which whoever drew them has seen
MARGIN_DEGREES = 0.005  # for what joins a settlement on the area's edge
MAX_SERVICE_KM2 = 10_000  # of a box whose labels are downloaded
FEWEST_OUTLINES = 4
CHANCE = 0.001  # below which outlines are not in one part of the area by accident


def bounds_for(site: Site, grid: Grid) -> Bounds:
    """Where a site needs outlines, in degrees. With an area, `grid` has no say, so one answer serves."""
    if site.area is None:
        west, south, east, north = bounds_in_degrees(grid)
        box = shapely.box(west, south, east if west < east else east + 360, north)
    else:
        box = read_area(site.area, WGS84).envelope
    if site.reference_area is not None and box.bounds[2] <= 180:
        box = box.intersection(read_area(site.reference_area, WGS84).envelope)
    bounds: Bounds = box.bounds
    return bounds


def boxes_around(bounds: Bounds) -> tuple[Bounds, ...]:
    """`bounds` and a margin, cut in two if they cross the 180th meridian."""
    west, south, east, north = wrap_longitudes(bounds)
    sides = [(west, east)] if west < east else [(west, 180), (-180, east)]
    south, north = max(south - MARGIN_DEGREES, -90), min(north + MARGIN_DEGREES, 90)
    return tuple(
        (max(left - MARGIN_DEGREES, -180), south, min(right + MARGIN_DEGREES, 180), north)
        for left, right in sides
    )


def mask_footprint(source: Outlines, crs: str) -> shapely.Geometry | None:
    """Where a mask raster has data; None for a vector file, which does not say."""
    if source.path is None or not is_raster_file(source.path):
        return None
    return read_mask_footprint(source.path, source.values).to_crs(crs).make_valid().union_all()


def extent_of_outlines(outlines: Array, area: shapely.Geometry) -> shapely.Geometry | None:
    """The part of `area` that holds the outlines, if they keep to it more than chance would have them."""
    count = int(shapely.intersects(outlines, area).sum())
    if count < FEWEST_OUTLINES:
        return None
    hull = shapely.convex_hull(shapely.multipoints(shapely.get_coordinates(outlines)))
    spacing = np.sqrt(hull.intersection(area).area / count)
    share = hull.buffer(spacing / 2).intersection(area).area / area.area
    # Two outlines fix where the part lies; each further one could have fallen outside it.
    if share > 0.6 or share ** (count - 2) > CHANCE:
        return None
    return hull.buffer(MARGIN_M).intersection(area)


def is_empty_beyond(part: shapely.Geometry, area: shapely.Geometry, cover: Raster, tile_size: int) -> bool:
    """Whether the land cover shows the rest of `area` as sea, forest or the like, with little built."""
    built, mapped, pixels = np.zeros((3, 2))
    for tile in cover.grid.tiles(tile_size):
        shares = cover.read(tile)
        inside = cover.grid.pixels_inside(part, tile)
        is_built = main_class(shares) == Cover.BUILT
        is_mapped = np.asarray(shares.any(0))
        for side, where in enumerate((inside, cover.grid.pixels_inside(area, tile) & ~inside)):
            built[side] += is_built[where].sum()
            mapped[side] += is_mapped[where].sum()
            pixels[side] += where.sum()
    return bool(mapped[1] > pixels[1] / 2 and built[1] < 0.1 * built[0])
