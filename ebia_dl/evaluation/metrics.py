"""Scores of a matching. A ratio of nothing to nothing is 0."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import shapely

from ebia_dl.common.arrays import Array
from ebia_dl.evaluation.matching import Matching, Rule
from ebia_dl.geo.grid import HECTARE

THRESHOLDS = [round(0.3 + 0.05 * step, 2) for step in range(9)]
SIZES_HA = (0, 1, 2, 5, 10, 20, 50, 100, np.inf)
DISTANCE_RINGS = 8
MAJOR_SHARE = 0.5  # of a polygon: inside another, it counts as merged into it or split from it


def counts(matching: Matching, threshold: float = 0.5, rule: Rule = "strict") -> tuple[int, int, int]:
    """TP, FP and FN."""
    tp = matching.hits(threshold)
    fp = matching.false_alarms(threshold, rule)
    fn = matching.misses(threshold)
    return int(tp.sum()), int(fp.sum()), int(fn.sum())


def accuracies(tp: Any, fp: Any, fn: Any) -> Array:
    """PA, UA and F1, of numbers or of arrays."""
    return np.array(
        [tp / np.maximum(tp + fn, 1), tp / np.maximum(tp + fp, 1), 2 * tp / np.maximum(2 * tp + fp + fn, 1)]
    )


def scores(matching: Matching, rule: Rule) -> dict[str, Any]:
    at_half = counts(matching, 0.5, rule)
    curves = accuracies(*np.transpose([counts(matching, threshold, rule) for threshold in THRESHOLDS]))
    return {
        **dict(zip(("tp", "fp", "fn"), at_half, strict=True)),
        **dict(zip(("pa50", "ua50", "f1_50"), accuracies(*at_half).tolist(), strict=True)),
        **dict(zip(("a_pa", "a_ua", "a_f1"), curves.mean(1).tolist(), strict=True)),
        "f1_by_iou": {f"{t:.2f}": f1 for t, f1 in zip(THRESHOLDS, curves[2].tolist(), strict=True)},
    }


def metrics(matching: Matching, town: shapely.Point | None = None) -> dict[str, Any]:
    """The entry of one map in `metrics.json`."""
    mapped, reference = matching.overlaps.T
    is_scored = matching.reference.large[reference]
    merged = is_scored & (matching.shared > MAJOR_SHARE * matching.reference.area[reference])
    split = is_scored & (matching.shared > MAJOR_SHARE * matching.mapped.area[mapped])
    result = {
        "strict": scores(matching, "strict"),
        "paper": scores(matching, "paper"),
        "merges": int((np.bincount(mapped[merged]) > 1).sum()),
        "splits": int((np.bincount(reference[split]) > 1).sum()),
        "pa_by_size_ha": _producers_accuracy(matching, matching.reference.area / HECTARE, SIZES_HA),
    }
    if town is not None:
        km = np.nan_to_num(shapely.distance(shapely.centroid(matching.reference.polygons), town)) / 1000
        step = max(np.ceil(km.max(initial=0) / DISTANCE_RINGS), 1)
        result["pa_by_distance_km"] = _producers_accuracy(
            matching, km, list(np.arange(DISTANCE_RINGS + 2) * step)
        )
    return result


def _producers_accuracy(matching: Matching, values: Array, edges: Sequence[float]) -> list[dict[str, Any]]:
    rows, hits = [], matching.hits()
    for low, high in pairwise(edges):
        if (chosen := matching.reference.large & (values >= low) & (values < high)).any():
            span = {"from": float(low), "to": float(high) if np.isfinite(high) else None}
            mean_ha, found = (
                float(matching.reference.area[chosen].mean() / HECTARE),
                float(hits[chosen].mean()),
            )
            rows.append({**span, "count": int(chosen.sum()), "mean_area_ha": mean_ha, "pa50": found})
    return rows


def error_matrix(truth: Array, mapped: Array, classes: Sequence[str]) -> dict[str, Any]:
    """Counts with the true class in rows, and the overall accuracy."""
    size = len(classes)
    matrix = np.bincount(truth.astype(int) * size + mapped, minlength=size * size).reshape(size, size)
    return {
        "classes": list(classes),
        "matrix": matrix.tolist(),
        "accuracy": float(matrix.trace() / max(len(truth), 1)),
    }
