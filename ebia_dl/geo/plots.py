"""A few tiles that stand for a whole site."""

from collections.abc import Callable

import numpy as np

from ebia_dl.geo.grid import Grid, Window
from ebia_dl.support.arrays import Array

MAX_PLOTS = 4


def spread_plots(grid: Grid, size: int, seen: Callable[[Window], Array]) -> list[Window]:
    """Tiles of `size`, evenly spread over those that are well `seen`."""
    tiles = grid.tiles(size)
    pixels = np.array([seen(tile).sum() for tile in tiles])
    usable = np.flatnonzero(pixels >= pixels.max() / 2)
    return [tiles[each[len(each) // 2]] for each in np.array_split(usable, min(MAX_PLOTS, len(usable)))]
