"""All observations of a tile, in the type that the files store: in memory if they fit, or else on disk."""

import math
import tempfile
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import Window
from ebia_dl.imagery.scene_reader import SceneWindow
from ebia_dl.imagery.time_series import TimeSeries
from ebia_dl.io.rasters.shared_blocks import SharedBlocks

MEMORY_BYTES = 224 << 20  # of one tile: 68 Landsat scenes of 512 × 512 pixels
STRIP_BYTES = 32 << 20  # read back from disk at once
_PADDING = 224
_own = threading.local()


class Stack(NamedTuple):
    """Reflectance is `stored` × `scale` + `offset`."""

    stored: Array  # (scene, band, pixel), where unused values may follow the last pixel
    clear: Array  # (scene, pixel); at a pixel, of at most one scene of each acquisition
    scale: Array  # (scene, band)
    offset: Array


def read_stacks(
    series: TimeSeries, tile: Window, scratch: Path, shared: SharedBlocks | None = None
) -> Iterator[tuple[slice, Stack]]:
    """Runs of the tile's pixels, in reading order, with their stacks. The next stack overwrites each."""
    scenes, pixels = series.count_scenes(tile), tile.height * tile.width
    readings = (reading for _, reading in series.read_stored(tile, shared))
    if scenes * pixels * _bytes_per_observation(series) <= MEMORY_BYTES:
        yield slice(0, pixels), _in_memory(readings, _empty(series, scenes, pixels))
    else:
        yield from _through_disk(readings, series, pixels, scratch)


def _bytes_per_observation(series: TimeSeries) -> int:
    return len(series.roles) * series.stored_dtype.itemsize + 1


def _empty(series: TimeSeries, scenes: int, pixels: int) -> Stack:
    bands = len(series.roles)
    scale, offset = np.empty((2, scenes, bands), np.float32)
    # Planes a power of two apart would all compete for the same lines of the processor's cache.
    shape = scenes, bands, pixels + _PADDING
    stored = _thread_memory(math.prod(shape) * series.stored_dtype.itemsize).view(series.stored_dtype)
    return Stack(stored.reshape(shape), np.empty((scenes, pixels), bool), scale, offset)


def _thread_memory(size: int) -> Array:
    """The same bytes for each tile: fresh pages take longer to get than to fill."""
    if len(getattr(_own, "memory", ())) < max(size, 1):
        _own.memory = np.empty(max(size, 1), np.uint8)
    return np.asarray(_own.memory[:size])


def _in_memory(readings: Iterable[SceneWindow], stack: Stack) -> Stack:
    row = 0
    for reading in readings:
        for band, values in enumerate(reading.stored):
            stack.stored[row, band, : values.size] = values.ravel()
        stack.clear[row] = reading.clear.ravel()
        stack.scale[row], stack.offset[row] = reading.scale, reading.offset
        row += 1
    return Stack(*(array[:row] for array in stack))


def _through_disk(
    readings: Iterable[SceneWindow], series: TimeSeries, pixels: int, scratch: Path
) -> Iterator[tuple[slice, Stack]]:
    scratch.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=scratch) as file:
        scales, offsets = [], []
        for reading in readings:
            for values in reading.stored:
                file.write(np.ascontiguousarray(values, series.stored_dtype).data)
            file.write(np.ascontiguousarray(reading.clear).data)
            scales.append(reading.scale)
            offsets.append(reading.offset)
        if not scales:
            return
        step = max(STRIP_BYTES // (len(scales) * _bytes_per_observation(series)), 64)
        for start in range(0, pixels, step):
            stack = _empty(series, len(scales), min(step, pixels - start))
            plane_start = 0
            stack.scale[:], stack.offset[:] = scales, offsets
            for stored, clear in zip(stack.stored, stack.clear, strict=True):
                for plane in (*stored[:, : len(clear)], clear):
                    file.seek(plane_start + start * plane.itemsize)
                    file.readinto(plane.data)
                    plane_start += pixels * plane.itemsize
            yield slice(start, start + step), stack
