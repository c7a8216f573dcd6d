"""The seven features of an object, from the raster of object ids (Wang et al. 2025, Table 2)."""

import math
from dataclasses import dataclass
from functools import partial

import numba
import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import Window
from ebia_dl.labels.legends import Cover
from ebia_dl.routes.rf.objects import Objects
from ebia_dl.tiling.raster import Raster
from ebia_dl.tiling.runtime import Runtime

FEATURES = ("label", "area", "count", "p_boundary", "r_area", "max_area", "total_area")
SIDES = ((-1, 0), (1, 0), (0, -1), (0, 1))


@dataclass(frozen=True)
class ObjectFeatures:
    features: Array  # (feature, object); areas in m²
    owners: Array  # with `neighbours`: each object, beside each other built object within reach of it
    neighbours: Array


def describe_objects(objects: Objects, reach_m: float, runtime: Runtime) -> ObjectFeatures:
    grid, count = objects.ids.grid, len(objects.pixels)
    function = partial(
        _tile_neighbours, objects.ids, objects.cover, _neighbourhood(reach_m / grid.resolution)
    )
    edges, found = np.zeros((2, count), np.int64), []
    for ids, tile_edges, pairs in runtime.map(function, grid.tiles(runtime.tile_size), "Neighbours"):
        edges[:, ids] += tile_edges
        found.append(pairs)
    pairs = _unique(np.concatenate(found))
    owners = (pairs >> 32).astype(np.int32)
    neighbours = pairs.astype(np.int32)
    area = objects.pixels * grid.resolution**2
    total = np.bincount(owners, area[neighbours], count)
    largest = np.zeros(count)
    np.maximum.at(largest, owners, area[neighbours])
    columns = [
        objects.classes == Cover.BUILT,
        area,
        np.bincount(owners, minlength=count),
        edges[1] / np.maximum(edges[0], 1),
        area / np.where(total > 0, total, np.inf),
        largest,
        total,
    ]
    return ObjectFeatures(np.array(columns, np.float32), owners, neighbours)


def _unique(values: Array) -> Array:
    values.sort()
    return np.asarray(values[np.diff(values, prepend=-1) > 0])


def _neighbourhood(reach: float) -> Array:
    """(row, column, sides): each step to a pixel within `reach` pixels, edge to edge.

    `sides` has a bit for each side of the starting pixel whose middle is within reach of that pixel.
    """
    span, steps = int(reach + 1e-6) + 1, []

    def near(rows: float, cols: float, margin: float) -> bool:
        return math.hypot(max(abs(rows) - margin, 0), max(abs(cols) - margin, 0)) <= reach + 1e-6

    for row, col in np.array(list(np.ndindex(2 * span + 1, 2 * span + 1))) - span:
        if (row or col) and near(row, col, 1):
            sides = sum(near(row - r / 2, col - c / 2, 0.5) << bit for bit, (r, c) in enumerate(SIDES))
            steps.append((row, col, sides))
    return np.array(steps)


def _tile_neighbours(ids: Raster, cover: Raster, steps: Array, tile: Window) -> tuple[Array, Array, Array]:
    """A tile's objects; their boundary edges, all and near a neighbour; and (object << 32 | neighbour)."""
    halo = int(steps[:, :2].max())
    own = ids.read(tile.grow(halo))
    built = own * (cover.read(tile.grow(halo)) == Cover.BUILT)
    present = _unique(own[np.diff(own, prepend=-1) != 0])
    edges, pairs = _scan_boundaries(own, built, present, steps, halo)
    return present, edges, _unique(pairs)


@numba.njit(cache=True, nogil=True)
def _scan_boundaries(
    ids: Array, built: Array, present: Array, steps: Array, halo: int
) -> tuple[Array, Array]:
    edges = np.zeros((2, len(present)), np.int64)
    pairs = [np.int64(0) for _ in range(0)]
    last, place = 0, 0
    for row in range(halo, ids.shape[0] - halo):
        for col in range(halo, ids.shape[1] - halo):
            own, outer, near, previous = ids[row, col], 0, 0, 0
            for bit, (r, c) in enumerate(SIDES):
                outer |= (ids[row + r, col + c] != own) << bit
            if not own or not outer:
                continue
            for step in range(len(steps)):
                other = built[row + steps[step, 0], col + steps[step, 1]]
                if other and other != own:
                    near |= steps[step, 2]
                    if other != previous:
                        pairs.append(np.int64(own) << 32 | other)
                        previous = other
            if own != last:
                last, place = own, int(np.searchsorted(present, own))
            for bit in range(len(SIDES)):
                edges[0, place] += outer >> bit & 1
                edges[1, place] += (outer & near) >> bit & 1
    return edges, np.array(pairs)
