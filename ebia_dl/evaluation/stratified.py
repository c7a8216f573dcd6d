"""Error-adjusted areas from a sample that is stratified by the map (Olofsson et al. 2014)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ebia_dl.arrays import Array
from ebia_dl.evaluation.points import Z_95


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
                "interval_ha": [
                    float(max(estimates[n] - Z_95 * errors[n], 0)),
                    float(estimates[n] + Z_95 * errors[n]),
                ],
                "ua": float(shares[n, n]) if is_mapped[n] else None,
                "pa": float(hectares[n, n] / estimates[n]) if estimates[n] else None,
            }
            for n, name in enumerate(classes)
        },
        "oa": float(hectares.trace() / mapped_ha.sum()),
        "counts": counts.tolist(),
    }
