"""The area in which a reference is complete, where the site file does not state it."""

import logging

import numpy as np
import shapely

from ebia_dl.arrays import Array
from ebia_dl.config import Outlines
from ebia_dl.io.mask_rasters import read_mask_footprint
from ebia_dl.io.read_vectors import is_raster_file
from ebia_dl.labels.land_cover import main_class
from ebia_dl.labels.legends import Cover
from ebia_dl.raster.base import Raster

log = logging.getLogger(__name__)

MARGIN_M = 100  # around the outermost outlines, which whoever drew them has seen
FEWEST_OUTLINES = 4
CHANCE = 0.001  # below which outlines are not in one part of the area by accident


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
