"""A trained random forest as flat arrays, which give scikit-learn's labels on any device."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from sklearn.ensemble import RandomForestClassifier

from ebia_dl.common.arrays import Array
from ebia_dl.routes.rf.voting import RankedForest, rank_forest, vote


@dataclass(frozen=True)
class Forest:
    classes: Array
    roots: Array  # the first node of each tree
    feature: Array
    threshold: Array  # a row goes left if its feature is at most this
    left: Array  # 0 at a leaf; the right child is the next node
    shares: Array  # (node, class)

    @classmethod
    def of(cls, fitted: RandomForestClassifier) -> "Forest":
        roots, parts = [0], []
        for tree in (estimator.tree_ for estimator in fitted.estimators_):
            forks = np.flatnonzero(tree.children_left >= 0)
            order = np.r_[0, np.stack([tree.children_left[forks], tree.children_right[forks]], 1).ravel()]
            left = np.zeros(tree.node_count, np.uint32)
            left[forks] = roots[-1] + 1 + 2 * np.arange(len(forks))
            # scikit-learn compares float32 values with float64 thresholds; rounding down keeps each answer.
            threshold = tree.threshold.astype(np.float32)
            threshold = np.where(
                threshold > tree.threshold, np.nextafter(threshold, np.float32(-np.inf)), threshold
            )
            shares = tree.value[:, 0] * (left == 0)[:, None]
            parts.append(
                [a[order] for a in (tree.feature.clip(0).astype(np.uint16), threshold, left, shares)]
            )
            roots.append(roots[-1] + tree.node_count)
        arrays = map(np.concatenate, zip(*parts, strict=True))
        return cls(fitted.classes_.astype(np.uint8), np.array(roots[:-1], np.int64), *arrays)

    @classmethod
    def from_weights(cls, weights: Mapping[str, Array], name: str) -> "Forest":
        return cls(*(weights[f"{name}.{field.name}"] for field in fields(cls)))

    def weights(self, name: str) -> dict[str, Array]:
        return {f"{name}.{field.name}": getattr(self, field.name) for field in fields(self)}

    @cached_property
    def _ranked(self) -> RankedForest:
        return rank_forest(self.roots, self.feature, self.threshold, self.left, self.shares)

    def labels(self, columns: Array, device: str = "cpu") -> Array:
        """The class of each row of (feature, row) values."""
        return np.asarray(self.classes[self._vote(columns, device, early=True).argmax(0)])

    def probability(self, columns: Array) -> Array:
        """That of the last class."""
        return np.asarray(self._vote(columns, "cpu", early=False)[-1] / len(self.roots))

    def _vote(self, columns: Array, device: str, early: bool) -> Array:
        columns = np.ascontiguousarray(columns, np.float32)
        if len(columns) <= self.feature.max():
            raise ValueError(f"The forest needs more than {len(columns)} features")
        if device == "cpu":
            return vote(columns, self._ranked, early)
        from ebia_dl.routes.rf.voting_gpu import tensor_vote

        arrays = self.roots, self.feature, self.threshold, self.left, self.shares
        return tensor_vote(columns, *arrays, early, device)
