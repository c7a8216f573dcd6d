"""What the network should give, how much each pixel counts, and where chips are cut."""

from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import shapely
from scipy import ndimage

from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest
from ebia_dl.config import UNetConfig
from ebia_dl.geo.grid import HECTARE, Grid, Window, stack_subpixels, trim_halo
from ebia_dl.imagery.scene import Period
from ebia_dl.labels.land_cover import FULL_SHARE
from ebia_dl.labels.legends import NO_COVER, Cover
from ebia_dl.labels.reference import Labels
from ebia_dl.routes.unet.data.chip_store import FILLS, TILE, ChipStore, write_store
from ebia_dl.routes.unet.data.images import NetworkInput
from ebia_dl.tiling.raster import Raster
from ebia_dl.tiling.resample import downsample
from ebia_dl.tiling.runtime import Runtime
from ebia_dl.tiling.sampling import NOT_SAMPLED, stratified_sample

SETTLEMENT, WEIGHT, COVER = 0, 1, slice(2, None)  # the bands of a target
SUBPIXELS = 3
TYPICAL_HA = 30  # a settlement of this size counts as much, pixel for pixel, as open country
WEIGHTS = (0.3, 5.0)
FRINGE_M = 60  # around a settlement, which shares its weight
POOL = 20_000  # of chip centres of each kind


@dataclass(frozen=True)
class TrainingData:
    """A site on disk, ready to be cut into chips."""

    image: ChipStore
    target: ChipStore
    seasons: Array | None
    centres: tuple[Array, Array, Array]  # (row, column): at settlements; on other built ground; anywhere
    labels: Labels  # without the land cover, which is in `target`
    period: Period
    runtime: Runtime

    def within(self, area: shapely.Geometry) -> "TrainingData":
        """The same imagery, and no label beyond `area`."""
        grid, key = self.target.grid, digest(self.target.key, area.wkb)
        target = write_store("targets", key, grid, partial(_read_inside, self.target, area), self.runtime)
        labels = self.labels.without(grid.box().difference(area))
        centres = _chip_centres(target, labels.settlements, self.runtime)
        return replace(self, target=target, labels=labels, centres=centres)


class SettlementTarget:
    """The share of each pixel that is settlement, and its weight, which is greater at small settlements."""

    def __init__(self, settlements: Array, small_weight: float) -> None:
        hectares = shapely.area(settlements) / HECTARE
        order = np.argsort(-hectares, kind="stable")  # so that a small one's fringe lies over a large one's
        weights = ((TYPICAL_HA / np.maximum(hectares[order], 2)) ** small_weight).clip(*WEIGHTS)
        self.settlements, self.weights = settlements, np.append(1, weights)
        self.fringes = shapely.buffer(settlements[order], FRINGE_M, quad_segs=2)

    def read(self, grid: Grid, tile: Window) -> Array:
        inside = grid.finer(SUBPIXELS).rasterize(self.settlements, tile.finer(SUBPIXELS)) > 0
        return np.array(
            [stack_subpixels(inside, SUBPIXELS).mean(0), self.weights[grid.rasterize(self.fringes, tile)]]
        )


def make_training_data(
    config: UNetConfig, labels: Labels, image: NetworkInput, period: Period, runtime: Runtime
) -> TrainingData:
    """On the image's grid, which may be coarser than the site's."""
    grid, runtime = image.raster.grid, replace(runtime, tile_size=TILE)
    cover = labels.cover and downsample(labels.cover, round(grid.resolution / labels.cover.grid.resolution))
    read = partial(_image_layers, image.raster)
    stored = write_store("chips", image.raster.key, grid, read, runtime, dated=image.seasons is not None)
    source = _TargetReader(
        stored, SettlementTarget(labels.settlements, config.small_weight), labels.labelled_area, cover
    )
    outlines = labels.labelled_area.wkb, list(shapely.to_wkb(labels.settlements))
    key = digest(image.raster.key, *outlines, cover and cover.key, config.small_weight)
    target = write_store("targets", key, grid, source.read, runtime)
    centres, locally = _chip_centres(target, labels.settlements, runtime), replace(runtime, cluster=None)
    return TrainingData(stored, target, image.seasons, centres, replace(labels, cover=None), period, locally)


def target_layers(target: Array) -> dict[str, Array]:
    """The bands of a target under the keys of a sample. `mask` is the commonest land cover."""
    cover = target[COVER]
    return {
        "mask": np.where(cover.sum(0) > 0.5, cover.argmax(0), NO_COVER).astype(np.uint8),
        "mask_cover": cover,
        "mask_settlement": target[SETTLEMENT],
        "mask_weight": target[WEIGHT],
    }


def _image_layers(image: Raster, tile: Window) -> dict[str, Array]:
    values = image.read(tile)
    gaps = np.isnan(values)
    return {"image": np.where(gaps, np.float32(0), values), "mask_valid": ~gaps[..., 0, :, :]}


@dataclass(frozen=True)
class _TargetReader:
    image: ChipStore
    settlements: SettlementTarget
    labelled_area: shapely.Geometry
    cover: Raster | None

    def read(self, tile: Window) -> dict[str, Array]:
        grid = self.image.grid
        observed = self.image.mapped["mask_valid"][:, *tile.within(grid.window), 0].any(0)
        share, weight = self.settlements.read(grid, tile)
        cover = self.cover.read(tile) / FULL_SHARE if self.cover else np.zeros((len(Cover), *tile.shape))
        target = np.array([share, weight * grid.pixels_inside(self.labelled_area, tile), *cover]) * observed
        return target_layers(target.astype(np.float32))


def _read_inside(target: ChipStore, area: shapely.Geometry, tile: Window) -> dict[str, Array]:
    inside = target.grid.pixels_inside(area, tile)
    return {name: np.where(inside, values, FILLS.get(name, 0)) for name, values in target.read(tile).items()}


def _chip_centres(target: ChipStore, settlements: Array, runtime: Runtime) -> tuple[Array, Array, Array]:
    grid, random = target.grid, np.random.default_rng(runtime.seed)
    drawn = stratified_sample(partial(_read_strata, target), POOL, grid, runtime)
    pixels = np.stack([drawn.rows, drawn.cols], 1)
    built, anywhere = pixels[drawn.strata == 1], pixels[drawn.strata == 0]
    at_settlements = points_in(grid.to_pixels(settlements), POOL, random) if len(settlements) else anywhere
    if not len(at_settlements):  # a site with no reference
        at_settlements = random.integers(grid.window.shape, size=(POOL, 2))
    if not len(anywhere):
        anywhere = at_settlements
    if not len(built):
        built = anywhere
    return at_settlements, built, anywhere


def _read_strata(target: ChipStore, tile: Window) -> tuple[Array, Array]:
    """1 for built ground far from any settlement, the likeliest false alarm; 0 for other labelled ground."""
    layers = target.read(tile.grow(2))
    built = ndimage.uniform_filter(layers["mask_cover"][Cover.BUILT], 3) > 0.5
    apart = ndimage.maximum_filter(layers["mask_settlement"], 5) == 0
    kinds = np.where(layers["mask_weight"] > 0, built & apart, np.uint8(NOT_SAMPLED))
    return trim_halo(kinds, 2), np.empty((0, *tile.shape))


def chip_corner(
    centres: Sequence[Array], config: UNetConfig, size: int, random: np.random.Generator
) -> tuple[int, int]:
    """The first row and column of a chip near one of the three kinds of `centres`."""
    pool = centres[bisect([config.focus, config.focus + config.decoys], random.random())]
    row, col = pool[random.integers(len(pool))].tolist()
    down = int(random.integers(-size // 3, size // 3))
    across = int(random.integers(-size // 3, size // 3))
    return row + down - size // 2, col + across - size // 2


def points_in(polygons: Array, count: int, random: np.random.Generator) -> Array:
    """Points between a settlement's middle and its edge. A town gets only a few more than a hamlet."""
    weights = shapely.area(polygons) ** 0.25
    chosen = random.choice(len(polygons), count, p=weights / weights.sum())
    edges = shapely.line_interpolate_point(
        shapely.boundary(polygons)[chosen], random.random(count), normalized=True
    )
    middle = shapely.get_coordinates(shapely.point_on_surface(polygons))[chosen]
    points = middle + np.sqrt(random.random((count, 1))) * (shapely.get_coordinates(edges) - middle)
    return np.asarray(points[:, ::-1].astype(int))
