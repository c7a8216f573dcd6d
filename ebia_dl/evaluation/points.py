"""The check of a map by labelled points (Xu 2021, §3.5)."""

from typing import Any

import numpy as np
import shapely

from ebia_dl.common.arrays import Array
from ebia_dl.evaluation.adjusted_areas import adjusted_areas
from ebia_dl.evaluation.metrics import accuracies

BOX_M = 90
MOST_POINTS = 100_000  # of a stratum


def random_points(area: shapely.Geometry, count: int, random: np.random.Generator) -> Array:
    """Points spread evenly over an area, however thin and scattered."""
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(area))
    sizes = shapely.area(triangles)
    chosen = triangles[random.choice(len(triangles), count, p=sizes / sizes.sum())]
    corners = shapely.get_coordinates(chosen).reshape(count, 4, 2)[:, :3]
    return np.asarray(shapely.points(np.einsum("pc,pcx->px", random.dirichlet(np.ones(3), count), corners)))


def boxes(points: Array) -> Array:
    return np.asarray(shapely.buffer(points, BOX_M / 2, cap_style="square"))


def point_metrics(counts: Array, strata_ha: Array, mapped_ha: Array) -> dict[str, Any]:
    """Accuracy by plain counts as Xu has it, and weighted by area.

    `counts` are of (stratum, mapped class, true class), with settlement first.
    """
    (tp, fp), (fn, tn) = counts.sum(0).tolist()
    pa, ua, _ = accuracies(tp, fp, fn).tolist()
    adjusted = adjusted_areas(counts, strata_ha, mapped_ha, ["in", "out"])
    settled = adjusted["classes"]["in"]
    oa = (tp + tn) / (tp + fp + fn + tn)
    return {
        "points": {"tp": tp, "fp": fp, "fn": fn, "tn": tn, "pa": pa, "ua": ua, "oa": oa},
        "area_weighted": {"pa": settled["pa"] or 0.0, "ua": settled["ua"] or 0.0, "oa": adjusted["oa"]},
        "area_ha": {key.removesuffix("_ha"): value for key, value in settled.items() if key.endswith("_ha")},
    }
