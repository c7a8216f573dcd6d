"""A forest's vote on the CPU.

Sixty-four rows go down a tree together as the bits of one mask, and a branch that none takes is never
visited. A row leaves the mask once the remaining trees cannot change its winner.
"""

import numba
import numpy as np

from ebia_dl.routes.rf.lanes import LANES, add_where, at_most
from ebia_dl.support.arrays import Array

BLOCKS = 16  # of rows, through one tree while it is in the cache
CHECK_EVERY = 8  # trees


@numba.njit(cache=True, nogil=True)
def vote(
    columns: Array, roots: Array, feature: Array, threshold: Array, left: Array, shares: Array, early: bool
) -> Array:
    """(class, row) sums of the leaves' shares, from (feature, row) values. See `Forest` for the arrays."""
    features, rows = columns.shape
    classes = shares.shape[1]
    result = np.empty((classes, rows))
    values = np.zeros((BLOCKS, features, LANES), np.float32)
    totals = np.empty((BLOCKS, classes, LANES))
    undecided = np.empty(BLOCKS, np.uint64)
    size = np.diff(np.append(roots, len(left))).max() + 2
    nodes, masks, leaves = np.empty(size, np.uint32), np.empty(size, np.uint64), np.empty(size, np.uint32)
    winner, is_pure = shares.argmax(1), (shares == 1).sum(1) > 0
    for first in range(0, rows, BLOCKS * LANES):
        starts = np.arange(first, min(first + BLOCKS * LANES, rows), LANES)
        for block, start in enumerate(starts):
            for column in range(features):
                for lane in range(min(LANES, rows - start)):
                    values[block, column, lane] = columns[column, start + lane]
        totals[:] = 0
        undecided[:] = ~np.uint64(0)
        for tree, root in enumerate(roots):
            remaining = len(roots) - tree - 1
            for block in range(len(starts)):
                if not undecided[block]:
                    continue
                reached = _descend(
                    values[block], root, undecided[block], feature, threshold, left, nodes, masks, leaves
                )
                for place in leaves[:reached]:
                    leaf = nodes[place]
                    if is_pure[leaf]:
                        add_where(totals, (block * classes + winner[leaf]) * LANES, masks[place], 1.0)
                    else:
                        for kind in range(classes):
                            add_where(
                                totals, (block * classes + kind) * LANES, masks[place], shares[leaf, kind]
                            )
                if early and tree >= remaining and (tree - len(roots) // 2) % CHECK_EVERY == 0:
                    undecided[block] &= _still_open(totals[block], remaining)
        for block, start in enumerate(starts):
            for kind in range(classes):
                for lane in range(min(LANES, rows - start)):
                    result[kind, start + lane] = totals[block, kind, lane]
    return result


@numba.njit(cache=True, inline="always")
def _descend(
    values: Array, root: int, mask: int, feature: Array, threshold: Array, left: Array,
    nodes: Array, masks: Array, leaves: Array,
) -> int:  # fmt: skip
    """Queue the nodes that any row reaches, with no branch to mispredict, and note which are leaves."""
    one = np.uint64(1)
    nodes[0], masks[0] = root, mask
    head, tail, reached = np.uint64(0), one, np.uint64(0)
    while head < tail:
        node, here = nodes[head], masks[head]
        child = left[node]
        leaves[reached] = head
        reached += np.uint64(child == 0)
        here *= np.uint64(child != 0)
        lower = here & at_most(values, feature[node] * LANES, threshold[node])
        nodes[tail], masks[tail] = child, lower
        tail += np.uint64(lower != 0)
        nodes[tail], masks[tail] = child + one, here ^ lower
        tail += np.uint64(here != lower)
        head += one
    return int(reached)


@numba.njit(cache=True)
def _still_open(totals: Array, remaining: int) -> int:
    best, second = np.zeros(LANES), np.zeros(LANES)
    for votes in totals:
        for lane in range(LANES):
            second[lane] = max(second[lane], min(best[lane], votes[lane]))
            best[lane] = max(best[lane], votes[lane])
    return at_most(best - second, 0, remaining + 1e-6)  # type: ignore[no-any-return]
