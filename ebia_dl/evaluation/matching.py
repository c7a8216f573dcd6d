"""Pairing mapped settlements with reference ones (Wang et al. 2025, §3.3)."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import shapely

from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import HECTARE
from ebia_dl.geo.polygons import clip

Rule = Literal["strict", "paper"]
ROUNDING = 1e-9  # so that an IoU or area of exactly the limit reaches it
FOUND_SHARE = 0.25  # of a settlement's area, which the map must cover to have found it
SLIVER_M2 = 0.01  # what a change of CRS can leave between polygons that only touch


@dataclass(frozen=True)
class ScoredPolygons:
    """The mapped polygons or the reference, cut to the scored area, in their given order."""

    polygons: Array
    area: Array
    large: Array  # at least the minimum area
    iou: Array  # with its partner; 0 if it has none


@dataclass(frozen=True)
class Matching:
    mapped: ScoredPolygons
    reference: ScoredPolygons
    overlaps: Array  # (pair, 2): the mapped and the reference index of each two that overlap
    iou: Array  # of each such pair
    shared: Array  # the area that each such pair shares

    def hits(self, threshold: float = 0.5) -> Array:
        """True positives, among the reference."""
        return np.asarray(self.reference.large & (self.reference.iou >= threshold - ROUNDING))

    def misses(self, threshold: float = 0.5) -> Array:
        return np.asarray(self.reference.large & ~self.hits(threshold))

    def found(self) -> Array:
        """The reference settlements that the map covers in part, whatever its outlines."""
        covered = np.bincount(self.overlaps[:, 1], self.shared, len(self.reference.area))
        return np.asarray(self.reference.large & (covered >= FOUND_SHARE * self.reference.area))

    def false_alarms(self, threshold: float = 0.5, rule: Rule = "strict") -> Array:
        """False positives: each unmatched mapped polygon, or under `paper` each that touches nothing."""
        if rule == "strict":
            return np.asarray(self.mapped.large & (self.mapped.iou < threshold - ROUNDING))
        touches = np.bincount(self.overlaps[:, 0], minlength=len(self.mapped.iou)) > 0
        return np.asarray(self.mapped.large & ~touches)

    def subset(self, kept: Array) -> "Matching":
        """The matching as it would be with only some of the mapped polygons."""
        pairs = kept[self.overlaps[:, 0]]
        mapped = replace(self.mapped, large=self.mapped.large & kept)
        return _pair_greedily(mapped, self.reference, self.overlaps[pairs], self.shared[pairs])


def match(
    mapped: Array, reference: Array, min_area_ha: float, scored_area: shapely.Geometry | None = None
) -> Matching:
    """Pair one to one, best IoU first. Both are in one CRS in metres; only `scored_area` is scored."""

    def side(polygons: Array) -> ScoredPolygons:
        polygons = polygons if scored_area is None else clip(polygons, scored_area)
        area = shapely.area(polygons)
        large = (area >= min_area_ha * HECTARE * (1 - ROUNDING)) & (area > 0)
        return ScoredPolygons(polygons, area, large, iou=np.zeros_like(area))

    first, second = side(mapped), side(reference)
    pairs = shapely.STRtree(second.polygons).query(first.polygons, predicate="intersects").T
    shared = shapely.area(shapely.intersection(first.polygons[pairs[:, 0]], second.polygons[pairs[:, 1]]))
    return _pair_greedily(first, second, pairs[shared > SLIVER_M2], shared[shared > SLIVER_M2])


def _pair_greedily(
    mapped: ScoredPolygons, reference: ScoredPolygons, pairs: Array, shared: Array
) -> Matching:
    iou = shared / (mapped.area[pairs[:, 0]] + reference.area[pairs[:, 1]] - shared)
    first, second = [0.0] * len(mapped.area), [0.0] * len(reference.area)
    order = np.argsort(-iou, kind="stable")
    for (m, r), value in zip(pairs[order].tolist(), iou[order].tolist(), strict=True):
        if not first[m] and not second[r]:
            first[m] = second[r] = value
    return Matching(
        replace(mapped, iou=np.array(first)), replace(reference, iou=np.array(second)), pairs, iou, shared
    )
