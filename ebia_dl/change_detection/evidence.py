"""What each year's score and imagery say about a patch of ground."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import shapely
from scipy.special import expit, logit

from ebia_dl.change_detection.detail import BANDS
from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest
from ebia_dl.geo.grid import HECTARE, Window
from ebia_dl.routes.postprocessing.vectoriser import SCORE_STEPS
from ebia_dl.tiling.raster import LazyRaster, Raster
from ebia_dl.tiling.runtime import Runtime
from ebia_dl.tiling.zonal import zonal_means

GROWTH_ODDS = 1.5  # log odds, set on renderings of landscapes that are not scored


@dataclass(frozen=True)
class Epoch:
    """One year, as mapped by itself. All epochs share a grid."""

    year: int
    score: Raster
    polygons: Array
    detail: Raster  # see `local_contrast`
    weight: float = 1.0  # from 0 to 1: how much its score counts


# For two years, by their numbers: the probability that a pixel is settlement in the first alone, and in the
# second alone. It is empty where the pair network cannot take the imagery.
Comparisons = Mapping[tuple[int, int], tuple[Raster, Raster]]


def pairs_to_compare(years: int) -> list[tuple[int, int]]:
    """Each year and the next; and the first and the last, which show growth too slow for any one step."""
    return list(dict.fromkeys([*pairwise(range(years)), (0, years - 1)]))


def favouring_growth(comparisons: Comparisons) -> Comparisons:
    """The pair network learnt from as many losses as gains, and alone it outlines only the core of a gain."""

    def likelier(gained: Raster) -> Raster:
        return LazyRaster(gained.grid, digest(gained.key, GROWTH_ODDS), partial(_read_likelier, gained))

    return {pair: (lost, likelier(gained)) for pair, (lost, gained) in comparisons.items()}


def _read_likelier(gained: Raster, window: Window) -> Array:
    return np.asarray(expit(logit(gained.read(window)) + GROWTH_ODDS))


@dataclass(frozen=True)
class Evidence:
    hectares: Array
    score: Array  # (patch, year): the mean score of what was seen
    observed: Array  # (patch, year): the share that was seen
    similarity: Array  # (patch, year - 1): the correlation of image detail with the next year; NaN if unseen
    pairs: Array  # (pair, 2): the numbers of the years that were compared
    alone: Array  # (patch, pair, 2): the mean probability of being settlement in that year alone
    compared: Array  # (patch, pair): the share that both years saw


def gather_evidence(
    patches: Array, epochs: Sequence[Epoch], comparisons: Comparisons, runtime: Runtime
) -> Evidence:
    """The evidence on `patches`, which do not overlap."""
    rasters = [*(epoch.score for epoch in epochs), *(each for pair in comparisons.values() for each in pair)]
    sums = zonal_means(patches, partial(_read_scores, rasters), 2 * len(rasters), rasters[0].grid, runtime)
    observed, years = sums[:, 1::2], len(epochs)
    means = sums[:, 0::2] / SCORE_STEPS / np.maximum(observed, 1e-9)
    return Evidence(
        hectares=shapely.area(patches) / HECTARE,
        score=means[:, :years],
        observed=observed[:, :years],
        similarity=np.stack([similarity(patches, *pair, runtime) for pair in pairwise(epochs)], 1),
        pairs=np.array(list(comparisons), int).reshape(-1, 2),
        alone=means[:, years:].reshape(len(patches), len(comparisons), 2),
        compared=observed[:, years::2],
    )


def similarity(patches: Array, before: Epoch, after: Epoch, runtime: Runtime) -> Array:
    """The correlation of two years' image detail in each patch, as a mean over the bands."""
    bands = len(BANDS)
    read = partial(_read_moments, before.detail, after.detail)
    means = zonal_means(patches, read, 5 * bands + 1, before.score.grid, runtime)
    observed = means[:, -1:]
    with np.errstate(invalid="ignore", divide="ignore"):
        x, y, xx, yy, xy = np.split(means[:, :-1] / observed, 5, axis=1)
        correlation = (xy - x * y) / np.sqrt((xx - x * x + 1) * (yy - y * y + 1))
    return np.where(observed[:, 0] > 1 / 3, correlation.mean(1), np.nan)


def _read_scores(rasters: Sequence[Raster], window: Window) -> Array:
    layers = []
    for raster in rasters:
        score = raster.read(window)
        layers += [np.rint(np.nan_to_num(score) * SCORE_STEPS), ~np.isnan(score)]
    return np.stack(layers)


def _read_moments(before: Raster, after: Raster, window: Window) -> Array:
    x = before.read(window).astype(np.float64)
    y = after.read(window).astype(np.float64)
    observed = ~np.isnan(x[:1] + y[:1])
    x, y = np.where(observed, x, 0), np.where(observed, y, 0)
    return np.concatenate([x, y, x * x, y * y, x * y, observed])
