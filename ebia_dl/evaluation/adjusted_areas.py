"""Error-adjusted areas from a sample that is stratified by the map (Olofsson et al. 2014)."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import optimize, stats

from ebia_dl.common.arrays import Array

TAIL = 0.025  # on each side of a 95 % interval


def adjusted_areas(
    counts: Array, strata_ha: Array, mapped_ha: Array, classes: Sequence[str]
) -> dict[str, Any]:
    """`counts` are of (stratum, mapped class, true class). A stratum with any ground needs two points.

    The strata are mostly the map's classes, but may be those of another map (Stehman 2014).
    """
    counts, strata_ha = counts[strata_ha > 0], strata_ha[strata_ha > 0]
    hectares = np.tensordot(strata_ha / counts.sum((1, 2)), counts, 1)  # Olofsson's equation 4
    as_mapped, estimates = hectares.sum(1), hectares.sum(0)
    return {
        "classes": {
            name: {
                **adjusted_sum(counts, strata_ha, mapped_ha, np.eye(len(classes))[n]),
                "ua": float(hectares[n, n] / as_mapped[n]) if as_mapped[n] else None,
                "pa": float(hectares[n, n] / estimates[n]) if estimates[n] else None,
            }
            for n, name in enumerate(classes)
        },
        "oa": float(hectares.trace() / strata_ha.sum()),
        "counts": counts.sum(0).tolist(),
    }


def adjusted_sum(counts: Array, strata_ha: Array, mapped_ha: Array, signs: Array) -> dict[str, Any]:
    """The area of the classes whose sign is 1, less that of those whose sign is −1.

    Olofsson's 1.96 standard errors are far too narrow for a class that few points of a wide stratum find, and
    have no width if none does. So each stratum's share gets an interval of its own. Their distances from the
    estimate add in squares, as standard errors do (Zou and Donner 2008).
    """
    by_truth, strata_ha = counts[strata_ha > 0].sum(1), strata_ha[strata_ha > 0]
    sizes = by_truth.sum(1)
    shares = by_truth @ signs / sizes
    variances = (by_truth @ signs**2 / sizes - shares**2) / (sizes - 1)  # Olofsson's equation 10
    reaches = np.array([_reaches(each, signs) for each in by_truth])
    below, above = np.linalg.norm(strata_ha[:, None] * reaches, axis=0)
    estimate = strata_ha @ shares
    return {
        "mapped_ha": float(mapped_ha @ signs),
        "estimate_ha": float(estimate),
        "standard_error_ha": float(np.sqrt(strata_ha**2 @ variances)),
        "interval_ha": [
            float(max(estimate - below, 0 if min(signs) >= 0 else -np.inf)),
            float(estimate + above),
        ],
    }


def _reaches(by_truth: Array, signs: Array) -> Array:
    """How far one stratum's interval reaches below its share, and above it."""
    size = int(by_truth.sum())
    found = [int(by_truth[signs == sign].sum()) for sign in (1, -1)]
    added, taken = (abs(np.array(_mid_p_interval(each, size)) - each / size) for each in found)
    if min(signs) >= 0:
        return np.asarray(added)
    # A point that falls in one class cannot fall in the other, which makes their difference vary more.
    correlation = np.sqrt(np.prod(found) / max((size - found[0]) * (size - found[1]), 1))
    return np.asarray(np.sqrt(added**2 + taken[::-1] ** 2 + 2 * correlation * added * taken[::-1]))


@lru_cache(4096)
def _mid_p_interval(found: int, size: int) -> tuple[float, float]:
    """Clopper and Pearson's interval, with the count that was found put half in each tail."""

    def excess(share: float, tail: float) -> float:
        return float(stats.binom.cdf(found, size, share) - stats.binom.pmf(found, size, share) / 2 - tail)

    low = optimize.brentq(excess, 0, 1, 1 - TAIL) if found else 0.0
    high = optimize.brentq(excess, 0, 1, TAIL) if found < size else 1.0
    return low, high
