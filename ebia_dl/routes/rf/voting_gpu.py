"""A forest's vote as tensor operations, for a GPU.

Its cost is the memory that it moves. So a row leaves a tree soon after it reaches a leaf, and leaves the
forest once the remaining trees cannot change its winner.
"""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ebia_dl.common.arrays import Array
from ebia_dl.routes.devices import device_lock, in_batches

ROWS = 1 << 17
LEVELS = 4  # between two looks at which rows have reached a leaf; each look waits for the device
CHECK_EVERY = 16  # trees


def tensor_vote(
    columns: Array,
    roots: Array,
    feature: Array,
    threshold: Array,
    left: Array,
    shares: Array,
    early: bool,
    device: str,
) -> Array:
    """What `voting.vote` gives: many rows go down many trees together, a level at a time."""
    with device_lock:
        forest = _TensorForest(roots, feature, threshold, left, shares, device)
        totals = in_batches(lambda rows: forest.vote(columns[:, rows], early), columns.shape[1], ROWS)
    return np.concatenate([shares[:0], *totals]).T


class _TensorForest:
    def __init__(
        self, roots: Array, feature: Array, threshold: Array, left: Array, shares: Array, device: str
    ) -> None:
        self.device, is_leaf = device, left == 0
        self.roots = self._to_device(roots, np.int32)
        self.features = self._to_device(feature, np.int32)
        self.is_fork = self._to_device(~is_leaf, np.bool_)
        # A leaf leads to itself, so a row may stay for a few levels more than it needs.
        self.children = self._to_device(np.where(is_leaf, np.arange(len(left)), left), np.int32)
        self.limits = self._to_device(np.where(is_leaf, np.inf, threshold), np.float32)
        self.shares = self._to_device(shares, np.float32 if device == "mps" else np.float64)  # MPS lacks it

    def _to_device(self, array: Array, dtype: type) -> Tensor:
        return torch.from_numpy(array.astype(dtype, order="C")).to(self.device)

    def vote(self, columns: Array, early: bool) -> Array:
        """(row, class) sums of the leaves' shares."""
        values, trees = self._to_device(columns, np.float32), len(self.roots)
        totals = self.shares.new_zeros(values.shape[1], self.shares.shape[1])
        undecided = torch.arange(len(totals), device=self.device)
        checks = range(trees // 2 + 1, trees, CHECK_EVERY) if early and totals.shape[1] > 1 else ()
        for first, last in pairwise([0, *checks, trees]):
            running = totals[undecided]
            # In scikit-learn's order, so that ties fall the same way.
            for leaves in self._leaves(values[:, undecided], self.roots[first:last]):
                running += self.shares.index_select(0, leaves)
            totals[undecided] = running
            if last < trees:
                best, second = running.topk(2).values.T
                if not len(undecided := undecided[best - second <= trees - last + 1e-4]):
                    break
        return totals.cpu().numpy()

    def _leaves(self, values: Tensor, roots: Tensor) -> Tensor:
        """(tree, row): where each row of (feature, row) values ends."""
        count, values = values.shape[1], values.flatten()
        starts = self.features * count  # of each node's feature, in `values`
        leaves = nodes = roots.repeat_interleave(count)
        rows = torch.arange(count, dtype=torch.int32, device=self.device).repeat(len(roots))
        places = None  # in `leaves`, of the rows that are still going; at first all are
        while len(nodes):
            for _ in range(LEVELS):
                value = values.index_select(0, starts.index_select(0, nodes).add_(rows))
                goes_right = value > self.limits.index_select(0, nodes)
                nodes = self.children.index_select(0, nodes).add_(goes_right)
            going = self.is_fork.index_select(0, nodes).nonzero()[:, 0]
            if places is None:
                leaves, places = nodes, going
            else:
                leaves[places], places = nodes, places[going]
            nodes, rows = nodes[going], rows[going]
        return leaves.view(len(roots), count)
