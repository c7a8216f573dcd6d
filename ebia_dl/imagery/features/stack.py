"""All observations of a tile, in the type that the files store: in memory if they fit, or else on disk."""

import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ebia_dl.arrays import Array
from ebia_dl.geo.grid import Window
from ebia_dl.imagery.time_series import SceneWindow, TimeSeries

MEMORY_BYTES = 224 << 20  # of one tile: 68 Landsat scenes of 512 × 512 pixels
STRIP_BYTES = 32 << 20  # read back from disk at once
_PADDING = 224


class Stack(NamedTuple):
    """Reflectance is `stored` × `scale` + `offset`."""

    stored: Array  # (scene, band, pixel), where unused values may follow the last pixel
    clear: Array  # (scene, pixel); at a pixel, of at most one scene of each acquisition
    scale: Array  # (scene, band)
    offset: Array


def read_stacks(series: TimeSeries, tile: Window, scratch: Path) -> Iterator[tuple[slice, Stack]]:
    """Runs of the tile's pixels, in reading order, with their stacks. Each scene is decoded once."""
    scenes, pixels = series.count_scenes(tile), tile.height * tile.width
    readings = (reading for _, reading in series.read_stored(tile))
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
    stored = np.empty((scenes, bands, pixels + _PADDING), series.stored_dtype)
    return Stack(stored, np.empty((scenes, pixels), bool), scale, offset)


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
