"""How much each year counts. Neither measure depends on how many settlements a year has."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import Window
from ebia_dl.routes.postprocessing.vectoriser import SCORE_STEPS
from ebia_dl.tiling.raster import Raster
from ebia_dl.tiling.runtime import Runtime

LEAST_WEIGHT = 0.1
POOR_WEIGHT = 0.6  # under it, a year is called doubtful
SETTLED, FAINT = 0.5, 0.1  # scores
FEWEST_PIXELS = 200  # of lasting settlements, to judge a year by
# As shares of the sharpest year's. Sensors and numbers of dates differ by up to a sixth; a blur of three
# pixels leaves 0.6.
USELESS, SHARP_ENOUGH = 0.4, 0.8


def year_weights(scores: Sequence[Raster], details: Sequence[Raster], runtime: Runtime) -> Array:
    """From `LEAST_WEIGHT` to 1: the lower of two measures, each against the best year's.

    One is the year's mean score on lasting settlements, which one year maps and every year sees at least
    faintly. The other is the sharpness of its imagery: how often its detail changes sign from one
    pixel to the next.
    """
    tiles = scores[0].grid.tiles(runtime.tile_size)
    sums = sum(runtime.map(partial(_sums, scores, details), tiles, "Weighing the years"))
    pixels, total, crossings, neighbours = np.asarray(sums, float).T
    recognised = np.where(pixels >= FEWEST_PIXELS, total / pixels.clip(1), np.nan)
    sharpness = np.where(crossings > 0, crossings / neighbours.clip(1), np.nan)
    weights = np.minimum(
        _share_of_best(recognised), np.interp(_share_of_best(sharpness), (USELESS, SHARP_ENOUGH), (0, 1))
    )
    return np.asarray(weights.clip(LEAST_WEIGHT, 1))


def _share_of_best(values: Array) -> Array:
    return np.asarray(np.nan_to_num(values / np.nanmax(values, initial=1e-9), nan=1))


def _sums(scores: Sequence[Raster], details: Sequence[Raster], tile: Window) -> Array:
    """(year, 4) whole numbers: lasting pixels and their scores; changes of sign, and of how many."""
    values = np.stack([score.read(tile) for score in scores])
    seen = ~np.isnan(values)
    lasting = (values > SETTLED).any(0) & ~(values < FAINT).any(0) & (seen.sum(0) > 1)
    rows = []
    for score, is_seen, detail in zip(values, seen, details, strict=True):
        own = np.rint(score[lasting & is_seen] * SCORE_STEPS).astype(np.int64)
        pattern = detail.read(tile._replace(width=tile.width + 1))
        products = pattern[..., 1:] * pattern[..., :-1]
        rows.append([len(own), own.sum(), (products < 0).sum(), (~np.isnan(products)).sum()])
    return np.array(rows, np.int64)
