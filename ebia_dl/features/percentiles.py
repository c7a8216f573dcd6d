"""Percentiles along time of a stack with gaps.

A sorting network makes the same comparisons whatever the data, so it can sort many neighbouring pixels at
once in vector registers. Gaps become infinity and sink to the end.
"""

from collections.abc import Sequence
from functools import lru_cache

import numba
import numpy as np

from ebia_dl.support.arrays import Array
from ebia_dl.support.lanes import LANES, exchange


def percentiles(stack: Array, levels: Sequence[float]) -> Array:
    """(time, ...) float32 to (level, ...), as `plain_percentiles` gives them."""
    flat = np.ascontiguousarray(stack, np.float32).reshape(len(stack), -1)
    out = np.empty((len(levels), flat.shape[1]), np.float32)
    _percentiles(flat, _network(len(stack)), np.asarray(levels) / 100, out)
    return out.reshape(len(levels), *stack.shape[1:])


def plain_percentiles(stack: Array, levels: Sequence[float]) -> Array:
    return np.asarray(np.nanpercentile(stack, levels, axis=0))


@lru_cache(maxsize=256)
def _network(size: int) -> Array:
    """The pairs that Batcher's merge exchange compares (Knuth, Algorithm 5.2.2M)."""
    pairs = []
    top = 1 << max((size - 1).bit_length() - 1, 0)
    p = top
    while p:
        q, r, d = top, 0, p
        while d:
            pairs += [(i, i + d) for i in range(size - d) if i & p == r]
            d, q, r = q - p, q >> 1, p
        p >>= 1
    return np.array(pairs, np.intp).reshape(-1, 2)


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _percentiles(stack: Array, network: Array, shares: Array, out: Array) -> None:
    dates, pixels = stack.shape
    block = np.zeros((dates, LANES), np.float32)
    counts = np.empty(LANES, np.int32)
    for start in range(0, pixels, LANES):
        lanes = min(LANES, pixels - start)
        counts[:] = 0
        for date in range(dates):
            source, row = stack[date, start : start + lanes], block[date]
            for lane in range(lanes):
                seen = source[lane] == source[lane]
                row[lane] = source[lane] if seen else np.float32(np.inf)
                counts[lane] += seen
        for pair in range(len(network)):
            exchange(block, network[pair, 0] * LANES, network[pair, 1] * LANES)
        for level in range(len(shares)):
            for lane in range(lanes):
                last = max(counts[lane] - 1, 0)
                rank = shares[level] * last
                below, above = block[int(rank), lane], block[min(int(rank) + 1, last), lane]
                out[level, start + lane] = below + (above - below) * (rank - int(rank))  # NaN if never seen
