"""Error-adjusted areas from a sample that is stratified by the map (Olofsson et al. 2014)."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import optimize, stats

from ebia_dl.common.arrays import Array

TAIL = 0.025  # on each side of a 95 % interval


def adjusted_areas(counts: Array, mapped_ha: Array, classes: Sequence[str]) -> dict[str, Any]:
    """`counts` has the mapped class in rows and the true one in columns. A mapped class needs two points."""
    is_mapped = mapped_ha > 0
    sizes = np.where(is_mapped, counts.sum(1), 2)[:, None]
    shares = counts * is_mapped[:, None] / sizes
    hectares = mapped_ha[:, None] * shares  # their equation 4
    variances = mapped_ha[:, None] ** 2 * shares * (1 - shares) / (sizes - 1)  # the terms of equation 10
    estimates, errors = hectares.sum(0), np.sqrt(variances.sum(0))
    return {
        "classes": {
            name: {
                "mapped_ha": float(mapped_ha[n]),
                "estimate_ha": float(estimates[n]),
                "standard_error_ha": float(errors[n]),
                "interval_ha": area_interval(counts[is_mapped], mapped_ha[is_mapped], n),
                "ua": float(shares[n, n]) if is_mapped[n] else None,
                "pa": float(hectares[n, n] / estimates[n]) if estimates[n] else None,
            }
            for n, name in enumerate(classes)
        },
        "oa": float(hectares.trace() / mapped_ha.sum()),
        "counts": counts.tolist(),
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
