"""Spatial folds: blocks, whose borders go round the villages."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import shapely
from scipy import ndimage

from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest
from ebia_dl.geo.grid import Grid, Window, trim_halo
from ebia_dl.tiling.raster import LazyRaster, Raster
from ebia_dl.tiling.runtime import Runtime
from ebia_dl.tiling.vectorise import vectorise

FOLDS = 4
MARGIN_M = 120  # around a settlement, which goes with it into its fold


def block_windows(grid: Grid, labelled_area: shapely.Geometry) -> list[tuple[int, Window]]:
    """4 × 4 blocks over the labelled area, each with its fold. The outer ones reach the grid's edge."""
    extent = grid.around(labelled_area.bounds).overlap(grid.window)

    def edges(start: int, length: int, end: int) -> list[int]:
        return [0, *(start + math.ceil(length * i / FOLDS) for i in range(1, FOLDS)), end]

    rows = edges(extent.row, extent.height, grid.height)
    cols = edges(extent.col, extent.width, grid.width)
    return [
        ((2 * i + j) % FOLDS, Window(rows[i], cols[j], rows[i + 1] - rows[i], cols[j + 1] - cols[j]))
        for i, j in np.ndindex(FOLDS, FOLDS)
    ]


def fold_areas(grid: Grid, blocks: list[tuple[int, Window]]) -> list[shapely.Geometry]:
    """The blocks of each fold."""
    return [shapely.union_all([grid.box(w) for each, w in blocks if each == fold]) for fold in range(FOLDS)]


@dataclass(frozen=True)
class Folds:
    """A settlement and its margin lie in the fold whose blocks hold most of it.

    Where two of different folds are closer than their margins, each pixel goes with the nearer.
    """

    grid: Grid
    blocks: list[tuple[int, Window]]
    settlements: Array
    of_settlement: Array

    @classmethod
    def around(cls, settlements: Array, labelled_area: shapely.Geometry, grid: Grid) -> "Folds":
        blocks = block_windows(grid, labelled_area)
        shares = [shapely.area(shapely.intersection(settlements, area)) for area in fold_areas(grid, blocks)]
        return cls(grid, blocks, settlements, np.argmax(shares, axis=0))

    @property
    def key(self) -> str:
        return digest(self.grid, self.blocks, list(shapely.to_wkb(self.settlements)))

    def read(self, window: Window) -> Array:
        """Each pixel's fold."""
        folds = np.zeros(window.shape, np.uint8)
        for fold, block in self.blocks:
            folds[block.overlap(window).within(window)] = fold
        margin = MARGIN_M / self.grid.resolution
        halo = math.ceil(margin)
        settled = np.append(FOLDS, self.of_settlement)[
            self.grid.rasterize(self.settlements, window.grow(halo))
        ]
        nearest = np.full(window.shape, margin + 1e-6)
        for fold in np.unique(settled[settled < FOLDS]):
            distance = trim_halo(ndimage.distance_transform_edt(settled != fold), halo)
            folds[distance < nearest] = fold
            nearest = np.minimum(nearest, distance)
        return folds

    def areas(self, runtime: Runtime) -> list[shapely.Geometry]:
        """The ground of each fold, along the edges of pixels."""
        return [
            shapely.multipolygons(vectorise(partial(self._is_in, fold), self.grid, runtime))
            for fold in range(FOLDS)
        ]

    def _is_in(self, fold: int, window: Window) -> Array:
        return np.asarray(self.read(window) == fold)

    def mosaic(self, rasters: Sequence[Raster]) -> Raster:
        """One raster from one for each fold: every pixel from that of its own fold."""
        key = digest([raster.key for raster in rasters], self.key)
        return LazyRaster(self.grid, key, partial(self._read_mosaic, rasters))

    def _read_mosaic(self, rasters: Sequence[Raster], window: Window) -> Array:
        return np.asarray(np.choose(self.read(window), [raster.read(window) for raster in rasters]))
