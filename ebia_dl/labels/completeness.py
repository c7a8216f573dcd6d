"""Where outlines may lack a settlement. Ground counts as open country only if nothing speaks against it."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import shapely
from scipy import ndimage

from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import HECTARE, Window, trim_halo
from ebia_dl.geo.polygons import polygon_parts
from ebia_dl.labels.land_cover import main_class
from ebia_dl.labels.legends import Cover
from ebia_dl.tiling.raster import Raster
from ebia_dl.tiling.runtime import Runtime
from ebia_dl.tiling.vectorise import vectorise

VILLAGE_M = 300  # a village's node lies this near to its outline, if it has one
MIN_VILLAGES = 5  # fewer say nothing of how complete the outlines are
MIN_OUTLINED = 0.5  # of the named villages
ROAD_M = 60  # built ground that is narrower is a road, or the rim of an outline
MIN_PATCH_HA = 0.36
YARD_M = 30  # the built ground that goes with a farm's buildings
MOST_UNEXPLAINED_HA = 1


@dataclass(frozen=True)
class NamedVillages:
    """The villages and towns that OpenStreetMap names in an area."""

    count: int
    unoutlined: Array  # the points of those that have no outline

    @classmethod
    def of(cls, places: Array, settlements: Array, area: shapely.Geometry) -> "NamedVillages":
        places = places[shapely.intersects(area, places)]
        outlined = shapely.STRtree(settlements).query(places, "dwithin", distance=VILLAGE_M)[0]
        return cls(len(places), np.delete(places, outlined))

    @property
    def are_mostly_unoutlined(self) -> bool:
        return self.count >= MIN_VILLAGES and len(self.unoutlined) > (1 - MIN_OUTLINED) * self.count

    @property
    def doubtful_ground(self) -> shapely.Geometry:
        return shapely.union_all(shapely.buffer(self.unoutlined, VILLAGE_M, quad_segs=4))

    def summary(self, source: str = "it") -> str:
        if not self.count:
            return ""
        return (
            f"Of the {self.count} villages and towns {source} names, {len(self.unoutlined)} lack an outline."
        )


def unexplained_built_ground(
    settlements: Array, farms: Array, cover: Raster, runtime: Runtime
) -> shapely.Geometry:
    """The ground around built patches that have no outline, and that are more than the `farms` on them.

    `farms` are the outlines of groups of buildings that are known to be no settlement.
    """
    patches = vectorise(partial(_built_up, cover), cover.grid, runtime)
    outlined = shapely.union_all(settlements)
    rest = polygon_parts(shapely.difference(shapely.multipolygons(patches), outlined.buffer(ROAD_M)))
    rest = rest[shapely.area(rest) >= MIN_PATCH_HA * HECTARE]
    near_farms = shapely.STRtree(farms)
    doubtful = [
        each for each in rest if not _is_explained(each, farms[near_farms.query(each.buffer(YARD_M))])
    ]
    return shapely.union_all(shapely.buffer(doubtful, ROAD_M, quad_segs=2)).difference(outlined)


def _is_explained(patch: shapely.Geometry, farms: Array) -> bool:
    unexplained = patch - shapely.union_all(shapely.buffer(farms, YARD_M, quad_segs=2))
    return bool(unexplained.area < min(patch.area / 2, MOST_UNEXPLAINED_HA * HECTARE))


def _built_up(cover: Raster, window: Window) -> Array:
    """Built pixels in patches wider than a road."""
    size = max(round(ROAD_M / cover.grid.resolution), 1)
    built = main_class(cover.read(window.grow(size))) == Cover.BUILT
    return trim_halo(ndimage.binary_opening(built, np.ones((size, size))), size)
