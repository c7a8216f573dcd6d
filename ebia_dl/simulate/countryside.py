"""Painting the open country: fields, woods and wild ground, and what is mistaken there for a village."""

import numpy as np
from scipy import ndimage
from scipy.special import ndtri

from ebia_dl.common.arrays import Array
from ebia_dl.simulate.canvas import Canvas
from ebia_dl.simulate.landscape import LandUse
from ebia_dl.simulate.materials import VARIANTS, Material
from ebia_dl.simulate.noise import log_uniform
from ebia_dl.simulate.parcels import parcel_edges
from ebia_dl.simulate.region import Region

ZONED = (LandUse.RESIDENTIAL, LandUse.WORKS)


def without_zoning(land_use: Array) -> Array:
    """Residential land and works would give the label away, so they take the use of the nearest open land."""
    zoned, is_open = np.isin(land_use, ZONED), land_use[::3, ::3] <= LandUse.FOREST
    if not (zoned.any() and is_open.any()):
        return np.where(zoned, np.uint8(LandUse.UNMAPPED), land_use)
    rows, cols = ndimage.distance_transform_edt(~is_open, return_distances=False, return_indices=True)
    nearest = land_use[::3, ::3][rows, cols].repeat(3, 0).repeat(3, 1)
    return np.where(zoned, nearest[: len(land_use), : land_use.shape[1]], land_use)


def paint_countryside(canvas: Canvas, land_use: Array, region: Region, far_from_houses: Array) -> None:
    clumps = canvas.noise(canvas.random.uniform(6, 18))
    crowns = canvas.variants_by(canvas.squares(15))
    land_use = _with_lakes(canvas, land_use, far_from_houses)
    _paint_fields(canvas, land_use, region)
    _paint_hedges(canvas, land_use, region, clumps, crowns)
    _paint_wild_ground(canvas, land_use, region, clumps, crowns)
    _paint_forests(canvas, land_use, region, clumps, crowns)
    _paint_streams(canvas, region, far_from_houses, clumps, crowns)
    _paint_shores(canvas, land_use, region, clumps, crowns)
    _paint_covered_fields(canvas, region, far_from_houses)
    for place in canvas.random_cells(far_from_houses, canvas.count(0.028 * region.confusers)):
        _paint_pit(canvas, place, far_from_houses)
    water = land_use == LandUse.WATER
    canvas.paint(water, Material.WATER, canvas.variants_by(ndimage.label(water)[0]))
    shallows = water & ~ndimage.minimum_filter(water, int(canvas.random.uniform(20, 90) / canvas.cell_m))
    canvas.paint(shallows & (canvas.noise(300) > 0.3), Material.WATER, int(canvas.random.integers(VARIANTS)))


def level_exceeded_on(share: float) -> float:
    """The level that a field of unit variance passes on `share` of the ground."""
    return float(-ndtri(np.clip(share, 1e-4, 1 - 1e-4)))


def _with_lakes(canvas: Canvas, land_use: Array, allowed: Array) -> Array:
    """Now and then lakes, a broad river or the sea take the place of open land."""
    random = canvas.random
    if random.random() < 0.7:
        return land_use
    height = canvas.fractal(log_uniform(600, 4000, random), random.uniform(0.35, 0.5))
    flooded = (
        height > random.uniform(0.9, 2) if random.random() < 0.6 else abs(height) < random.uniform(0.03, 0.15)
    )
    return np.where(flooded & allowed & (land_use < LandUse.RESIDENTIAL), np.uint8(LandUse.WATER), land_use)


def _paint_fields(canvas: Canvas, land_use: Array, region: Region) -> None:
    use = canvas.uniform_by_id(canvas.parcels)
    canvas.material.fill(Material.CROP)
    canvas.paint(use < region.pasture * np.where(land_use == LandUse.FARMLAND, 0.5, 1), Material.MEADOW)
    canvas.paint(use > 1 - region.orchards, Material.ORCHARD)
    canvas.paint(abs(use - 0.6) < region.wasteland / 2, Material.WASTELAND)
    canvas.paint(np.isin(land_use, (LandUse.GRASS, LandUse.PARK)), Material.MEADOW)
    canvas.paint(land_use == LandUse.ORCHARD, Material.ORCHARD)


def _paint_hedges(canvas: Canvas, land_use: Array, region: Region, clumps: Array, crowns: Array) -> None:
    on_edge, edge = parcel_edges(canvas.parcels)
    kind = canvas.uniform_by_id(edge)
    margin = Material(canvas.random.choice([Material.MEADOW, Material.RANGELAND, Material.EARTH]))
    canvas.paint(on_edge & (kind > canvas.random.uniform(0.5, 1)), margin)
    hedges = ndimage.maximum_filter(on_edge & (kind < region.hedges * min(region.field_m / 100, 1)), 2)
    beside_roads = ndimage.maximum_filter(np.isin(land_use, (LandUse.ROAD, LandUse.RAIL)), 3)
    canvas.paint(beside_roads, Material.MEADOW, 0)
    avenues = ndimage.maximum_filter(beside_roads, 3) & (
        canvas.noise(400) > level_exceeded_on(1.5 * region.hedges)
    )
    lone_trees = clumps > level_exceeded_on(log_uniform(0.0005, 0.025, canvas.random))
    park_trees = (land_use == LandUse.PARK) & (clumps > 0.5)
    canvas.paint(((hedges | avenues) & (clumps > -0.6)) | lone_trees | park_trees, Material.BROADLEAF, crowns)


def _paint_wild_ground(canvas: Canvas, land_use: Array, region: Region, clumps: Array, crowns: Array) -> None:
    random = canvas.random
    unfarmed = canvas.fractal(random.uniform(400, 1800)) > level_exceeded_on(1 - region.farmed)
    wild = ((land_use == LandUse.UNMAPPED) & unfarmed) | np.isin(land_use, (LandUse.SCRUB, LandUse.WETLAND))
    lushness = canvas.fractal(random.uniform(150, 900), random.uniform(0.55, 0.85))
    # Neighbouring variants of these materials are alike, so the ground changes by degrees.
    graded = ((canvas.fractal(500, 0.7) / 6 + 0.5).clip(0, 0.999) * VARIANTS).astype(np.uint8)
    canvas.paint(wild, Material.RANGELAND, graded)
    canvas.paint(wild & (land_use == LandUse.WETLAND) & (lushness < 0.5), Material.REEDS)
    mixing = random.uniform(0.3, 0.9)
    growth = np.float32(np.sqrt(1 - mixing**2)) * lushness + np.float32(mixing) * clumps
    rocky = random.beta(0.5, 5) * (1.2 - region.wooded)
    canvas.paint(wild & (-growth > level_exceeded_on(rocky)), Material.ROCK)
    canvas.paint(
        wild & (growth > level_exceeded_on(0.7 * region.wooded + random.uniform(0, 0.35))), Material.SHRUB
    )
    canvas.paint(wild & (growth > level_exceeded_on(0.7 * region.wooded)), Material.BROADLEAF, crowns)
    canvas.paint((land_use == LandUse.SAND_OR_ROCK) & (growth < 1), Material.ROCK, graded)


def _paint_forests(canvas: Canvas, land_use: Array, region: Region, clumps: Array, crowns: Array) -> None:
    forest = land_use == LandUse.FOREST
    stand = canvas.uniform_by_id(canvas.parcels)
    planted = np.float32(canvas.random.uniform(0, 1.5))
    needles = canvas.fractal(350, 0.75) + planted * 3.5 * (stand - 0.5) + 0.4 * clumps
    is_conifer = needles > level_exceeded_on(region.conifers) * np.sqrt(1.2 + planted**2)
    canvas.paint(forest, np.where(is_conifer, Material.CONIFER, Material.BROADLEAF))
    np.copyto(canvas.variant, crowns, where=forest & (clumps > canvas.random.uniform(-2, 0.5)))
    felled = canvas.uniform_by_id(canvas.parcels) < canvas.random.beta(0.7, 14)
    gaps = clumps < -canvas.random.uniform(1.1, 3.5)
    canvas.paint(forest & (gaps | (felled & (clumps < 1))), Material.RANGELAND)


def _paint_streams(canvas: Canvas, region: Region, allowed: Array, clumps: Array, crowns: Array) -> None:
    """Winding lines of trees, or in dry country of sand."""
    random = canvas.random
    if random.random() < 0.5:
        return
    course = abs(canvas.fractal(random.uniform(1500, 4000), 0.48))
    width = log_uniform(0.008, 0.05, random)
    canvas.paint(allowed & (course < 2 * width) & (clumps > -0.5), Material.BROADLEAF, crowns)
    if random.random() > region.wooded:
        canvas.paint(allowed & (course < width) & (clumps < 1), Material.ROCK, int(random.integers(VARIANTS)))


def _paint_shores(canvas: Canvas, land_use: Array, region: Region, clumps: Array, crowns: Array) -> None:
    """Trees and reeds along all water, and bars of sand along the wide."""
    water, random = land_use == LandUse.WATER, canvas.random
    if not water.any():
        return
    kind = canvas.noise(220)
    reach = int(random.uniform(25, 70) / canvas.cell_m)
    bank = ndimage.maximum_filter(water, reach // 2 + 1)
    canvas.paint(bank & (kind + clumps > level_exceeded_on(0.6 * region.wooded)), Material.BROADLEAF, crowns)
    shore = ndimage.maximum_filter(ndimage.minimum_filter(water, 5), 5 + 2 * reach)
    canvas.paint(shore & (kind > 0.6) & (clumps < 0.7), Material.REEDS)
    sand = shore & (0.4 * clumps - kind > level_exceeded_on(random.beta(0.5, 3)))
    canvas.paint(sand, Material.ROCK, VARIANTS - 1)


def _paint_covered_fields(canvas: Canvas, region: Region, allowed: Array) -> None:
    """Greenhouses, fish ponds and solar farms, each on some fields of one neighbourhood."""
    random = canvas.random
    kinds = {Material.GREENHOUSE: 0.05, Material.WATER: 0.02, Material.SOLAR_PANEL: 0.015}
    fields = allowed & np.isin(canvas.material, (Material.CROP, Material.MEADOW))
    for material, per_km2 in kinds.items():
        for place in canvas.random_cells(fields, canvas.count(per_km2 * region.confusers)):
            length = log_uniform(50, 450, random)
            part, cut, x, y = canvas.around(place, 1.5 * length)
            inside = (abs(x) < length) & (abs(y) < length * random.uniform(0.4, 1))
            inside &= allowed[cut]
            if material == Material.SOLAR_PANEL:
                part.paint(inside, Material.MEADOW, 0)
                part.paint(inside & (y % 10 < 6) & (x % 150 > 8), material, 0)
            else:
                taken = part.uniform_by_id(part.parcels) < random.uniform(0.3, 0.9)
                part.paint(inside & taken & (x % random.uniform(50, 200) > 7), material)


def _paint_pit(canvas: Canvas, place: tuple[int, int], allowed: Array) -> None:
    """A quarry or an open-pit mine: benches of spoil, with water and weeds."""
    random = canvas.random
    radius = log_uniform(60, 350, random) if random.random() < 0.88 else random.uniform(500, 1500)
    part, cut, x, y = canvas.around(place, 1.6 * radius)
    depth = 1 - np.hypot(x, y * random.uniform(1, 1.8)) / radius + 0.14 * part.fractal(radius)
    inside = (depth > 0) & allowed[cut]
    across = depth * radius if random.random() < 0.5 else x + 8 * part.fractal(200)
    benches = across / random.uniform(15, 70) + random.uniform(0.1, 0.8) * part.noise(40)
    part.paint(inside, Material.SPOIL, part.variants_by(np.floor(benches).astype(np.int32)))
    part.paint(inside & (part.fractal(150, 0.8) > random.uniform(0.5, 2.5)), Material.RANGELAND)
    part.paint(inside & (depth > random.uniform(0.4, 1.4)), Material.WATER, int(random.integers(VARIANTS)))
