"""What the network should give, how much each pixel counts, and where chips are cut."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import shapely
from scipy import ndimage

from ebia_dl.config import UNetConfig
from ebia_dl.features.composite import Composite
from ebia_dl.geo.draw import NOT_DRAWN, draw_pixels
from ebia_dl.geo.grid import HECTARE, Window, blocks, trim
from ebia_dl.geo.layer import Layer, Raster
from ebia_dl.geo.runtime import Runtime
from ebia_dl.labels.cover import WHOLE
from ebia_dl.labels.legends import Cover
from ebia_dl.routes.protocol import Example
from ebia_dl.routes.unet.images import Image
from ebia_dl.support.arrays import Array
from ebia_dl.support.files import digest

SETTLEMENT, WEIGHT, COVER = 0, 1, slice(2, None)  # the bands of a target
SUBPIXELS = 3
TYPICAL_HA = 30  # a settlement of this size counts as much, pixel for pixel, as open country
WEIGHTS = (0.3, 5.0)
FRINGE_M = 60  # around a settlement, which shares its weight
POOL = 20_000  # of chip centres of each kind
TILE = 256


@dataclass(frozen=True)
class Lesson:
    """A site on disk, ready to be cut into chips."""

    image: Layer
    target: Layer
    seasons: Array | None
    centres: tuple[Array, Array, Array]  # (row, column): at settlements; on other built ground; anywhere


def make_lesson(config: UNetConfig, example: Example, image: Image, runtime: Runtime) -> Lesson:
    labels, grid = example.labels, example.inputs.grid
    runtime = replace(runtime, tile_size=TILE)
    hectares = shapely.area(labels.settlements) / HECTARE
    order = np.argsort(-hectares, kind="stable")  # so that a small one's fringe lies over a large one's
    weights = ((TYPICAL_HA / np.maximum(hectares[order], 2)) ** config.small_weight).clip(*WEIGHTS)
    fringes = shapely.buffer(labels.settlements[order], FRINGE_M, quad_segs=2)
    source = _Source(
        example.inputs.composite,
        labels.settlements,
        fringes,
        np.append(1, weights),
        labels.ground,
        labels.cover,
    )
    key = digest(
        image.raster.key,
        labels.ground.wkb,
        list(shapely.to_wkb(labels.settlements)),
        labels.cover and labels.cover.key,
        weights,
    )
    target = runtime.compute("targets", key, grid, source.read, fill=0)
    stored = runtime.compute("chips", image.raster.key, grid, image.raster.read)
    drawn = draw_pixels(partial(_kinds, target), POOL, grid, runtime)
    pixels = np.stack([drawn.rows, drawn.cols], 1)
    built, anywhere = pixels[drawn.strata == 1], pixels[drawn.strata == 0]
    at_settlements = _at_settlements(grid.to_pixels(labels.settlements), np.random.default_rng(runtime.seed))
    anywhere = anywhere if len(anywhere) else at_settlements
    return Lesson(
        stored, target, image.seasons, (at_settlements, built if len(built) else anywhere, anywhere)
    )


@dataclass(frozen=True)
class _Source:
    composite: Composite
    settlements: Array
    fringes: Array
    weights: Array
    ground: shapely.Geometry
    cover: Raster | None

    def read(self, tile: Window) -> Array:
        grid, seen = self.composite.grid, self.composite.seen(tile)
        inside = grid.finer(SUBPIXELS).burn(self.settlements, tile.finer(SUBPIXELS)) > 0
        weight = self.weights[grid.burn(self.fringes, tile)] * grid.inside(self.ground, tile)
        cover = self.cover.read(tile) / WHOLE if self.cover else np.zeros((len(Cover), *tile.shape))
        return np.asarray(np.array([blocks(inside, SUBPIXELS).mean(0), weight, *cover]) * seen, np.float32)


def _kinds(target: Layer, tile: Window) -> tuple[Array, Array]:
    """1 for built ground far from any settlement, the likeliest false alarm; 0 for other labelled ground."""
    values = target.read(tile.grow(2))
    built = ndimage.uniform_filter(values[COVER][Cover.BUILT], 3) > 0.5
    apart = ndimage.maximum_filter(values[SETTLEMENT], 5) == 0
    return trim(np.where(values[WEIGHT] > 0, built & apart, np.uint8(NOT_DRAWN)), 2), np.empty(
        (0, *tile.shape)
    )


def _at_settlements(polygons: Array, random: np.random.Generator) -> Array:
    """Points between a settlement's middle and its edge. A town gets only a few more than a hamlet."""
    chances = shapely.area(polygons) ** 0.25
    chosen = random.choice(len(polygons), POOL, p=chances / chances.sum())
    edges = shapely.line_interpolate_point(
        shapely.boundary(polygons)[chosen], random.random(POOL), normalized=True
    )
    middle = shapely.get_coordinates(shapely.point_on_surface(polygons))[chosen]
    points = middle + np.sqrt(random.random((POOL, 1))) * (shapely.get_coordinates(edges) - middle)
    return np.asarray(points[:, ::-1].astype(int))
