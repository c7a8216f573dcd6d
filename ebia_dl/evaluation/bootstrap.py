"""Confidence intervals from a spatial block bootstrap, since neighbouring errors go together."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import shapely
from scipy.stats import binomtest

from ebia_dl.common.arrays import Array
from ebia_dl.evaluation.matching import Matching, Rule
from ebia_dl.evaluation.metrics import accuracies, counts, metrics
from ebia_dl.geo.crs import WGS84, reproject

CELLS = 12  # along each side
RESAMPLES = 2000


def resampled_f1(matchings: Mapping[str, Matching], rule: Rule) -> dict[str, Array]:
    """F1 at IoU 0.5 of each map on the same resamples, so that differences are paired."""
    reference = next(iter(matchings.values())).reference
    scored = reference.polygons[reference.area > 0]
    bounds = shapely.total_bounds(scored) if len(scored) else np.array([0.0, 0.0, 1.0, 1.0])

    def per_cell(polygons: Array) -> Array:
        corners = shapely.bounds(polygons).reshape(-1, 2, 2)
        position = (corners.mean(1) - bounds[:2]) / (bounds[2:] - bounds[:2])  # from 0 to 1
        cell = (position * CELLS).astype(int).clip(0, CELLS - 1)
        return np.bincount(cell[:, 0] * CELLS + cell[:, 1], minlength=CELLS**2)

    times = np.random.default_rng(0).multinomial(CELLS**2, np.full(CELLS**2, CELLS**-2.0), RESAMPLES)
    if reference.large.any():  # a resample without settlements has no F1
        times = times[times @ per_cell(reference.polygons[reference.large]) > 0]
    return {
        name: accuracies(
            times @ per_cell(m.reference.polygons[m.hits()]),
            times @ per_cell(m.mapped.polygons[m.false_alarms(rule=rule)]),
            times @ per_cell(m.reference.polygons[m.misses()]),
        )[2]
        for name, m in matchings.items()
    }


def interval(resamples: Array) -> list[float]:
    """The middle 95 %."""
    return [float(end) for end in np.percentile(resamples, [2.5, 97.5])]


def f1_interval(resamples: Array, tp: int, fp: int, fn: int) -> list[float]:
    """The bootstrap's interval, widened to Wilson's where that reaches further.

    Resampling cannot find an error that the site does not have, so by itself it is far too sure of a score
    near 0 or 1. Wilson's interval is that of J = TP / (TP + FP + FN), and F1 = 2 J / (1 + J).
    """
    if not (count := tp + fp + fn):
        return [0.0, 1.0]
    wilson = np.array(binomtest(tp, count).proportion_ci(method="wilson"))
    low, high = 2 * wilson / (1 + wilson)
    lowest, highest = interval(resamples)
    return [min(float(low), lowest), max(float(high), highest)]


def differences(matchings: Mapping[str, Matching]) -> list[dict[str, Any]]:
    """The lead in strict F1 of each map over each that is no better."""
    resamples = resampled_f1(matchings, "strict")
    f1 = {name: float(accuracies(*counts(matching))[2]) for name, matching in matchings.items()}
    ranked = sorted(f1, key=lambda name: -f1[name])
    return [
        {"model": a, "against": b, "f1_50": f1[a] - f1[b], "interval": interval(resamples[a] - resamples[b])}
        for a, b in combinations(ranked, 2)
    ]


def metrics_by_map(
    matchings: Mapping[str, Matching], town: Sequence[float] | None, crs: str
) -> dict[str, dict[str, Any]]:
    """Each map's part of `metrics.json`."""
    point = reproject(shapely.Point(town), WGS84, crs) if town else None
    result = {name: metrics(matching, point) for name, matching in matchings.items()}
    for rule in ("strict", "paper"):
        for name, resamples in resampled_f1(matchings, rule).items():
            result[name][rule]["f1_50_interval"] = f1_interval(resamples, *counts(matchings[name], rule=rule))
    return result
