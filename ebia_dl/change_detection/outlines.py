"""Each year's outlines, from the scores of all years in which the ground was the same."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import shapely

from ebia_dl.change_detection.evidence import Epoch
from ebia_dl.change_detection.patches import Patches
from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest
from ebia_dl.config import PostprocessConfig
from ebia_dl.geo.grid import Window
from ebia_dl.geo.polygons import connected_groups
from ebia_dl.routes.postprocessing.gaps import bridge_gaps
from ebia_dl.routes.postprocessing.vectoriser import Settlements, extract_settlements
from ebia_dl.tiling.raster import LazyRaster
from ebia_dl.tiling.runtime import Runtime


def joint_outlines(
    epochs: Sequence[Epoch],
    patches: Patches,
    thresholds: PostprocessConfig,
    area: shapely.Geometry | None,
    runtime: Runtime,
) -> list[Settlements]:
    """Away from the patches that changed, every year has the same score, and so the same polygons."""
    grid, changed = epochs[0].score.grid, patches[patches.has_changed]
    zones = shapely.buffer(changed.polygons, 1.5 * grid.resolution, quad_segs=2)
    assert thresholds.threshold is not None
    years, mapped = [], (1 + thresholds.threshold) / 2
    for number in range(len(epochs)):
        read = partial(_pooled_score, epochs, changed, zones, number, mapped)
        key = digest([epoch.score.key for epoch in epochs], list(shapely.to_wkb(zones)), number)
        score = bridge_gaps(LazyRaster(grid, key, read), area)
        years.append(extract_settlements(score, replace(thresholds, min_confidence=0), runtime))
    return _filter_by_confidence(years, [changed.polygons, *(epoch.polygons for epoch in epochs)], thresholds)


def _pooled_score(
    epochs: Sequence[Epoch], changed: Patches, zones: Array, year: int, mapped: float, window: Window
) -> Array:
    """In a patch that changed, its history decides: the score is 0, or at least `mapped`."""
    grid, settled = epochs[0].score.grid, changed.settled
    inside = grid.rasterize(changed.polygons, window)
    zone = np.where(inside > 0, inside, grid.rasterize(zones, window))
    # The first row is for the ground outside all zones.
    states = np.concatenate([np.ones((1, len(epochs)), bool), settled])
    totals, weights = np.zeros((2, 2, *window.shape))  # of the years in which it was open, and settled
    for number, epoch in enumerate(epochs):
        score, stood = epoch.score.read(window), states[zone, number]
        counts = epoch.weight * (np.stack([~stood, stood]) & ~np.isnan(score))
        totals += counts * np.nan_to_num(score)
        weights += counts
    with np.errstate(invalid="ignore"):
        when_open, when_settled = totals / weights
    is_empty = (inside > 0) | np.append(False, changed.is_whole)[zone]
    # Beside a gain, no ground is lost.
    when_open = np.where(is_empty, 0, np.minimum(when_open, np.nan_to_num(when_settled, nan=1)))
    when_settled = np.maximum(when_settled, mapped * (inside > 0))
    return np.where(states[zone, year], when_settled, when_open).astype(np.float32)


def _filter_by_confidence(
    years: Sequence[Settlements], witnesses: Sequence[Array], thresholds: PostprocessConfig
) -> list[Settlements]:
    """A settlement is kept in all years or in none, so that a wavering confidence makes no history.

    It is kept if it passes the cut-off in any year, or if it holds one of the `witnesses`: a patch that
    changed, or a polygon of a year's own map.
    """
    polygons = np.concatenate([each.polygons for each in years])
    is_sure = np.concatenate([each.is_kept(thresholds) for each in years])
    index = shapely.STRtree(polygons)
    for each in witnesses:
        is_sure[index.query(shapely.point_on_surface(each), "within")[1]] = True
    group = connected_groups(len(polygons), *index.query(polygons, "intersects"))
    is_kept = np.split(np.isin(group, group[is_sure]), np.cumsum([len(each.polygons) for each in years])[:-1])
    return [each[kept] for each, kept in zip(years, is_kept, strict=True)]
