"""A forest's vote as tensor operations, for a GPU."""

import numpy as np
import torch

from ebia_dl.routes.devices import in_batches
from ebia_dl.support.arrays import Array

ROWS = 1 << 16


def tensor_vote(
    columns: Array, roots: Array, feature: Array, threshold: Array, left: Array, shares: Array, device: str
) -> torch.Tensor:
    """What `voting.vote` gives: all rows go down all trees together, a level at a time."""

    def placed(array: Array, dtype: type) -> torch.Tensor:
        return torch.from_numpy(array.astype(dtype)).to(device)

    # A leaf leads to itself, so the loop needs no answer from the device to know when to stop.
    is_leaf = left == 0
    children = placed(np.where(is_leaf, np.arange(len(left)), left), np.int64)
    limits = placed(np.where(is_leaf, np.inf, threshold), np.float32)
    features, starts = placed(feature, np.int64), placed(roots, np.int64)
    votes = placed(shares, np.float32 if device.startswith("mps") else np.float64)  # MPS has no float64
    depth, level = 0, roots
    while len(level := left[level][left[level] > 0].astype(np.int64)):
        depth, level = depth + 1, np.concatenate([level, level + 1])

    def descend(rows: slice) -> torch.Tensor:
        values = placed(columns[:, rows], np.float32)
        nodes = starts[:, None].expand(-1, values.shape[1])
        for _ in range(depth):
            nodes = children[nodes] + (values.gather(0, features[nodes]) > limits[nodes])
        total = votes[nodes[0]]
        for leaves in nodes[1:]:  # in scikit-learn's order, so that ties fall the same way
            total += votes[leaves]
        return total

    return torch.cat([votes[:0], *in_batches(descend, columns.shape[1], ROWS)]).T
