"""A forest's vote on the CPU.

Sixty-four rows go down a tree together as the bits of one mask, and a branch that none takes is never
visited. Rows are first sorted by what a few trees make of them, so that those of a mask go much the same way.
A row leaves the mask once the remaining trees cannot change its winner.
"""

import numba
import numpy as np

from ebia_dl.support.arrays import Array
from ebia_dl.support.lanes import LANES, add_where, at_most

BLOCKS = 16  # of rows, through one tree while it is in the cache
CHECK_EVERY = 8  # trees
SCOUTS = 4  # trees


def vote(
    columns: Array, roots: Array, feature: Array, threshold: Array, left: Array, shares: Array, early: bool
) -> Array:
    """(class, row) sums of the leaves' shares, from (feature, row) values. See `Forest` for the arrays."""
    rows, classes = columns.shape[1], shares.shape[1]
    totals = np.zeros((-(-rows // LANES), classes, LANES))
    winner = np.where(shares.max(1) == 1, shares.argmax(1), -1).astype(np.int8)  # -1 at a mixed leaf
    queue = np.empty((3, np.diff(roots, append=len(left)).max() + 2), np.uint64)
    values = np.zeros((BLOCKS, len(columns), LANES), np.float32)
    leaves = _leaves(columns, roots[:SCOUTS], feature, threshold, left)
    order = np.lexsort([*leaves[1::-1], *winner[leaves]])
    _vote(
        columns.take(order, 1), roots, feature, threshold, left, shares, winner, early, values, queue, totals
    )
    result = np.empty((classes, rows))
    result[:, order] = totals.swapaxes(0, 1).reshape(classes, -1)[:, :rows]
    return result


@numba.njit(cache=True, nogil=True)
def _leaves(columns: Array, roots: Array, feature: Array, threshold: Array, left: Array) -> Array:
    """(tree, row): where each row ends, found the plain way."""
    leaves = np.empty((len(roots), columns.shape[1]), np.int32)
    for row in range(columns.shape[1]):
        for tree, node in enumerate(roots):
            while left[node]:
                node = left[node] + (columns[feature[node], row] > threshold[node])
            leaves[tree, row] = node
    return leaves


@numba.njit(cache=True, nogil=True)
def _vote(
    columns: Array, roots: Array, feature: Array, threshold: Array, left: Array, shares: Array,
    winner: Array, early: bool, values: Array, queue: Array, totals: Array,
) -> None:  # fmt: skip
    classes, nodes, masks, leaves = shares.shape[1], queue[0], queue[1], queue[2]
    undecided, leads = np.empty(BLOCKS, np.uint64), np.empty((2, LANES))
    won = np.zeros(classes, np.uint64)  # the rows that reached a pure leaf of each class
    for first in range(0, len(totals), BLOCKS):
        blocks = min(BLOCKS, len(totals) - first)
        for block in range(blocks):
            undecided[block], start = ~np.uint64(0), (first + block) * LANES
            for column in range(len(columns)):
                for lane in range(min(LANES, columns.shape[1] - start)):
                    values[block, column, lane] = columns[column, start + lane]
        for tree in range(len(roots)):
            remaining = len(roots) - tree - 1
            for block in range(blocks):
                if not undecided[block]:
                    continue
                reached = _descend(
                    values[block],
                    roots[tree],
                    undecided[block],
                    feature,
                    threshold,
                    left,
                    nodes,
                    masks,
                    leaves,
                )
                origin = (first + block) * classes
                for index in range(reached):
                    leaf, mask = nodes[leaves[index]], masks[leaves[index]]
                    if winner[leaf] >= 0:
                        won[winner[leaf]] |= mask
                    else:
                        for kind in range(classes):
                            add_where(totals, (origin + kind) * LANES, mask, shares[leaf, kind])
                for kind in range(classes):
                    if won[kind]:
                        add_where(totals, (origin + kind) * LANES, won[kind], 1.0)
                        won[kind] = 0
                if early and tree >= remaining and (tree - len(roots) // 2) % CHECK_EVERY == 0:
                    undecided[block] &= _still_open(totals[first + block], remaining, leads)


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
def _still_open(totals: Array, remaining: int, leads: Array) -> int:
    best, second = leads[0], leads[1]
    for lane in range(LANES):
        best[lane] = second[lane] = 0
    for kind in range(len(totals)):
        for lane in range(LANES):
            second[lane] = max(second[lane], min(best[lane], totals[kind, lane]))
            best[lane] = max(best[lane], totals[kind, lane])
    for lane in range(LANES):
        best[lane] -= second[lane]
    return at_most(best, 0, remaining + 1e-6)  # type: ignore[no-any-return]
