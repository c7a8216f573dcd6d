"""Renderings of one place in two years, between which villages are built and grow, and much else changes."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import shapely
from scipy import ndimage

from ebia_dl.common.arrays import Array
from ebia_dl.geo.polygons import dissolve, geometry_array, polygon_parts
from ebia_dl.routes.unet.pretraining.tiles import write_tile
from ebia_dl.simulate.canvas import Canvas
from ebia_dl.simulate.landscape import read_landscape
from ebia_dl.simulate.materials import VARIANTS, Material
from ebia_dl.simulate.noise import log_uniform
from ebia_dl.simulate.renderer import Renderer
from ebia_dl.simulate.renderings import Scenery, draw_scenery, draw_view, with_labels
from ebia_dl.simulate.spectra import Palette
from ebia_dl.simulate.surface import CLEARED_M, ROOFS

VIEWS = 3  # of each year; those of one number have the same soils and roofs
FATES = {"built": 0.25, "quarter": 0.2, "rim": 0.25, "lasting": 0.3}
LARGEST_NEW_M2, SMALLEST_PART_M2 = 1.5e6, 4000
SMALL_WEIGHT = 0.3


@dataclass(frozen=True)
class PairFiles:
    """Gives the tiles of the earlier and the later year by their number, and makes them if they are missing.

    Settlements only grow. In the other order, a pair shows them shrink and vanish.
    """

    landscapes: list[Path]
    folder: Path

    def __call__(self, number: int) -> list[Path]:
        files = [self.folder / f"{number}-{year}.safetensors" for year in ("earlier", "later")]
        if not files[-1].exists():
            self._render(number, files)
        return files

    def _render(self, number: int, files: list[Path]) -> None:
        random = np.random.default_rng([2, number])
        later = draw_scenery(read_landscape(self.landscapes[number % len(self.landscapes)]), random)
        earlier, added = years_before(later, random)
        palettes = [Palette(later.surface.region, random) for _ in range(VIEWS)]
        for scenery, file in zip((earlier, later), files, strict=True):
            relief = np.random.default_rng([3, number])
            renderer = Renderer(scenery.surface, scenery.resolution, scenery.latitude, relief)
            if random.random() < 0.5:
                renderer.draw_clutter(random)
            made = with_labels(scenery, renderer, [draw_view(renderer, random, each) for each in palettes])
            labels = made.settlements, made.labelled, made.cover, SMALL_WEIGHT
            write_tile(file, made.grid, made.composites, *labels, built_over=made.built_over, sought=added)


def years_before(scenery: Scenery, random: np.random.Generator) -> tuple[Scenery, Array]:
    """The same place with fewer and smaller settlements, and the ground that they have since taken."""
    surface, grid = scenery.surface, scenery.surface.grid
    old = _broad(geometry_array(_as_it_was(each, random) for each in scenery.settlements))
    added = _broad(shapely.difference(scenery.settlements, shapely.union_all(old)))
    is_old, is_near_new = (
        grid.rasterize(each, grid.window) > 0 for each in (old, shapely.buffer(added, CLEARED_M, quad_segs=2))
    )
    material, variant = (each.astype(np.uint8) for each in np.divmod(surface.kind, VARIANTS))
    canvas = Canvas(material, variant, np.zeros_like(material), grid.resolution, random)
    is_empty = is_near_new & ~is_old
    if random.random() < 0.6:  # the road was there first
        is_empty &= ~np.isin(material, (Material.ROAD, Material.RAIL)) | (canvas.noise(250) > 0.5)
    is_open = ~ndimage.maximum_filter(is_old, 5) & ~is_near_new
    is_empty |= is_open & (canvas.noise(600) > random.uniform(0.3, 2))  # roads and farms are new too
    canvas.paint(is_empty, *np.divmod(surface.unbuilt, VARIANTS))
    _other_land_use(canvas, surface.unbuilt, is_open | is_empty, surface.region.paved)
    _before_renewal(canvas, is_old)
    kind = canvas.material.astype(np.uint16) * VARIANTS + canvas.variant
    is_built = (surface.kind != surface.unbuilt) & ~is_empty
    then = replace(surface, kind=kind, unbuilt=np.where(is_built, surface.unbuilt, kind))
    return replace(scenery, surface=then, settlements=dissolve(old)), added


def _as_it_was(outline: shapely.Geometry, random: np.random.Generator) -> shapely.Geometry:
    fate, radius = random.choice(list(FATES), p=list(FATES.values())), np.sqrt(outline.area / np.pi)
    if fate == "built" and outline.area < LARGEST_NEW_M2:
        return shapely.Polygon()
    if fate == "lasting" or radius < 90:
        return outline
    count = random.integers(1, 3 + int(outline.length / 1500))
    for place in shapely.line_interpolate_point(outline.boundary, random.random(count), normalized=True):
        if fate == "rim":
            core = outline.buffer(-random.uniform(30, min(130, 0.6 * radius)), quad_segs=2)
            outline -= place.buffer(random.uniform(0.4, 2) * min(radius, 500), quad_segs=2) - core
        else:
            long, wide = (log_uniform(60, min(radius, 700), random) for _ in range(2))
            block = shapely.box(place.x - long, place.y - wide, place.x + long, place.y + wide)
            outline -= shapely.affinity.rotate(block, random.uniform(0, 180))
    return outline


def _broad(areas: Array) -> Array:
    parts = polygon_parts(areas)
    return parts[shapely.area(parts) > SMALLEST_PART_M2]


def _other_land_use(canvas: Canvas, unbuilt: Array, allowed: Array, has_earthworks: bool) -> None:
    """Woods are felled, fields are joined, pits are dug and ponds are filled. None of it is a settlement."""
    random = canvas.random
    lots = canvas.uniform_by_id(canvas.squares(log_uniform(80, 400, random)))
    is_other = allowed & (lots + 0.25 * canvas.noise(300) > random.uniform(0.6, 1.4))
    elsewhere = np.roll(unbuilt, random.integers(100, 800, 2), (0, 1))
    canvas.paint(is_other, *np.divmod(elsewhere, VARIANTS))
    for place in canvas.random_cells(allowed, canvas.count(0.4 * has_earthworks)):
        part, cut, x, y = canvas.around(place, 330)
        lot = (abs(x) < log_uniform(40, 250, random)) & (abs(y) < log_uniform(20, 200, random))
        ground = random.choice([Material.EARTH, Material.SPOIL, Material.WASTELAND, Material.WATER])
        variants = part.variants_by(part.squares(log_uniform(25, 200, random)))
        part.paint(lot & allowed[cut] & (part.noise(60) > -1), Material(ground), variants)


def _before_renewal(canvas: Canvas, is_old: Array) -> None:
    """A settlement that keeps its ground still gets new roofs, more houses and other trees."""
    random, plots = canvas.random, canvas.squares(canvas.random.uniform(12, 40))
    is_roof = is_old & np.isin(canvas.material, ROOFS)
    is_paved = is_old & (canvas.material == Material.PAVING)
    is_green = is_old & np.isin(canvas.material, (Material.GARDEN, Material.BROADLEAF))
    pace = random.beta(1, 1.5) * (1 + 0.6 * canvas.noise(300))

    def chosen(share: float) -> Array:
        return canvas.uniform_by_id(plots) < share * pace

    canvas.paint(is_roof & chosen(1), canvas.material, canvas.variants_by(plots))
    canvas.paint((is_roof | is_paved) & chosen(0.4), Material.GARDEN)
    canvas.paint(is_green & chosen(0.25), Material.BROADLEAF)
    canvas.paint(is_green & chosen(0.25), Material.GARDEN)
