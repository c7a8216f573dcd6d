"""Painting ground that is no village and may look like one: sand, burn scars, clearings, marsh, pivots."""

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.simulate.canvas import Canvas
from ebia_dl.simulate.countryside import level_exceeded_on
from ebia_dl.simulate.materials import VARIANTS, Material
from ebia_dl.simulate.noise import log_uniform
from ebia_dl.simulate.region import Region

WILD = (Material.RANGELAND, Material.SHRUB, Material.BROADLEAF, Material.REEDS, Material.ROCK)


def paint_wilderness(canvas: Canvas, region: Region, far_from_houses: Array) -> None:
    wild = np.isin(canvas.material, WILD)
    if region.like_crops:
        _group_crops(canvas, region.like_crops)
    if region.sandy:
        _paint_sand(canvas, wild, region.sandy)
    if region.cleared:
        _paint_clearings(canvas, wild, region.cleared)
    if region.burnt:
        _paint_burn_scars(canvas, wild, region.burnt)
    if region.marshy:
        _paint_marsh(canvas, far_from_houses & (canvas.material != Material.WATER), region.marshy)
    if region.eroded:
        _paint_worn_ground(canvas, far_from_houses & (canvas.material != Material.WATER), region.eroded)
    if region.farm_ponds:
        ponds = canvas.noise(canvas.random.uniform(25, 70)) > level_exceeded_on(region.farm_ponds)
        canvas.paint(ponds & far_from_houses, Material.WATER, canvas.variants_by(canvas.squares(300)))
    if region.gallery_forest:
        _paint_valleys(canvas, far_from_houses & (canvas.material != Material.WATER))
    if region.pivots:
        _paint_pivots(canvas, far_from_houses & (canvas.material != Material.WATER))


def _graded(field: Array) -> Array:
    """The variants for a field of unit variance, of a material whose neighbouring variants are alike."""
    return np.asarray(((field / 5 + 0.5).clip(0, 0.999) * VARIANTS).astype(np.uint8))


def _group_crops(canvas: Canvas, share: float) -> None:
    """Small fields go by the lie of the land: one crop in the valleys, another on the slopes and the tops."""
    random = canvas.random
    height = abs(canvas.fractal(log_uniform(250, 1200, random), random.uniform(0.5, 0.75)))
    zones = (height * random.uniform(1.2, 3) + 0.6 * canvas.uniform_by_id(canvas.parcels)).astype(np.int32)
    follows = (canvas.material == Material.CROP) & (canvas.uniform_by_id(canvas.parcels) < share)
    canvas.paint(follows, Material.CROP, canvas.variants_by(zones))


def _paint_worn_ground(canvas: Canvas, allowed: Array, share: float) -> None:
    """Pans, gullies and cattle posts. Only their lack of roofs and roads tells them from a swept village."""
    random = canvas.random
    wear = canvas.fractal(log_uniform(120, 600, random), random.uniform(0.5, 0.8)) - level_exceeded_on(share)
    is_bare = canvas.uniform() < np.minimum(wear * random.uniform(1, 4) + 0.4, random.uniform(0.5, 1))
    material = Material(random.choice([Material.SWEPT_EARTH, Material.ROCK], p=[0.7, 0.3]))
    canvas.paint(allowed & is_bare, material, canvas.variants_by(canvas.squares(random.uniform(15, 200))))


def _paint_sand(canvas: Canvas, allowed: Array, share: float) -> None:
    """Sheets of sand, often in dunes, with a few bushes."""
    random = canvas.random
    across = canvas.axes()[0]
    crests = np.sin(across / log_uniform(12, 120, random) + random.uniform(1, 4) * canvas.noise(400))
    tone = random.uniform(0, 1) * crests + 0.6 * canvas.fractal(900)
    sand = allowed & (canvas.fractal(2000) > level_exceeded_on(share))
    canvas.paint(sand & (canvas.uniform() > log_uniform(0.002, 0.15, random)), Material.SAND, _graded(tone))


def _paint_clearings(canvas: Canvas, allowed: Array, share: float) -> None:
    """Rounded plots of shifting cultivation, in groups: bare, under a crop, or growing over."""
    random = canvas.random
    groups = canvas.noise(random.uniform(500, 1500)) * np.float32(random.uniform(0.2, 0.9))
    for material in (Material.CROP, Material.RANGELAND, Material.EARTH):
        part = share / (6 if material == Material.EARTH else 2)
        plots = canvas.noise(log_uniform(40, 150, random)) + groups > 1.15 * level_exceeded_on(part)
        canvas.paint(allowed & plots, material, canvas.variants_by(canvas.parcels))


def _paint_burn_scars(canvas: Canvas, allowed: Array, share: float) -> None:
    """Two fires of different ages, with ragged fronts and islands that were spared."""
    random = canvas.random
    for age in (random.integers(VARIANTS // 2), 0):
        front = canvas.fractal(log_uniform(400, 3000, random), random.uniform(0.55, 0.8))
        burnt = allowed & (front > level_exceeded_on(share / 2))
        spared = (canvas.material == Material.BROADLEAF) & (canvas.uniform() < random.random())
        canvas.paint(
            burnt & ~spared, Material.ASH, _graded(canvas.fractal(300, random.uniform(0.7, 1))) // 2 + age
        )


def _paint_marsh(canvas: Canvas, allowed: Array, share: float) -> None:
    """Old river beds and flooded pits. They are as grainy as a village."""
    random = canvas.random
    marsh = allowed & (canvas.fractal(random.uniform(400, 1500), 0.5) > level_exceeded_on(share))
    height, growth = canvas.fractal(log_uniform(50, 250, random), 0.6), canvas.noise(random.uniform(15, 50))
    canvas.paint(marsh, Material.REEDS, _graded(growth + height))
    canvas.paint(marsh & (growth > random.uniform(-0.6, 1.2)), Material.BROADLEAF)
    canvas.paint(marsh & (height < random.uniform(-1, 0.2)), Material.WATER, int(random.integers(VARIANTS)))


def _paint_valleys(canvas: Canvas, allowed: Array) -> None:
    """A stream with its tributaries, under dark trees or in grassy bottoms."""
    random = canvas.random
    size, width = random.uniform(1500, 3500), log_uniform(0.02, 0.09, random)
    stream = abs(canvas.fractal(size, 0.45))
    reach = (1 - stream / random.uniform(0.4, 1.2)).clip(0)
    valleys = np.minimum(stream, abs(canvas.fractal(size / 3, 0.5)) / (1.5 * reach + 1e-3))
    if random.random() < 0.4:
        canvas.paint(allowed & (valleys < 2.5 * width), Material.MEADOW, int(random.integers(VARIANTS)))
    canvas.paint(allowed & (valleys < width), Material(random.choice([Material.CONIFER, Material.BROADLEAF])))


def _paint_pivots(canvas: Canvas, allowed: Array) -> None:
    random = canvas.random
    for place in canvas.random_cells(allowed, 1):
        part, cut, x, y = canvas.around(place, random.uniform(900, 2500))
        step = random.uniform(400, 900)
        circle = (x // step).astype(np.int32) * 1543 + (y // step).astype(np.int32)
        inside = np.hypot(x % step - step / 2, y % step - step / 2) < 0.48 * step
        inside &= allowed[cut] & (part.uniform_by_id(circle) < 0.75)
        part.paint(inside, Material.IRRIGATED, part.variants_by(circle))
