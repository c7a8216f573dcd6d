"""Painting what people built: roofs, with the yards, gardens and trees that follow them, and roads."""

import numpy as np
from scipy import ndimage

from ebia_dl.common.arrays import Array
from ebia_dl.simulate.canvas import Canvas
from ebia_dl.simulate.countryside import level_exceeded_on
from ebia_dl.simulate.landscape import Landscape, LandUse
from ebia_dl.simulate.materials import Material
from ebia_dl.simulate.noise import log_uniform
from ebia_dl.simulate.region import Region

HALL_M2 = 600
FEWEST_ROOFS = 0.04  # of a settlement's ground; with fewer, its map is taken to lack some


def all_roofs(canvas: Canvas, landscape: Landscape, region: Region) -> Array:
    """The mapped roofs, houses in the settlements that lack them, and more lone farms."""
    land_use, random = landscape.land_use, canvas.random
    roofs, free = land_use == LandUse.BUILDING, land_use < LandUse.WATER
    settlement = landscape.grid.rasterize(landscape.settlements, landscape.grid.window)
    cells = np.maximum(np.bincount(settlement.ravel()), 1)
    mapped = np.bincount(settlement[roofs], minlength=len(cells)) / cells
    wanted = random.uniform(0.05, 0.2) * random.lognormal(0, 0.3, len(cells))
    lacking = np.where(mapped < FEWEST_ROOFS, np.maximum(wanted - mapped, 0), 0).astype(np.float32)
    lacking[0] = 0
    if lacking.any():
        roofs |= free & (canvas.uniform() < lacking[settlement] * (1 + 0.7 * canvas.noise(45)))
    if region.roof_cover:
        roofs |= free & (land_use != LandUse.PARK) & _infill(canvas, settlement, mapped, region)

    by_a_road = ndimage.maximum_filter(np.isin(land_use, (LandUse.ROAD, LandUse.TRACK)), 9) & free
    sites = by_a_road & ~ndimage.maximum_filter(settlement > 0, int(200 / canvas.cell_m))
    for place in canvas.random_cells(sites, canvas.count(log_uniform(0.1, 2.5, random) * region.confusers)):
        _, cut, x, y = canvas.around(place, 90)
        for _ in range(random.integers(1, 5)):
            along, across = random.normal(0, 17, 2)
            length, width = log_uniform(5, 32, random), random.uniform(4, 10)
            roofs[cut] |= free[cut] & (abs(x - along) < length) & (abs(y - across) < width)
    return np.asarray(roofs)


def _infill(canvas: Canvas, settlement: Array, mapped: Array, region: Region) -> Array:
    """More roofs, up to the region's cover: in quarters of their own density, and thinning out at the rim."""
    random = canvas.random
    wanted = region.roof_cover * random.lognormal(0, 0.25, len(mapped))
    lacking = np.maximum(wanted - mapped, 0).astype(np.float32)
    lacking[0] = 0
    rim_m = random.uniform(15, 70)
    chance = ndimage.uniform_filter(lacking[settlement], int(rim_m / canvas.cell_m))
    chance *= (1 + random.uniform(0.15, 0.6) * canvas.fractal(250, 0.8)).clip(0)
    houses = canvas.uniform_by_id(canvas.squares(random.uniform(5, 14))) < chance
    # Streets run between the rows of houses, whether they are mapped or not.
    along, across = canvas.axes()
    block_m, street_m = random.uniform(40, 110), random.uniform(0, 11)
    rows, is_block = _strips(along, block_m, street_m)
    is_block &= _strips(across, block_m * random.uniform(1, 2.5), street_m)[1]
    works = (canvas.noise(300) > level_exceeded_on(region.halls)) & (chance > 0.5 * region.roof_cover)
    lots, is_lot = _strips(across, 45, 10)
    halls = is_lot & (canvas.uniform_by_id(rows * 1543 + lots) < 0.4)
    return np.asarray(is_block & np.where(works, halls, houses))


def _strips(distance_m: Array, width_m: float, gap_m: float) -> tuple[Array, Array]:
    """The number of each cell's strip, and whether the cell lies clear of the gap before it."""
    number = np.floor(distance_m / width_m)
    return number.astype(np.int32), distance_m - number * width_m > gap_m


def paint_plots(canvas: Canvas, land_use: Array, region: Region, roofs: Array, to_roof_m: Array) -> None:
    """Gardens, trees and yards. They follow the houses and never the outline, which no sensor sees."""
    random = canvas.random
    plots = canvas.squares(region.patchy * random.uniform(9, 24))
    density = ndimage.uniform_filter(roofs.astype(np.float32), int(90 / canvas.cell_m))
    # Among neighbours the plots join up; a lone shed has hardly any.
    reach = (
        region.plot_m * (0.35 + np.minimum(density * 14, 0.75)) * (0.6 + 0.8 * canvas.uniform_by_id(plots))
    )
    plot = to_roof_m < reach
    if gap := int(region.joined_m / canvas.cell_m):
        neighbours = ndimage.maximum_filter(plot & (density > 0.02), gap)
        plot |= ndimage.minimum_filter(neighbours, gap)
    plot &= land_use != LandUse.WATER

    character = canvas.noise(350)  # one quarter is leafier than the next
    variants = canvas.variants_by(plots)
    canvas.paint(plot, Material.GARDEN, variants)
    canvas.paint(plot & (canvas.uniform_by_id(plots) < random.uniform(0, 0.2)), Material.CROP)
    leafy = canvas.noise(region.patchy * random.uniform(5, 12)) + 0.35 * character - 1.5 * density
    trees = plot & (leafy + 0.15 > level_exceeded_on(region.garden_trees))
    canvas.paint(trees, Material.BROADLEAF)
    canvas.paint(trees & (canvas.uniform_by_id(plots) < 0.5 * region.conifers), Material.CONIFER)

    sealing = region.sealed * (0.35 + 2.6 * density - 0.1 * character) * np.exp(-to_roof_m / 22) * 1.5
    yard = plot & (0.5 * canvas.uniform() + 0.5 * canvas.uniform_by_id(canvas.squares(8)) < sealing)
    canvas.paint(yard, Material.PAVING if region.paved else Material.EARTH)
    if not region.paved and random.random() < 0.6:  # feet and goats wear the grass away
        canvas.paint(plot & ~trees & (canvas.uniform() < random.uniform(0.2, 0.9)), Material.EARTH)
    if region.swept:
        bare = canvas.uniform() < region.swept * (0.75 + 3 * density + 0.2 * canvas.noise(70))
        canvas.paint(plot & ~trees & bare, Material.SWEPT_EARTH, variants)
    if region.ponds:
        ponds = canvas.uniform_by_id(canvas.squares(random.uniform(20, 40))) < region.ponds
        canvas.paint(plot & ponds, Material.WATER, variants)


def paint_roads(canvas: Canvas, land_use: Array, region: Region) -> None:
    random = canvas.random
    roads = land_use == LandUse.ROAD
    stretch = canvas.variants_by(canvas.squares(700))
    if random.random() < 0.3:  # with shoulders
        roads |= ndimage.maximum_filter(roads, 2) & (canvas.uniform() < random.uniform(0.2, 1))
    overhung = np.isin(canvas.material, (Material.BROADLEAF, Material.CONIFER)) & (canvas.uniform() < 0.6)
    tracks = (land_use == LandUse.TRACK) & ~overhung & (canvas.uniform() < random.uniform(0.3, 1))
    canvas.paint(tracks, Material.ROAD if random.random() < 0.25 else Material.EARTH, stretch)
    canvas.paint(roads & ~overhung, Material.ROAD if region.paved else Material.EARTH, stretch)
    canvas.paint(land_use == LandUse.RAIL, Material.RAIL, stretch)
    if region.dirt_road_m:
        worn = ndimage.maximum_filter(land_use == LandUse.ROAD, round(region.dirt_road_m / canvas.cell_m))
        worn &= canvas.uniform() < 0.7 + 0.35 * canvas.noise(500)
        canvas.paint(worn & (land_use != LandUse.WATER), Material.SWEPT_EARTH, stretch)


def paint_motorways(canvas: Canvas, region: Region, allowed: Array) -> None:
    """Wide roads, railways and dikes between their verges: long, grey, and no village."""
    random = canvas.random
    for place in canvas.random_cells(allowed, canvas.count(0.05 * region.confusers)):
        part, cut, x, y = canvas.around(place, 2500)
        bends = random.uniform(0, 350) * np.sin(x / random.uniform(500, 1500))
        aside, half_width = abs(y - bends), random.uniform(5, 20)
        verge = allowed[cut] & (aside < half_width + random.uniform(3, 25))
        part.paint(verge, Material(random.choice([Material.MEADOW, Material.BROADLEAF, Material.RANGELAND])))
        carriageway = verge & (aside < half_width) & (aside > random.choice([0, 0.2]) * half_width)
        material = Material(random.choice([Material.ROAD, Material.PAVING, Material.RAIL], p=[0.5, 0.3, 0.2]))
        if region.dirt_road_m:
            material = Material.SWEPT_EARTH
        part.paint(carriageway, material, part.variants_by((x // 900).astype(np.int32)))


def paint_roofs(canvas: Canvas, roofs: Array, to_roof_m: Array, region: Region) -> None:
    buildings = ndimage.label(roofs)[0]
    # Terraces of houses join up too, but only a hall is wide all over.
    wide = ndimage.minimum_filter(roofs, max(round(18 / canvas.cell_m), 2))
    cells = np.bincount(buildings.ravel())
    is_hall = (cells * canvas.cell_m**2 > HALL_M2) & (
        np.bincount(buildings[wide], minlength=len(cells)) > 0.12 * cells
    )
    halls = roofs & is_hall[buildings]
    apron = ndimage.maximum_filter(halls, int(canvas.random.uniform(20, 55) / canvas.cell_m))
    apron &= (canvas.noise(25) > -0.4) & (to_roof_m > 0) & (canvas.material != Material.WATER)
    canvas.paint(apron, Material.PAVING if region.paved else Material.EARTH)
    canvas.paint(roofs, Material.ROOF, canvas.variants_by(canvas.squares(log_uniform(7, 35, canvas.random))))
    # Among the houses stand barns, shops and schools, roofed as halls are.
    halls |= roofs & (canvas.uniform_by_id(buildings) < region.barns * canvas.random.beta(0.8, 9))
    canvas.paint(halls, Material.HALL_ROOF, canvas.variants_by(buildings))


def paint_crowns(canvas: Canvas, to_roof_m: Array, region: Region) -> None:
    """Trees that reach over the houses. A village under them is as bright in the NIR as its fields."""
    crowns = canvas.noise(canvas.random.uniform(5, 12)) + 0.4 * canvas.noise(70)
    is_hidden = (crowns > 1.08 * level_exceeded_on(region.overhung)) & (to_roof_m < 12)
    canvas.paint(is_hidden & (canvas.material != Material.WATER), Material.BROADLEAF)
