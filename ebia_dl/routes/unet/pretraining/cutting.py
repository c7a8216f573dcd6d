"""Cutting a chip from a rendered or a real tile."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.routes.unet.pretraining.tiles import (
    Tile,
)

MEDIAN_ONLY = 0.4  # of the chips of a time series: many users hold just a median
ZOOM = 1.25  # the most, either way


@dataclass(frozen=True)
class Chip:
    reflectance: Array  # (y, x, percentile, band), with `HALO`
    labels: Array  # (y, x, layer), likewise
    quantiles: Array
    resolution: float


def cut_chip(tile: Tile, kind: int, side: int, warped: bool, random: np.random.Generator) -> Chip:
    """A chip near one of the tile's centres of `kind`, flipped and turned. No pixel is interpolated."""
    view = int(random.integers(len(tile.views)))
    return chip_at(tile, view, draw_pixels(tile, kind, side, warped, random), random)


def draw_pixels(tile: Tile, kind: int, side: int, warped: bool, random: np.random.Generator) -> Array:
    """For each pixel of a chip, the number of the tile's pixel that it shows."""
    height, width, _ = tile.labels.shape
    row, col = tile.centres[kind, random.integers(tile.centres.shape[1])].tolist()
    down, across = random.integers(-side // 3, side // 3, 2).tolist()
    top = max(min(row + down - side // 2, height - side), 0)
    left = max(min(col + across - side // 2, width - side), 0)
    is_flipped = random.random() < 0.5
    if warped:
        rows, cols = _offsets(side, is_flipped, random.uniform(0, 4), ZOOM ** random.uniform(-1, 1))
    else:
        rows, cols = _square_offsets(side, is_flipped, int(random.integers(4)), 1)
    if warped or side > min(height, width):
        return np.asarray(_mirrored(rows + top, height) * width + _mirrored(cols + left, width))
    return np.asarray(rows * width + cols + (top * width + left))


def chip_at(tile: Tile, view: int, pixels: Array, random: np.random.Generator) -> Chip:
    reflectance = tile.views[view]
    values = reflectance.reshape(-1, *reflectance.shape[2:]).take(pixels, 0)
    labels = tile.labels.reshape(-1, tile.labels.shape[2]).take(pixels, 0)
    if values.shape[2] > 1 and random.random() < MEDIAN_ONLY:
        values = values[:, :, 1:2]
    return Chip(values, labels, tile.quantiles[view], tile.resolution)


def _offsets(side: int, is_flipped: bool, quarter_turns: float, zoom: float) -> tuple[Array, Array]:
    """For each pixel of a chip, the row and the column that it shows, from the chip's corner."""
    middle = (side - 1) / 2
    steps = np.arange(side, dtype=np.float32) - middle
    down, across = steps[:, None], -steps if is_flipped else steps
    cos, sin = zoom * math.cos(quarter_turns * math.pi / 2), zoom * math.sin(quarter_turns * math.pi / 2)
    rows, cols = middle + cos * down + sin * across, middle + cos * across - sin * down
    return np.rint(rows).astype(np.intp), np.rint(cols).astype(np.intp)


_square_offsets = lru_cache(64)(_offsets)


def _mirrored(places: Array, length: int) -> Array:
    """Places beyond a tile's edges, folded back into it."""
    return np.asarray(np.maximum(length - 1 - abs(length - 1 - abs(places)), 0))
