"""Turning a mapped landscape into country that well-mapped places lack: wilderness, coasts, canals."""

from dataclasses import replace

import numpy as np
import shapely
from rasterio.features import shapes
from shapely.ops import substring

from ebia_dl.common.arrays import Array
from ebia_dl.geo.polygons import clip, dissolve, drop_empty, geometry_array, polygon_parts
from ebia_dl.labels.osm import settlements_from
from ebia_dl.simulate.landscape import Landscape, LandUse
from ebia_dl.simulate.noise import fractal_noise, log_uniform, smooth_noise
from ebia_dl.simulate.procedural import draw_landscape, winding_line
from ebia_dl.simulate.region import CLIMATES, Region

# The chances of wilderness, of many small villages on roads, of ragged ones off them, and of ribbons.
_CHANCES = {
    "temperate": (0.04, 0.05, 0.06, 0.04),
    "mediterranean": (0.25, 0.08, 0.12, 0.02),
    "monsoon": (0.15, 0.12, 0.65, 0.25),
    "savanna": (0.65, 0.15, 0.1, 0.1),
    "arid": (0.6, 0.15, 0.15, 0.1),
}
COASTS = 0.08
SMALLEST_HAMLET_M2 = 5000
CLEARED_M = 60  # around a settlement that is taken away


def vary_landscape(
    landscape: Landscape, region: Region, random: np.random.Generator
) -> tuple[Landscape, Region]:
    """The landscape and its region, often as they are, and else changed as suits the climate."""
    climate = next(name for name, each in CLIMATES.items() if each == region.climate)
    is_wild, has_hamlets, has_ragged_villages, has_ribbons = random.random(4) < _CHANCES[climate]
    if has_hamlets:
        landscape = draw_landscape(landscape.grid, random)[0]
    if is_wild:
        landscape = as_wilderness(landscape, random)
        region = replace(region, farmed=random.beta(0.5, 5), confusers=0.4 * region.confusers)
    if has_ragged_villages:
        landscape = with_ragged_villages(landscape, random)
    if has_ribbons:
        landscape = with_ribbons(landscape, random)
    if random.random() < COASTS:
        landscape = with_sea(landscape, random)
    return landscape, region


def as_wilderness(landscape: Landscape, random: np.random.Generator) -> Landscape:
    """With no mapped fields or tracks, and only some of its settlements."""
    grid, land_use = landscape.grid, landscape.land_use
    stays = random.random(len(landscape.settlements)) < random.uniform(0.3, 0.9)
    kept, gone = landscape.settlements[stays], landscape.settlements[~stays]
    near_kept, near_gone = (
        grid.rasterize(shapely.buffer(each, CLEARED_M, quad_segs=2), grid.window) > 0 for each in (kept, gone)
    )
    lasting = [LandUse.WATER, LandUse.WETLAND, LandUse.SAND_OR_ROCK, LandUse.ROAD]
    if random.random() < 0.5:
        lasting.append(LandUse.FOREST)
    is_kept = (np.isin(land_use, lasting) & ~near_gone) | (near_kept & (land_use >= LandUse.RESIDENTIAL))
    return Landscape(grid, np.where(is_kept, land_use, np.uint8(LandUse.UNMAPPED)), kept)


def with_ragged_villages(landscape: Landscape, random: np.random.Generator) -> Landscape:
    """With many small villages of no plan among the fields, which only paths lead to."""
    grid, land_use = landscape.grid, landscape.land_use
    shape = land_use.shape
    size = log_uniform(220, 600, random) / grid.resolution
    fray = smooth_noise(shape, random.uniform(50, 110) / grid.resolution, random)
    height = smooth_noise(shape, size, random) + random.uniform(0.15, 0.5) * fray
    is_settled = (height > random.uniform(1.4, 2.2)) & (land_use <= LandUse.SCRUB)
    traced = shapes(is_settled.astype(np.uint8), is_settled, transform=grid.transform)
    pieces = geometry_array(shapely.geometry.shape(piece).simplify(grid.resolution) for piece, _ in traced)
    pieces = pieces[shapely.area(pieces) > SMALLEST_HAMLET_M2]
    # Gaps and holes are closed, as in OpenStreetMap's outlines.
    outlines = drop_empty(clip(settlements_from(polygon_parts(pieces), pieces[:0]), grid.box()))
    is_village = (grid.rasterize(outlines, grid.window) > 0) & (land_use < LandUse.WATER)
    land_use = np.where(is_village, np.uint8(LandUse.RESIDENTIAL), land_use)
    return Landscape(grid, land_use, dissolve(np.concatenate([landscape.settlements, outlines])))


def with_ribbons(landscape: Landscape, random: np.random.Generator) -> Landscape:
    """With canals or roads across it, and settlements a few houses deep along stretches of these."""
    grid, land_use = landscape.grid, landscape.land_use.copy()
    low, high = np.reshape(grid.bounds(), (2, 2))
    lines, ribbons = [], []
    for _ in range(random.integers(2, 6)):
        axis, ends = random.integers(2), random.uniform(low, high, (2, 2))
        ends[:, axis] = low[axis], high[axis]
        lines.append(line := winding_line(ends[0], ends[1], log_uniform(0.005, 0.07, random), random))
        for start in random.uniform(0, line.length - 200, random.integers(1, 5)):
            stretch = substring(line, start, start + log_uniform(250, 2000, random))
            bank = stretch.offset_curve(random.uniform(-25, 25))
            ribbons.append(bank.buffer(random.uniform(40, 95), quad_segs=2))
    outlines = drop_empty(clip(geometry_array(ribbons), grid.box()))
    layers = {LandUse.RESIDENTIAL: outlines, LandUse.ROAD: shapely.buffer(lines, 4)}
    if random.random() < 0.7:
        half_width = random.uniform(4, 14)
        layers |= {LandUse.ROAD: shapely.buffer(lines, half_width + 4)}
        layers |= {LandUse.WATER: shapely.buffer(lines, half_width)}
    for use, polygons in layers.items():
        land_use[grid.rasterize(polygon_parts(polygons), grid.window) > 0] = use
    return Landscape(grid, land_use, dissolve(np.concatenate([landscape.settlements, outlines])))


def with_sea(landscape: Landscape, random: np.random.Generator) -> Landscape:
    """With one side under the sea, behind a beach. Settlements end at the shore."""
    grid = landscape.grid
    low, high = np.reshape(grid.bounds(), (2, 2))
    angle, span = random.uniform(0, 2 * np.pi), float(max(high - low))
    along, seaward = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]) * span
    middle = (low + high) / 2 + random.uniform(-0.15, 0.25) * seaward
    coast = winding_line(middle - along, middle + along, random.uniform(0.01, 0.05), random)
    sea = shapely.Polygon([*coast.coords, middle + along + 2 * seaward, middle - along + 2 * seaward])
    shore = sea.buffer(log_uniform(5, 70, random))
    land_use: Array = np.where(
        grid.pixels_inside(shore, grid.window), np.uint8(LandUse.SAND_OR_ROCK), landscape.land_use
    )
    shoals = fractal_noise(land_use.shape, 80, random) > random.uniform(2, 5)
    land_use[grid.pixels_inside(sea.buffer(0), grid.window) & ~shoals] = LandUse.WATER
    return Landscape(grid, land_use, polygon_parts(shapely.difference(landscape.settlements, shore)))
