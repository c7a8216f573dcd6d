"""From a map to the materials on the ground."""

from dataclasses import dataclass, replace

import numpy as np
import shapely
from scipy import ndimage

from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import Grid
from ebia_dl.labels.legends import Cover
from ebia_dl.simulate import buildings
from ebia_dl.simulate.canvas import Canvas
from ebia_dl.simulate.countryside import paint_countryside, without_zoning
from ebia_dl.simulate.landscape import Landscape
from ebia_dl.simulate.materials import COVER_OF, VARIANTS, Material
from ebia_dl.simulate.parcels import cut_parcels
from ebia_dl.simulate.region import Region
from ebia_dl.simulate.wilderness import paint_wilderness

CLEARED_M = 40  # beyond a village's outline, so that its gardens go with it
ROOFS = (Material.ROOF, Material.HALL_ROOF)


@dataclass(frozen=True)
class Surface:
    """`kind` is each cell's material × `VARIANTS` + its variant; `unbuilt` is the same with nothing built."""

    grid: Grid
    region: Region
    kind: Array
    unbuilt: Array

    @property
    def material(self) -> Array:
        return (self.kind // VARIANTS).astype(np.uint8)

    def cover(self) -> Array:
        """Each cell's land-cover class. The ground beside a roof is built, as land-cover products have it."""
        material = self.material
        beside_roof = ndimage.maximum_filter(np.isin(material, ROOFS), 2 * int(10 / self.grid.resolution) + 1)
        return np.where(beside_roof, np.uint8(Cover.BUILT), COVER_OF[material])

    def without(self, villages: Array) -> "Surface":
        """The same ground before `villages` were built, or after they were cleared."""
        cleared = self.grid.rasterize(shapely.buffer(villages, CLEARED_M), self.grid.window) > 0
        return replace(self, kind=np.where(cleared, self.unbuilt, self.kind))


def make_surface(landscape: Landscape, region: Region, random: np.random.Generator) -> Surface:
    land_use, cell_m = without_zoning(landscape.land_use), landscape.grid.resolution
    parcels = cut_parcels(landscape, region.field_m, random)
    canvas = Canvas(np.zeros_like(land_use), np.zeros_like(land_use), parcels, cell_m, random)
    canvas.variant[:] = canvas.variants_by(parcels)

    def kinds() -> Array:
        return np.asarray(canvas.material.astype(np.uint16) * VARIANTS + canvas.variant)

    roofs = buildings.all_roofs(canvas, landscape, region)
    to_roof_m = np.full(roofs.shape, np.inf, np.float32)
    if roofs.any():
        to_roof_m[:] = ndimage.distance_transform_edt(~roofs) * cell_m
    paint_countryside(canvas, land_use, region, far_from_houses=to_roof_m > 45)
    paint_wilderness(canvas, region, far_from_houses=to_roof_m > 45)
    unbuilt = kinds()
    buildings.paint_motorways(canvas, region, allowed=to_roof_m > 15)
    buildings.paint_plots(canvas, land_use, region, roofs, to_roof_m)
    buildings.paint_roads(canvas, land_use, region)
    buildings.paint_roofs(canvas, roofs, to_roof_m, region)
    if region.overhung:
        buildings.paint_crowns(canvas, to_roof_m, region)
    return Surface(landscape.grid, region, kinds(), unbuilt)
