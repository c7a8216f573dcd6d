"""A forest's vote on the CPU.

Values are first replaced by their rank among the forest's thresholds, which 16 bits hold, so that twice as
many fit a register. Then 256 rows go down a tree together as the bits of one mask, a level at a time, and a
branch that none takes is never visited. A row leaves the mask once the remaining trees cannot change its
winner.
"""

from typing import NamedTuple

import numba
import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.routes.rf.simd import MASK_WORDS, count_below, lowest_bit, split_mask

ROWS = 16 * MASK_WORDS  # row r is bit r // MASK_WORDS of word r % MASK_WORDS
FAN_OUT = 16  # of the search for a value's rank
CHECK_EVERY = 8  # trees
MIXED_LEAF = -1  # in place of a feature
# Each node of a tree has a slot for its mask. The first slots are the classes, which pure leaves share.
FIRST_NODE = 64


class RankedForest(NamedTuple):
    """The arrays of a `Forest`, in the form that `vote` reads."""

    starts: Array  # each tree's first row of `nodes`, and last their number
    nodes: (
        Array  # feature, highest rank that goes left, left and right slot; of a mixed leaf, its row of shares
    )
    shares: Array
    thresholds: Array  # (feature, search tree): every 16th to the power of n, ..., every 16th, then all
    rank_limit: Array  # one number, whose type holds any rank


def rank_forest(roots: Array, feature: Array, threshold: Array, left: Array, shares: Array) -> RankedForest:
    is_fork, is_pure = left > 0, shares.max(1) == 1
    tree = np.searchsorted(roots, np.arange(len(left)), "right") - 1
    has_slot = is_fork | ~is_pure
    has_slot[roots] = True  # a tree may be a single leaf
    order = np.lexsort((_depths(roots, left), tree))
    order = order[has_slot[order]]
    starts = np.searchsorted(tree[order], np.arange(len(roots) + 1))
    slot = shares.argmax(1)
    slot[order] = FIRST_NODE + np.arange(len(order)) - starts[tree[order]]

    limit, distinct = np.arange(len(left)), []
    for number in range(int(feature.max()) + 1):
        forks = is_fork & (feature == number)
        values, limit[forks] = np.unique(threshold[forks], return_inverse=True)
        distinct.append(values)
    columns = [np.where(is_fork, feature.astype(int), MIXED_LEAF), limit, slot[left], slot[left + is_fork]]
    nodes = np.stack(columns, 1)[order].astype(np.int32)
    if is_pure[~is_fork].all():
        shares = shares.astype(np.int32)  # whole votes are added faster
    most = max(map(len, distinct))
    rank_limit = np.array([most], np.int16 if most < 2**15 else np.int32)
    return RankedForest(starts, nodes, shares, _search_trees(distinct), rank_limit)


def _depths(roots: Array, left: Array) -> Array:
    depths, level = np.zeros(len(left), int), roots
    while len(children := left[level][left[level] > 0]):
        depth = depths[level[0]] + 1
        level = np.concatenate([children, children + 1])
        depths[level] = depth
    return depths


def _search_trees(thresholds: list[Array]) -> Array:
    size = FAN_OUT
    while size <= max(map(len, thresholds)):
        size *= FAN_OUT
    levels = [np.stack([np.pad(each, (0, size - len(each)), constant_values=np.inf) for each in thresholds])]
    while levels[0].shape[1] > FAN_OUT:
        levels.insert(0, levels[0][:, FAN_OUT - 1 :: FAN_OUT])
    return np.ascontiguousarray(np.concatenate(levels, axis=1), np.float32)


@numba.njit(cache=True, nogil=True)
def vote(columns: Array, forest: RankedForest, early: bool) -> Array:
    """(class, row) sums of the leaves' shares, from (feature, row) values.

    With `early`, only which sum is the largest can be relied on.
    """
    starts, nodes, shares, thresholds, rank_limit = forest
    trees = len(starts) - 1
    classes = shares.shape[1]
    slots = FIRST_NODE + np.diff(starts).max()
    totals = np.empty((classes, columns.shape[1]), shares.dtype)
    sums = np.empty((classes, ROWS), shares.dtype)
    ranks = np.zeros((len(thresholds), ROWS), rank_limit.dtype)
    masks = np.zeros((slots, MASK_WORDS), np.uint16)
    undecided = np.empty(MASK_WORDS, np.uint16)
    reached = np.zeros(slots // 64 + 1, np.uint64)  # a bit for each slot that is waiting
    for start in range(0, columns.shape[1], ROWS):
        stop = min(start + ROWS, columns.shape[1])
        for number in range(len(ranks)):
            _rank(columns[number, start:stop], thresholds[number], ranks[number])
        sums[:], undecided[:] = 0, 0xFFFF
        for tree in range(trees):
            _descend(nodes[starts[tree] : starts[tree + 1]], shares, ranks, undecided, masks, reached, sums)
            remaining = trees - tree - 1
            if early and tree >= remaining and (tree - trees // 2) % CHECK_EVERY == 0:
                _drop_decided(sums, remaining, undecided)
                if not undecided.any():
                    break
        totals[:, start:stop] = sums[:, : stop - start]
    return totals


@numba.njit(cache=True)
def _rank(values: Array, search_tree: Array, ranks: Array) -> None:
    """How many of the thresholds each value exceeds."""
    places = np.zeros(len(values), np.uint32)
    level_start, level_size = 0, FAN_OUT
    while level_start < len(search_tree):
        for row in range(len(values)):
            first = places[row] * FAN_OUT
            places[row] = first + count_below(search_tree, level_start + first, values[row])
        level_start, level_size = level_start + level_size, level_size * FAN_OUT
    for row in range(len(values)):
        ranks[row] = places[row]


@numba.njit(cache=True)
def _descend(
    nodes: Array, shares: Array, ranks: Array, rows: Array, masks: Array, reached: Array, sums: Array
) -> None:
    """Add one tree's votes for `rows` to `sums`. `masks` and `reached` are left as they came: empty."""
    one = np.uint64(1)
    for word in range(MASK_WORDS):
        masks[FIRST_NODE, word] = rows[word]
    reached[FIRST_NODE // 64] = one
    for group in range(FIRST_NODE // 64, (FIRST_NODE + len(nodes) + 63) // 64):
        while reached[group]:
            waiting, reached[group] = reached[group], 0
            while waiting:
                slot = 64 * group + lowest_bit(waiting)
                waiting &= waiting - one
                node = np.uintp(slot - FIRST_NODE)
                feature, limit = nodes[node, 0], nodes[node, 1]
                if feature == MIXED_LEAF:
                    for kind in range(len(sums)):
                        _add_where(masks, slot, shares[limit, kind], sums, kind)
                    masks[slot] = 0
                    continue
                left, right = np.uint64(nodes[node, 2]), np.uint64(nodes[node, 3])
                any_left, any_right = split_mask(masks, slot, ranks, feature, limit, left, right)
                reached[left >> np.uint64(6)] |= np.uint64(any_left) << (left & np.uint64(63))
                reached[right >> np.uint64(6)] |= np.uint64(any_right) << (right & np.uint64(63))
    for kind in range(len(sums)):
        _add_where(masks, kind, 1, sums, kind)
    masks[: len(sums)] = 0


@numba.njit(cache=True, forceinline=True)
def _add_where(masks: Array, slot: int, amount: float, sums: Array, kind: int) -> None:
    for bit in range(16):
        for word in range(MASK_WORDS):
            sums[np.uintp(kind), bit * MASK_WORDS + word] += amount * (masks[np.uintp(slot), word] >> bit & 1)


@numba.njit(cache=True)
def _drop_decided(sums: Array, remaining: int, undecided: Array) -> None:
    """Clear the bits of the rows whose leading class is ahead by more than the `remaining` votes."""
    best, second = np.zeros(ROWS, sums.dtype), np.zeros(ROWS, sums.dtype)
    for kind in range(len(sums)):
        for row in range(ROWS):
            second[row] = max(second[row], min(best[row], sums[kind, row]))
            best[row] = max(best[row], sums[kind, row])
    for row in range(ROWS):
        is_decided = best[row] - second[row] > remaining + 1e-6
        undecided[row % MASK_WORDS] &= ~(is_decided << row // MASK_WORDS)
