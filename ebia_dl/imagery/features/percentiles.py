"""Percentiles over time of the bands and indices of a stack with gaps.

A sorting network makes the same comparisons whatever the data, so it can sort 64 neighbouring pixels at once
in vector registers. Gaps become infinity and sink to the end. The stored numbers become reflectance, and the
indices are computed, only for those 64 pixels, so that neither is ever written to main memory.
"""

from collections.abc import Sequence
from functools import lru_cache

import numba
import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.imagery.features.indices import INDICES, TINY
from ebia_dl.imagery.features.stack import Stack

LANES = 64  # pixels that are sorted at once
_GAP = np.float32(np.inf)


def percentiles(stack: Stack, roles: Sequence[str], indices: Sequence[str], levels: Sequence[float]) -> Array:
    """(variable, level, pixel) of the bands, then of `indices`, as `np.nanpercentile` gives them."""
    ratios = np.array([INDICES[name][0] for name in indices], np.float32).reshape(-1, 5)
    operands = np.array([[roles.index(role) for role in INDICES[name][1]] for name in indices], np.intp)
    out = np.empty((len(roles) + len(indices), len(levels), stack.clear.shape[1]), np.float32)
    network = _sorting_network(len(stack.clear))
    shares = np.asarray(levels) / 100
    _percentiles(*stack, ratios, operands.reshape(-1, 3), network, shares, out)
    return out


def percentiles_over_time(values: Array, levels: Sequence[float]) -> Array:
    """(time, ...) values with NaN for gaps, to (level, ...)."""
    flat = np.ascontiguousarray(values, np.float32).reshape(len(values), 1, -1)
    scale = np.ones((len(flat), 1), np.float32)
    offset = np.zeros((len(flat), 1), np.float32)
    stack = Stack(flat, ~np.isnan(flat[:, 0]), scale, offset)
    return percentiles(stack, ["any"], [], levels).reshape(len(levels), *values.shape[1:])


@lru_cache(maxsize=256)
def _sorting_network(size: int) -> Array:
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
def _percentiles(
    stored: Array,
    clear: Array,
    scale: Array,
    offset: Array,
    ratios: Array,
    operands: Array,
    network: Array,
    shares: Array,
    out: Array,
) -> None:
    (scenes, pixels), bands = clear.shape, stored.shape[1]
    block = np.zeros((len(out), max(scenes, 1), LANES), np.float32)
    counts, pairs = np.empty(LANES, np.int32), np.empty_like(network)
    for start in range(0, pixels, LANES):
        stop = min(start + LANES, pixels)
        rows = _load_reflectance(stored, clear, scale, offset, start, stop, block, counts)
        for number in range(len(ratios)):
            a, b, c = operands[number]
            _compute_index(ratios[number], block[a], block[b], block[c], rows, block[bands + number])
        # Scenes that saw none of these pixels were left out. The network without their places still sorts.
        needed = 0
        for pair in range(len(network)):
            pairs[needed, 0], pairs[needed, 1] = network[pair, 0], network[pair, 1]
            needed += network[pair, 1] < rows
        for values in block:
            for pair in range(needed):
                low, high = values[pairs[pair, 0]], values[pairs[pair, 1]]
                for lane in range(len(low)):  # numba vectorises this here, but not in a function of its own
                    low[lane], high[lane] = min(low[lane], high[lane]), max(low[lane], high[lane])
        _interpolate(block, counts, shares, start, stop, out)


@numba.njit(cache=True, error_model="numpy")
def _load_reflectance(
    stored: Array,
    clear: Array,
    scale: Array,
    offset: Array,
    start: int,
    stop: int,
    block: Array,
    counts: Array,
) -> int:
    """Fill a row of `block` for each scene that saw any of the pixels, and return the number of rows."""
    counts[:] = 0
    row = 0
    for scene in range(len(stored)):
        is_clear, saw_any = clear[scene, start:stop], False
        for lane in range(len(is_clear)):
            counts[lane] += is_clear[lane]
            saw_any |= is_clear[lane]
        if not saw_any:
            continue
        for band in range(stored.shape[1]):
            source, target = stored[scene, band, start:stop], block[band, row]
            slope, intercept = scale[scene, band], offset[scene, band]
            for lane in range(len(source)):
                reflectance = np.float32(source[lane]) * slope + intercept
                target[lane] = reflectance if is_clear[lane] else _GAP
        row += 1
    return row


@numba.njit(cache=True, error_model="numpy")
def _compute_index(ratio: Array, a: Array, b: Array, c: Array, rows: int, out: Array) -> None:
    """`indices.Ratio.of`, for the first `rows`."""
    gain, b_weight, c_weight, constant, limit = ratio
    a, b, c, out = a.ravel(), b.ravel(), c.ravel(), out.ravel()
    for i in range(rows * LANES):
        denominator = a[i] + b_weight * b[i] + c_weight * c[i] + constant
        value = gain * (a[i] - b[i]) / (_GAP if abs(denominator) < TINY else denominator)
        value = min(max(value, -limit), limit)
        out[i] = _GAP if a[i] == _GAP else value


@numba.njit(cache=True, error_model="numpy")
def _interpolate(block: Array, counts: Array, shares: Array, start: int, stop: int, out: Array) -> None:
    for level in range(len(shares)):
        for lane in range(stop - start):
            last = max(counts[lane] - 1, 0)
            rank = shares[level] * last
            lower, upper = np.uintp(rank), np.uintp(min(int(rank) + 1, last))
            weight = np.float32(rank - lower if counts[lane] else np.nan)
            for variable in range(len(block)):
                below, above = block[variable, lower, lane], block[variable, upper, lane]
                out[variable, level, start + lane] = below + (above - below) * weight
