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
    sizes, by_truth = counts.sum((1, 2)), counts.sum(1)
    hectares = np.tensordot(strata_ha / sizes, counts, 1)  # Olofsson's equation 4
    shares = by_truth / sizes[:, None]
    errors = np.sqrt((strata_ha**2 / (sizes - 1)) @ (shares * (1 - shares)))  # and equation 10
    as_mapped, estimates = hectares.sum(1), hectares.sum(0)
    return {
        "classes": {
            name: {
                "mapped_ha": float(mapped_ha[n]),
                "estimate_ha": float(estimates[n]),
                "standard_error_ha": float(errors[n]),
                "interval_ha": area_interval(by_truth, strata_ha, n),
                "ua": float(hectares[n, n] / as_mapped[n]) if as_mapped[n] else None,
                "pa": float(hectares[n, n] / estimates[n]) if estimates[n] else None,
            }
            for n, name in enumerate(classes)
        },
        "oa": float(hectares.trace() / strata_ha.sum()),
        "counts": counts.sum(0).tolist(),
    }


def area_interval(counts: Array, mapped_ha: Array, true_class: int) -> list[float]:
    """The 95 % interval of a class's area, from the `counts` of each stratum.

    Olofsson's 1.96 standard errors are far too narrow for a class that few points of a wide stratum find, and
    have no width if none does. So each stratum's share gets a binomial interval of its own. Their distances
    from the estimate add in squares, as standard errors do (Zou and Donner 2008).
    """
    found, sizes = counts[:, true_class], counts.sum(1)
    shares = found / sizes
    limits = np.array([_mid_p_interval(*each) for each in zip(found.tolist(), sizes.tolist(), strict=True)])
    below, above = np.linalg.norm(mapped_ha[:, None] * (limits - shares[:, None]), axis=0)
    estimate = mapped_ha @ shares
    return [float(max(estimate - below, 0)), float(estimate + above)]


@lru_cache(4096)
def _mid_p_interval(found: int, size: int) -> tuple[float, float]:
    """Clopper and Pearson's interval, with the count that was found put half in each tail."""

    def excess(share: float, tail: float) -> float:
        return float(stats.binom.cdf(found, size, share) - stats.binom.pmf(found, size, share) / 2 - tail)

    low = optimize.brentq(excess, 0, 1, 1 - TAIL) if found else 0.0
    high = optimize.brentq(excess, 0, 1, TAIL) if found < size else 1.0
    return low, high
