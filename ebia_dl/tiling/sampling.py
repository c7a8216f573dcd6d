"""Random pixels that do not depend on how the raster is tiled."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import Grid, Window
from ebia_dl.tiling.runtime import Runtime

NOT_SAMPLED = 255
MAX_PLOTS = 4


@dataclass(frozen=True)
class PixelSample:
    """Pixels by stratum, and in random order within each. `values` is (pixel, band)."""

    strata: Array
    rows: Array
    cols: Array
    values: Array


def stratified_sample(
    read: Callable[[Window], tuple[Array, Array]], count: int, grid: Grid, runtime: Runtime
) -> PixelSample:
    """Up to `count` pixels of each stratum. `read` gives strata (y, x) and values (band, y, x)."""
    function = partial(_sample_tile, read, count, runtime.seed)
    kept: list[Array] = []
    for found in runtime.map(function, grid.tiles(runtime.tile_size), "Sampling"):
        columns = [np.concatenate(pair) for pair in zip(kept, found, strict=True)] if kept else found
        chosen = _lowest_per_stratum(columns[0], columns[1], count)
        kept = [column[chosen] for column in columns]
    return PixelSample(*kept[1:])


def _sample_tile(
    read: Callable[[Window], tuple[Array, Array]], count: int, seed: int, tile: Window
) -> list[Array]:
    strata, values = read(tile)
    rows, cols = np.nonzero(strata != NOT_SAMPLED)
    ranks = _random_ranks(rows + tile.row, cols + tile.col, seed)
    chosen = _lowest_per_stratum(ranks, strata[rows, cols], count)
    rows, cols = rows[chosen], cols[chosen]
    return [ranks[chosen], strata[rows, cols], rows + tile.row, cols + tile.col, values[:, rows, cols].T]


def _lowest_per_stratum(ranks: Array, strata: Array, count: int) -> Array:
    chosen = [np.empty(0, np.intp)]
    for stratum in np.flatnonzero(np.bincount(strata)):
        members = np.flatnonzero(strata == stratum)
        if len(members) > count:
            members = members[np.argpartition(ranks[members], count)[:count]]
        chosen.append(members[np.argsort(ranks[members])])
    return np.concatenate(chosen)


def _random_ranks(rows: Array, cols: Array, seed: int) -> Array:
    """A distinct pseudo-random number for each position: the SplitMix64 hash."""
    x = (rows << 32 | cols).astype(np.uint64) + np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(x ^ (x >> np.uint64(31)))


def systematic_windows(grid: Grid, size: int, observed: Callable[[Window], Array]) -> list[Window]:
    """Tiles of `size`, evenly spread over those that are well `observed`."""
    tiles = grid.tiles(size)
    pixels = np.array([observed(tile).sum() for tile in tiles])
    usable = np.flatnonzero(pixels >= pixels.max() / 2)
    return [tiles[each[len(each) // 2]] for each in np.array_split(usable, min(MAX_PLOTS, len(usable)))]
