"""Spatial folds."""

import math

import numpy as np
import shapely

from ebia_dl.arrays import Array
from ebia_dl.geo.grid import Grid, Window

FOLDS = 4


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
    return [shapely.union_all([grid.box(w) for each, w in blocks if each == fold]) for fold in range(FOLDS)]


def mosaic_by_fold(blocks: list[tuple[int, Window]], values: list[Array], window: Window) -> Array:
    """One array from one for each fold: every pixel from that of its own fold."""
    joined = values[0].copy()
    for fold, block in blocks:
        part = block.overlap(window).within(window)
        joined[..., *part] = values[fold][..., *part]
    return joined
