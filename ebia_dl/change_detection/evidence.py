"""What each year's score and imagery say about a patch of ground."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import shapely

from ebia_dl.arrays import Array
from ebia_dl.change_detection.detail import BANDS
from ebia_dl.entities.postprocess import SCORE_STEPS
from ebia_dl.execution.runtime import Runtime
from ebia_dl.geo.grid import HECTARE, Window
from ebia_dl.raster.base import Raster
from ebia_dl.raster.zonal import zonal_means


@dataclass(frozen=True)
class Epoch:
    """One year, as mapped by itself. All epochs share a grid."""

    year: int
    score: Raster
    polygons: Array
    detail: Raster  # see `local_contrast`
    weight: float = 1.0  # from 0 to 1: how much its score counts


@dataclass(frozen=True)
class Evidence:
    hectares: Array
    score: Array  # (patch, year): the mean score of what was seen
    observed: Array  # (patch, year): the share that was seen
    similarity: Array  # (patch, year - 1): the correlation of image detail with the next year; NaN if unseen


def gather_evidence(patches: Array, epochs: Sequence[Epoch], runtime: Runtime) -> Evidence:
    """The evidence on `patches`, which do not overlap."""
    grid = epochs[0].score.grid
    means = zonal_means(patches, partial(_read_scores, epochs), 2 * len(epochs), grid, runtime)
    total, observed = means[:, 0::2], means[:, 1::2]
    similarities = [similarity(patches, before, after, runtime) for before, after in pairwise(epochs)]
    hectares = shapely.area(patches) / HECTARE
    return Evidence(
        hectares, total / SCORE_STEPS / np.maximum(observed, 1e-9), observed, np.stack(similarities, 1)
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


def _read_scores(epochs: Sequence[Epoch], window: Window) -> Array:
    layers = []
    for epoch in epochs:
        score = epoch.score.read(window)
        layers += [np.rint(np.nan_to_num(score) * SCORE_STEPS), ~np.isnan(score)]
    return np.stack(layers)


def _read_moments(before: Raster, after: Raster, window: Window) -> Array:
    x = before.read(window).astype(np.float64)
    y = after.read(window).astype(np.float64)
    observed = ~np.isnan(x[:1] + y[:1])
    x, y = np.where(observed, x, 0), np.where(observed, y, 0)
    return np.concatenate([x, y, x * x, y * y, x * y, observed])
