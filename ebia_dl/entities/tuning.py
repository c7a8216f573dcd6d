"""Choosing the post-processing on the training ground."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np
import shapely
from scipy import ndimage

from ebia_dl.arrays import Array
from ebia_dl.config import PostprocessConfig
from ebia_dl.entities.postprocess import extract_settlements
from ebia_dl.evaluation.matching import match
from ebia_dl.evaluation.metrics import THRESHOLDS, accuracies, counts
from ebia_dl.execution.runtime import Runtime
from ebia_dl.geo.polygons import clip, drop_empty
from ebia_dl.labels.reference import Labels
from ebia_dl.raster.base import Raster, in_memory

LEVELS = (0.2, 0.3, 0.4, 0.5, 0.6, 0.7)
CLEANINGS = ((0, 0), (0, 30), (30, 20), (60, 30))  # closing and smoothing, in metres
# Confidence cut-offs, as shares of the way from the threshold to 1: good ones rise with the threshold.
MARGINS = (0, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8)
PLOT = 1024  # pixels
MAX_PLOTS = 4  # of a site: those with the most settlements
DECISIVE_F1 = 0.15
FALLBACK = PostprocessConfig(threshold=0.5, closing_m=0, smoothing_m=0, min_confidence=0)


@dataclass(frozen=True)
class _Plot:
    score: Raster
    settlements: Array
    labelled_area: shapely.Geometry
    min_area_ha: float


def tune_postprocessing(
    config: PostprocessConfig, trained_on: Sequence[tuple[Raster, Labels]], runtime: Runtime
) -> PostprocessConfig:
    """`config` with its open choices made for the best mean strict F1 over the IoU thresholds.

    Where no setting finds whole settlements, that F1 is chance, and the agreement of areas decides.
    """
    open_choices = [name for name, value in vars(config).items() if value is None]
    plots = [plot for score, labels in trained_on for plot in _plots(score, labels)] if open_choices else []
    if not plots:
        return replace(config, **{name: getattr(FALLBACK, name) for name in open_choices})

    def given(value: float | None, otherwise: float) -> float:
        return otherwise if value is None else value

    cleanings = list(
        dict.fromkeys((given(config.closing_m, c), given(config.smoothing_m, s)) for c, s in CLEANINGS)
    )
    levels = list(dict.fromkeys(given(config.threshold, level) for level in LEVELS))
    trials = [
        [
            replace(config, closing_m=closing, smoothing_m=smoothing, threshold=level, min_confidence=cut_off)
            for cut_off in (
                given(config.min_confidence, round(level + m * (1 - level), 3) if m else 0) for m in MARGINS
            )
        ]
        for (closing, smoothing), level in product(cleanings, levels)
    ]
    alone = replace(runtime, tile_size=PLOT, workers=1, cluster=None)
    results = list(replace(runtime, cluster=None).map(partial(_counts, plots, alone), trials, "Tuning"))
    entities, areas = (np.moveaxis(np.array(each), -1, 0) for each in zip(*results, strict=True))
    merit = accuracies(*entities)[2].mean(-1)
    if merit.max() < DECISIVE_F1:
        merit = accuracies(*areas)[2]
    merit = merit.reshape(len(cleanings), len(levels), len(MARGINS))
    # A broad rise carries over to new ground better than a lone peak.
    best = int((merit + ndimage.uniform_filter(merit, (1, 3, 3), mode="nearest")).argmax())
    return trials[best // len(MARGINS)][best % len(MARGINS)]


def _counts(
    plots: Sequence[_Plot], runtime: Runtime, trials: Sequence[PostprocessConfig]
) -> tuple[Array, Array]:
    """TP, FP and FN of trials that differ in their cut-off alone.

    As settlements, they are (cut-off, IoU threshold, 3). As areas, they are (cut-off, 3).
    """
    entities, areas = np.zeros((len(trials), len(THRESHOLDS), 3), int), np.zeros((len(trials), 3))
    for plot in plots:
        found = extract_settlements(plot.score, replace(trials[0], min_confidence=0), runtime)
        matching = match(found.polygons, plot.settlements, plot.min_area_ha, plot.labelled_area)
        for index, trial in enumerate(trials):
            is_kept = found.confidence >= (trial.min_confidence or 0)
            kept = matching.keeping(is_kept)
            entities[index] += [counts(kept, threshold) for threshold in THRESHOLDS]
            shared = kept.shared.sum()
            areas[index] += [
                shared,
                kept.mapped.area[is_kept].sum() - shared,
                kept.reference.area.sum() - shared,
            ]
    return entities, areas


def _plots(score: Raster, labels: Labels) -> list[_Plot]:
    if not len(labels.settlements):
        return []
    grid, index = score.grid, shapely.STRtree(labels.settlements)
    windows = grid.around(labels.labelled_area.bounds).overlap(grid.window).split(PLOT, PLOT)
    plots = []
    for window in sorted(windows, key=lambda w: -len(index.query(grid.box(w))))[:MAX_PLOTS]:
        if (ground := labels.labelled_area.intersection(grid.box(window))).area:
            values = np.where(grid.pixels_inside(ground, window), score.read(window), np.nan)
            settlements = drop_empty(clip(labels.settlements, ground))
            plots.append(_Plot(in_memory(values, grid.crop(window)), settlements, ground, labels.min_area_ha))
    return plots
