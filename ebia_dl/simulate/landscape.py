"""Fields, woods, roads and villages, drawn finer than a Landsat pixel."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import shapely
from scipy import ndimage, spatial
from shapely import affinity

from ebia_dl.geo.grid import Grid
from ebia_dl.geo.polygons import geometries
from ebia_dl.support.arrays import Array

FINE = 3  # cells along a pixel
SPACING_M = 860  # between villages
FOREVER = 9999


class Material(IntEnum):
    WATER = 0
    TREES = 1
    GRASS = 2
    REEDS = 3
    WINTER_CROP = 4
    SUMMER_CROP = 5
    SHRUB = 6
    BARE = 7
    GARDEN = 8
    TILE = 9
    CONCRETE = 10
    ASPHALT = 11


@dataclass(frozen=True)
class Village:
    outline: shapely.Polygon
    form: str
    appears: int
    vanishes: int

    def stands_in(self, year: int) -> bool:
        return self.appears <= year < self.vanishes


@dataclass(frozen=True)
class Landscape:
    grid: Grid  # of pixels; the arrays are on `grid.finer(FINE)`
    open_country: Array  # the material of each cell with no village on it
    settled: Array  # and with one
    village_of: Array  # 1 + the index of each cell's village, or 0
    tone: Array  # how much brighter or darker than its material each cell is
    villages: list[Village]

    def materials(self, year: int) -> Array:
        stands = np.array([False, *(village.stands_in(year) for village in self.villages)])
        return np.where(stands[self.village_of], self.settled, self.open_country)


def noise(shape: tuple[int, ...], scale: float, random: np.random.Generator) -> Array:
    """A smooth field of unit variance, with features about `scale` cells wide."""
    step = max(int(scale / 2), 1)
    coarse = ndimage.gaussian_filter(
        random.standard_normal([side // step + 2 for side in shape]), scale / step / 2
    )
    field = ndimage.zoom(coarse, step, order=1)[: shape[0], : shape[1]]
    return np.asarray((field - field.mean()) / field.std())


def make_landscape(grid: Grid, random: np.random.Generator) -> Landscape:
    fine = grid.finer(FINE)
    shape = fine.window.shape
    villages = _villages(grid, random)
    outlines = geometries(village.outline for village in villages)
    village_of = fine.burn(outlines, fine.window)
    country, tone = _countryside(shape, random)

    # Confusers: lone sheds and yards, which are built but no settlement.
    sheds = shapely.points(random.uniform(grid.bounds()[:2], grid.bounds()[2:], (2 * len(villages), 2)))
    country[
        fine.burn(shapely.buffer(sheds, random.uniform(12, 45, len(sheds)), cap_style="square"), fine.window)
        > 0
    ] = Material.CONCRETE
    roads = fine.burn(_roads(outlines, random), fine.window) > 0
    country[roads] = Material.ASPHALT

    # Roofs cover a tenth to a half of a village, and cluster; the rest is gardens, trees and ponds.
    density = np.array([0, *(0.6 if v.form == "town" else random.uniform(0.1, 0.42) for v in villages)])[
        village_of
    ]
    leafy = random.uniform(-0.3, 1.0, len(villages) + 1)[village_of]
    settled = np.where(noise(shape, 4, random) > leafy, Material.TREES, Material.GARDEN)
    roofs = random.random(shape) < density * (1 + 0.8 * noise(shape, 8, random))
    settled[roofs] = np.where(random.random(shape) < 0.6, Material.TILE, Material.CONCRETE)[roofs]
    settled[noise(shape, 6, random) > 1.9] = Material.WATER
    gridded = np.array([False, *(v.form in ("gridded", "town") for v in villages)])[village_of]
    settled[roads | (gridded & (np.indices(shape) % 9 == 0).any(0))] = Material.ASPHALT
    return Landscape(grid, country, settled, village_of, tone, villages)


def _countryside(shape: tuple[int, int], random: np.random.Generator) -> tuple[Array, Array]:
    seeds = random.random(shape) < 1 / 450
    rows, cols = ndimage.distance_transform_edt(~seeds, (1, 1.6), return_distances=False, return_indices=True)
    kinds = [
        Material.WINTER_CROP,
        Material.SUMMER_CROP,
        Material.GRASS,
        Material.BARE,
        Material.TREES,
        Material.SHRUB,
        Material.GARDEN,
    ]
    country = random.choice(kinds, shape, p=[0.36, 0.32, 0.13, 0.06, 0.06, 0.04, 0.03])[rows, cols]
    hedges = (ndimage.morphological_gradient(rows * shape[1] + cols, 2) > 0) & (
        noise(shape, 30, random) > 0.7
    )
    country[hedges | (noise(shape, 70, random) > 1.4)] = Material.TREES
    wetness = noise(shape, 90, random)
    country[wetness > 1.9] = Material.REEDS
    country[wetness > 2.15] = Material.WATER
    return country, 1 + 0.09 * random.standard_normal(shape)[rows, cols] + 0.04 * noise(shape, 5, random)


def _villages(grid: Grid, random: np.random.Generator) -> list[Village]:
    west, south, east, north = grid.bounds()
    xs, ys = (
        np.arange(low + SPACING_M / 2, high - SPACING_M / 3, SPACING_M)
        for low, high in ((west, east), (south, north))
    )
    places = np.stack(np.meshgrid(xs, ys), -1).reshape(-1, 2)
    town = _blob(SPACING_M * 0.7, random)
    villages = [Village(affinity.translate(town, *places[len(xs) + 1] + SPACING_M / 2), "town", 0, FOREVER)]
    for x, y in places + random.uniform(-140, 140, places.shape):
        form, size = (
            str(random.choice(["compact", "linear", "gridded"], p=[0.5, 0.3, 0.2])),
            random.uniform(85, 210),
        )
        if form == "compact":
            outline = _blob(size, random)
        elif form == "linear":
            outline = shapely.LineString(
                [(-1.5 * size, 0), (0, random.normal(0, 40)), (1.5 * size, 0)]
            ).buffer(random.uniform(35, 60), 2)
        else:
            outline = shapely.box(-size, -0.7 * size, size, 0.7 * size)
        outline = affinity.translate(
            outline if form == "gridded" else affinity.rotate(outline, random.uniform(0, 180)), x, y
        )
        fate, when = random.random(), int(random.choice([2003, 2008, 2013]))
        if all(outline.distance(other.outline) > 90 for other in villages) and grid.box().contains(outline):
            villages.append(
                Village(outline, form, when if fate < 0.1 else 0, when if fate > 0.92 else FOREVER)
            )
    return villages


def _blob(radius: float, random: np.random.Generator) -> shapely.Polygon:
    angles = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    reach = radius * (
        1
        + sum(random.uniform(0, 0.3 / k**0.5) * np.cos(k * angles + random.uniform(0, 7)) for k in (2, 3, 5))
    )
    return shapely.Polygon(np.stack([reach * np.cos(angles), reach * np.sin(angles)], 1))


def _roads(outlines: Array, random: np.random.Generator) -> Array:
    places = shapely.get_coordinates(shapely.centroid(outlines))
    nearest = spatial.KDTree(places).query(places, 3)[1]
    lines = shapely.linestrings([places[[a, b]] for a, *others in nearest for b in others])
    return np.asarray(shapely.buffer(lines, random.choice([4, 6, 11], len(lines))))
