"""The composite as the cache holds it: rounded to 16 bits, and compressed in small chunks.

A tile's file starts with the offsets of its chunks, so that a window of a few bands decodes little else.
Each chunk holds the three percentiles of one variable, or the number of observations. Where nothing was
seen, chunks are empty.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, BinaryIO

import imagecodecs
import numba
import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import Window
from ebia_dl.tiling.store import TileStore

# Both are far under a sensor's noise. Reflectance is held from −4 to 4.
REFLECTANCE_STEP, INDEX_STEP = 2.0**-13, 2.0**-11
CHUNK = 128  # pixels along a side
PLANES = 3  # of a variable; the middle one is its median
_OFFSET = np.dtype("<i8")


@dataclass(frozen=True)
class CompositeStore(TileStore):
    """Three planes a variable, and last the number of observations."""

    steps: Sequence[float]  # to which each variable is rounded
    suffix = ".packed"

    def _is_whole(self, tile: Window) -> bool:
        with self.path(tile).open("rb") as file:
            return bool(self._offsets(file, tile)[-1] == self.path(tile).stat().st_size)

    def _encode(self, file: BinaryIO, tile: Window, values: Array) -> None:
        packed = [part for chunk in _chunks(tile) for part in self._pack(values[:, *chunk.within(tile)])]
        offsets = np.cumsum([(len(packed) + 1) * _OFFSET.itemsize, *map(len, packed)], dtype=_OFFSET)
        file.writelines([offsets.tobytes(), *packed])

    def _pack(self, values: Array) -> list[bytes]:
        if not values[-1].any():
            return [b""] * (len(self.steps) + 1)
        variables = np.split(np.ascontiguousarray(values[:-1]), len(self.steps))
        planes = [
            _residuals(each, np.float32(step)) for each, step in zip(variables, self.steps, strict=True)
        ]
        return [_compress(each) for each in (*planes, values[-1].astype(np.uint16))]

    def read(self, window: Window, planes: Sequence[int]) -> Array:
        """(plane, y, x) of the variables' `planes`; NaN where nothing was seen."""
        out = np.full((len(planes), *window.shape), np.nan, np.float32)
        wanted: dict[int, Array] = defaultdict(partial(np.full, PLANES, -1))  # where each goes in `out`
        for place, plane in enumerate(planes):
            wanted[plane // PLANES][plane % PLANES] = place
        for chunk, file, offsets in self._seen_chunks(window):
            counts = _decode(file, offsets[-2:]).reshape(chunk.shape)
            corner = chunk.row - window.row, chunk.col - window.col
            for variable, places in wanted.items():
                residuals = _decode(file, offsets[variable : variable + 2]).reshape(PLANES, *chunk.shape)
                step: Any = np.float32(self.steps[variable])
                _restore(residuals, counts, step, places, *corner, out)
        for place, plane in enumerate(planes):
            if (filled := wanted[plane // PLANES][plane % PLANES]) != place:  # it was asked for twice
                out[place] = out[filled]
        return out

    def observations(self, window: Window) -> Array:
        out = np.zeros(window.shape, np.uint16)
        for chunk, file, offsets in self._seen_chunks(window):
            part = chunk.overlap(window)
            out[part.within(window)] = _decode(file, offsets[-2:]).reshape(chunk.shape)[part.within(chunk)]
        return out

    def _seen_chunks(self, window: Window) -> Iterator[tuple[Window, BinaryIO, Array]]:
        """Each chunk that meets `window` and is not empty, with its file and the offsets of its parts."""
        parts = len(self.steps) + 1
        for tile in self.grid.tiles_meeting(window, self.tile_size):
            with self.path(tile).open("rb") as file:
                offsets = self._offsets(file, tile)
                for number, chunk in enumerate(_chunks(tile)):
                    own = offsets[number * parts : (number + 1) * parts + 1]
                    if own[0] < own[-1] and all(chunk.overlap(window).shape):
                        yield chunk, file, own

    def _offsets(self, file: BinaryIO, tile: Window) -> Array:
        chunks = math.ceil(tile.height / CHUNK) * math.ceil(tile.width / CHUNK)
        count = chunks * (len(self.steps) + 1) + 1
        return np.frombuffer(file.read(count * _OFFSET.itemsize), _OFFSET, count)


def _chunks(tile: Window) -> list[Window]:
    return tile.split(CHUNK, CHUNK)


def _compress(values: Any) -> bytes:
    return bytes(imagecodecs.blosc_encode(values, 5, compressor="lz4", shuffle=2, typesize=2, numthreads=1))


def _decode(file: BinaryIO, span: Array) -> Array:
    file.seek(span[0])
    return np.frombuffer(imagecodecs.blosc_decode(file.read(span[1] - span[0]), numthreads=1), np.uint16)


def _residuals(values: Array, step: np.float32) -> Array:
    """Small numbers that compress well: steps from the median, then from the row above, in zigzag code."""
    codes = np.rint(values / step)
    codes[np.isnan(codes)] = 0
    codes = codes.astype(np.int16)
    codes[::2] -= codes[1]
    residuals = np.diff(codes, axis=1, prepend=np.int16(0))
    return np.asarray((residuals << 1) ^ (residuals >> 15))


@numba.njit(cache=True, nogil=True)
def _restore(
    residuals: Array, counts: Array, step: float, places: Array, top: int, left: int, out: Array
) -> None:
    """Undo `_residuals` for a chunk whose corner lies at `top` and `left` in `out`."""
    planes, height, width = residuals.shape
    codes = np.zeros((planes, width), np.int16)
    first, last = max(-left, 0), min(out.shape[2] - left, width)
    for row in range(min(out.shape[1] - top, height)):
        for plane in range(planes):
            zigzag, running = residuals[plane, row], codes[plane]
            for col in range(width):
                running[col] += (np.int32(zigzag[col]) >> 1) ^ -(np.int32(zigzag[col]) & 1)
        for plane in range(planes):
            if top + row < 0 or places[plane] < 0:
                continue
            own, median, observed = codes[plane, first:last], codes[1, first:last], counts[row, first:last]
            target = out[places[plane], top + row, left + first : left + last]
            for col in range(len(target)):
                code = median[col] if plane == 1 else np.int16(own[col] + median[col])
                target[col] = np.float32(code) * step if observed[col] else np.float32(np.nan)
