"""How little a map depends on its threshold. It needs no labels, and follows the map's true score."""

from dataclasses import replace

import numpy as np

from ebia_dl.config import PostprocessConfig
from ebia_dl.entities.outlines import outline
from ebia_dl.evaluation.matching import match
from ebia_dl.evaluation.metrics import THRESHOLDS, accuracies, counts
from ebia_dl.geo.layer import Raster, in_memory
from ebia_dl.geo.plots import spread_plots
from ebia_dl.geo.runtime import Runtime

PLOT = 1024  # pixels
MIN_AREA_HA = 2
REACH = 0.5  # of the way from the threshold to 0, and to 1


def stability(score: Raster, config: PostprocessConfig, runtime: Runtime) -> float:
    """From 0 to 1: the F1 of the outlines at a high threshold against those at a low one.

    A model that knows its imagery gives villages a sharp edge and fields no score, so the two agree.
    """
    assert config.threshold is not None
    levels = (config.threshold * (1 - REACH), config.threshold + REACH * (1 - config.threshold))
    totals, runtime = np.zeros((len(THRESHOLDS), 3), int), replace(runtime, tile_size=PLOT, cluster=None)
    for plot in spread_plots(score.grid, PLOT, lambda tile: ~np.isnan(score.read(tile))):
        part = in_memory(score.read(plot), score.grid.crop(plot))
        low, high = (outline(part, replace(config, threshold=t, min_confidence=0), runtime) for t in levels)
        matching = match(high.polygons, low.polygons, MIN_AREA_HA)
        totals += [counts(matching, threshold) for threshold in THRESHOLDS]
    return float(accuracies(*totals.T)[2].mean())
