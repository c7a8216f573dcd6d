"""Which objects Classifier 2 learns from, and their labels."""

import logging
from functools import partial

import numpy as np
import shapely

from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import Window
from ebia_dl.labels.reference import Labels
from ebia_dl.routes.rf.objects import Objects
from ebia_dl.tiling.raster import Raster
from ebia_dl.tiling.runtime import Runtime

log = logging.getLogger(__name__)


def label_by_reference(objects: Objects, labels: Labels, runtime: Runtime) -> tuple[Array, Array]:
    """The objects that lie mostly on labelled ground, and whether over half of that part is settlement."""
    grid, index = objects.ids.grid, shapely.STRtree(labels.settlements)
    tiles = [
        tile for tile in grid.tiles(runtime.tile_size) if labels.labelled_area.intersects(grid.box(tile))
    ]
    jobs = [(tile, labels.settlements[index.query(grid.box(tile))]) for tile in tiles]
    known, inside = np.zeros((2, len(objects.pixels)), np.int64)
    for in_labelled_area, in_settlement in runtime.map(
        partial(_overlay, objects.ids, labels.labelled_area), jobs, "Labelling objects"
    ):
        np.add.at(known, in_labelled_area, 1)
        np.add.at(inside, in_settlement, 1)
    chosen = np.flatnonzero(2 * known[1:] > objects.pixels[1:]) + 1
    return chosen, 2 * inside[chosen] > known[chosen]


def _overlay(ids: Raster, labelled_area: shapely.Geometry, job: tuple[Window, Array]) -> tuple[Array, Array]:
    tile, settlements = job
    values = ids.read(tile)
    known = ids.grid.pixels_inside(labelled_area, tile)
    return values[known], values[known & (ids.grid.rasterize(settlements, tile) > 0)]


def label_by_points(objects: Objects, labels: Labels) -> tuple[Array, Array]:
    """The objects under labelled points, each with the label of most of its points."""
    pixels = np.floor(shapely.get_coordinates(objects.ids.grid.to_pixels(labels.points))).astype(int)
    ids = np.array([objects.ids.read(Window(row, col, 1, 1)).item() for col, row in pixels.tolist()])
    lead = np.bincount(ids, np.where(labels.point_labels, 1, -1))
    chosen = np.flatnonzero(lead[1:]) + 1
    if lost := int((~np.isin(ids, chosen)).sum()):
        log.warning("%d labelled points lie on ground never seen, or contradict others on one object.", lost)
    return chosen, lead[chosen] > 0


def weighted_sample(strata: Array, weights: Array, count: int, random: np.random.Generator) -> Array:
    """The indices of up to `count` items of each stratum, with chances in proportion to `weights`."""
    order = np.argsort(random.exponential(size=len(strata)) / weights)
    return np.sort(np.concatenate([order[strata[order] == stratum][:count] for stratum in np.unique(strata)]))
