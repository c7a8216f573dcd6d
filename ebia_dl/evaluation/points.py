"""Checks by labelled points: that of Xu 2021, §3.5, and the error-adjusted areas of Olofsson et al. 2014."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import shapely
from scipy import optimize, stats

from ebia_dl.arrays import Array
from ebia_dl.evaluation.metrics import accuracies

BOX_M = 90
TAIL = 0.025  # on each side of a 95 % interval


def random_points(area: shapely.Geometry, count: int, random: np.random.Generator) -> Array:
    """Points spread evenly over an area, however thin and scattered."""
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(area))
    sizes = shapely.area(triangles)
    chosen = triangles[random.choice(len(triangles), count, p=sizes / sizes.sum())]
    corners = shapely.get_coordinates(chosen).reshape(count, 4, 2)[:, :3]
    return np.asarray(shapely.points(np.einsum("pc,pcx->px", random.dirichlet(np.ones(3), count), corners)))


def boxes(points: Array) -> Array:
    return np.asarray(shapely.buffer(points, BOX_M / 2, cap_style="square"))


def point_metrics(mapped: Array, truth: Array, mapped_ha: float, other_ha: float) -> dict[str, Any]:
    """Accuracy from a sample stratified by the map: by plain counts as Xu has it, and weighted by area."""
    tp, fp, fn, tn = (int(((mapped == m) & (truth == t)).sum()) for m in (1, 0) for t in (1, 0))
    pa, ua, _ = accuracies(tp, fp, fn).tolist()
    adjusted = adjusted_areas(np.array([[tp, fp], [fn, tn]]), np.array([mapped_ha, other_ha]), ["in", "out"])
    settled = adjusted["classes"]["in"]
    return {
        "points": {"tp": tp, "fp": fp, "fn": fn, "tn": tn, "pa": pa, "ua": ua, "oa": (tp + tn) / len(mapped)},
        "area_weighted": {"pa": settled["pa"] or 0.0, "ua": ua, "oa": adjusted["oa"]},
        "area_ha": {key.removesuffix("_ha"): value for key, value in settled.items() if key.endswith("_ha")},
    }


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
