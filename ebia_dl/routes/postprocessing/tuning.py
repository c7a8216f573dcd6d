"""Choosing the post-processing on the training area."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np
import shapely
from scipy import ndimage

from ebia_dl.common.arrays import Array
from ebia_dl.config import PostprocessConfig
from ebia_dl.evaluation.matching import match
from ebia_dl.evaluation.metrics import THRESHOLDS, accuracies, counts
from ebia_dl.geo.polygons import clip, drop_empty
from ebia_dl.labels.reference import Labels
from ebia_dl.routes.postprocessing.gaps import bridge_gaps
from ebia_dl.routes.postprocessing.vectoriser import extract_settlements
from ebia_dl.tiling.raster import Raster, in_memory
from ebia_dl.tiling.runtime import Runtime

SCORE_THRESHOLDS = (0.2, 0.3, 0.4, 0.5, 0.6, 0.7)
FILTERS_M = ((0, 0), (0, 30), (30, 20), (60, 30))  # closing and smoothing, in metres
# Confidence cut-offs, as shares of the way from the threshold to 1: good ones rise with the threshold.
MARGINS = (0, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8)
PLOT_SIZE = 1024  # pixels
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
    config: PostprocessConfig,
    trained_on: Sequence[tuple[Raster, Labels]],
    runtime: Runtime,
    *,
    cautious: bool = False,
    for_other_ground: bool = False,
) -> PostprocessConfig:
    """`config` with its open choices made for the best mean strict F1 over the IoU thresholds.

    Where no setting finds whole settlements, that F1 is chance, and the agreement of areas decides.
    `cautious` takes the middle of the good settings in place of the best one. `for_other_ground` does so for
    the best filter. It also counts the share of settlements that are found at all, since F1 alone gains
    from dropping those that it outlines badly, and the hamlets that the labels lack.
    """
    if not (open_choices := config.open_choices):
        return config
    plots = [plot for score, labels in trained_on for plot in _tuning_plots(score, labels)]
    if not any(len(plot.settlements) for plot in plots):
        return replace(config, **{name: getattr(FALLBACK, name) for name in open_choices})

    candidates = _candidates(config)
    f1, found = _f1_and_share_found(candidates, plots, runtime)
    if for_other_ground:
        f1 = np.sqrt(f1 * found)
    # A broad rise carries over to new ground better than a lone peak.
    smoothed = f1 + ndimage.uniform_filter(f1, (1, 3, 3), mode="nearest")
    index = np.unravel_index(smoothed.argmax(), f1.shape)
    settlements = sum(len(plot.settlements) for plot in plots)
    if for_other_ground:
        index = (index[0], *middle_of_best(f1[index[0]], settlements))
    elif cautious:
        index = tuple(middle_of_best(f1, settlements))
    best: PostprocessConfig = candidates.item(index)
    return best


def middle_of_best(f1: Array, settlements: int) -> Array:
    """The index in the middle of those whose F1 is within a standard error of the best.

    Among these, a few dozen settlements choose by chance. An extreme that suits them may fail elsewhere.
    """
    error = np.sqrt(f1.max() * (1 - f1.max()) / settlements)
    good = np.argwhere(f1 >= f1.max() - error)
    return np.asarray(good[np.square(good - good.mean(0)).sum(1).argmin()])


def _candidates(config: PostprocessConfig) -> Array:
    """(filter, threshold, cut-off): the settings to try. What `config` states is the same in all."""

    def stated_or(value: float | None, trial: float) -> float:
        return trial if value is None else value

    filters = dict.fromkeys(
        (stated_or(config.closing_m, closing), stated_or(config.smoothing_m, smoothing))
        for closing, smoothing in FILTERS_M
    )
    thresholds = dict.fromkeys(stated_or(config.threshold, each) for each in SCORE_THRESHOLDS)
    candidates = []
    for (closing, smoothing), threshold, margin in product(filters, thresholds, MARGINS):
        cut_off = round(threshold + margin * (1 - threshold), 3) if margin else 0
        candidate = replace(config, closing_m=closing, smoothing_m=smoothing, threshold=threshold)
        candidates.append(replace(candidate, min_confidence=stated_or(config.min_confidence, cut_off)))
    return np.array(candidates, object).reshape(len(filters), len(thresholds), len(MARGINS))


def _f1_and_share_found(candidates: Array, plots: Sequence[_Plot], runtime: Runtime) -> tuple[Array, Array]:
    """Of each candidate. The F1 is of settlements, or of areas if none is decisive."""
    local = replace(runtime, cluster=None)
    count = partial(_count_errors, plots, replace(local, tile_size=PLOT_SIZE, workers=1))
    results = local.map(count, candidates.reshape(-1, len(MARGINS)).tolist(), "Tuning")
    entities, areas, found = (np.moveaxis(np.array(each), -1, 0) for each in zip(*results, strict=True))
    f1: Array = accuracies(*entities)[2].mean(-1)
    if f1.max() < DECISIVE_F1:
        f1 = accuracies(*areas)[2]
    return f1.reshape(candidates.shape), (found[0] / found[1].clip(1)).reshape(candidates.shape)


def _count_errors(
    plots: Sequence[_Plot], runtime: Runtime, trials: Sequence[PostprocessConfig]
) -> tuple[Array, Array, Array]:
    """TP, FP and FN of trials that differ in their cut-off alone.

    As settlements, they are (cut-off, IoU threshold, 3). As areas, they are (cut-off, 3). Last comes
    (cut-off, 2): how many settlements are found, and of how many.
    """
    entities = np.zeros((len(trials), len(THRESHOLDS), 3), int)
    areas, tally = np.zeros((len(trials), 3)), np.zeros((len(trials), 2))
    for plot in plots:
        found = extract_settlements(plot.score, replace(trials[0], min_confidence=0), runtime)
        matching = match(found.polygons, plot.settlements, plot.min_area_ha, plot.labelled_area)
        for index, trial in enumerate(trials):
            is_kept = found.is_kept(trial)
            kept = matching.subset(is_kept)
            entities[index] += [counts(kept, threshold) for threshold in THRESHOLDS]
            tally[index] += [kept.found().sum(), kept.reference.large.sum()]
            shared = kept.shared.sum()
            areas[index] += [
                shared,
                kept.mapped.area[is_kept].sum() - shared,
                kept.reference.area.sum() - shared,
            ]
    return entities, areas, tally


def _tuning_plots(score: Raster, labels: Labels) -> list[_Plot]:
    if labels.labelled_area.is_empty:
        return []
    grid, index = score.grid, shapely.STRtree(labels.settlements)
    windows = grid.around(labels.labelled_area.bounds).overlap(grid.window).split(PLOT_SIZE, PLOT_SIZE)
    plots, bridged = [], bridge_gaps(score)
    for window in sorted(windows, key=lambda w: -len(index.query(grid.box(w))))[:MAX_PLOTS]:
        if (labelled_area := labels.labelled_area.intersection(grid.box(window))).area:
            values = np.where(grid.pixels_inside(labelled_area, window), bridged.read(window), np.nan)
            settlements = drop_empty(clip(labels.settlements, labelled_area))
            plots.append(
                _Plot(in_memory(values, grid.crop(window)), settlements, labelled_area, labels.min_area_ha)
            )
    return plots
