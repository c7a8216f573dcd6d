"""Objects: connected pixels of one class, whole across tiles."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from skimage.measure import label

from ebia_dl.common.arrays import Array
from ebia_dl.common.atomic import atomic_write
from ebia_dl.common.hashing import digest
from ebia_dl.common.npy import memory_mapped
from ebia_dl.geo.grid import Window
from ebia_dl.geo.polygons import connected_groups
from ebia_dl.labels.legends import NO_COVER
from ebia_dl.tiling.raster import Raster
from ebia_dl.tiling.runtime import Runtime

FORWARD_NEIGHBOURS = {4: ((0, 1), (1, 0)), 8: ((0, 1), (1, 0), (1, 1), (1, -1))}  # by connectivity


@dataclass(frozen=True)
class Objects:
    """Numbered from 1 in reading order. In the tables, row 0 stands for no data."""

    ids: Raster
    cover: Raster
    classes: Array
    pixels: Array


def find_objects(cover: Raster, connectivity: int, runtime: Runtime) -> Objects:
    grid, tiles = cover.grid, cover.grid.tiles(runtime.tile_size)
    starts, tables, rims = {}, [np.array([[-1], [NO_COVER], [0]])], []
    total = 0
    for (table, rim), tile in zip(
        runtime.map(partial(_label_tile, cover, connectivity), tiles, "Objects"), tiles, strict=True
    ):
        starts[tile] = total
        tables.append(table)
        rims.append(rim + np.array([[0], [total]]))
        total += table.shape[1]
    first, classes, pixels = np.concatenate(tables, axis=1)
    group = connected_groups(
        total + 1, *_touching_pieces(np.concatenate(rims, axis=1), classes, grid.width, connectivity)
    )
    group_first = np.full(group.max() + 1, np.iinfo(np.int64).max)
    np.minimum.at(group_first, group, first)
    numbers = np.argsort(np.argsort(group_first)).astype(np.int32)[group]

    key = digest(cover.key, connectivity)
    function = partial(_read_object_ids, cover, connectivity, starts, save_lookup_table(numbers, runtime))
    object_classes = np.empty(len(group_first), np.uint8)
    object_classes[numbers] = classes
    ids = runtime.compute("object ids", key, grid, function, fill=0)
    return Objects(ids, cover, object_classes, np.bincount(numbers, pixels).astype(np.int64))


def save_lookup_table(table: Array, runtime: Runtime) -> Path:
    """A table on disk, where every tile's worker can look things up without being sent all of it."""
    path = runtime.scratch / "tables" / f"{digest(table)}.npy"
    with atomic_write(path) as partial_path:
        np.save(partial_path, table)
    return path


def _label(cover: Raster, connectivity: int, tile: Window) -> tuple[Array, Array]:
    classes = cover.read(tile)
    return label(classes, background=NO_COVER, connectivity=connectivity // 4), classes


def _label_tile(cover: Raster, connectivity: int, tile: Window) -> tuple[Array, Array]:
    """The first pixel, class and size of each piece in a tile; and the position and piece of its rim."""
    pieces, classes = _label(cover, connectivity, tile)
    # Pieces are numbered in reading order, so each starts where the running maximum rises.
    first = np.flatnonzero(np.diff(np.maximum.accumulate(pieces.ravel()), prepend=0))
    on_rim = pieces > 0
    on_rim[1:-1, 1:-1] = False
    rim = np.flatnonzero(on_rim)

    def on_grid(index: Array) -> Array:
        return np.asarray((index // tile.width + tile.row) * cover.grid.width + index % tile.width + tile.col)

    table = np.stack([on_grid(first), classes.ravel()[first], np.bincount(pieces.ravel())[1:]])
    return table, np.stack([on_grid(rim), pieces.ravel()[rim]])


def _touching_pieces(rims: Array, classes: Array, width: int, connectivity: int) -> tuple[Array, Array]:
    """The pairs of pieces of one class whose rim pixels are neighbours."""
    position, piece = rims[:, np.argsort(rims[0])]
    if not len(piece):
        return piece, piece
    pairs = []
    for row, col in FORWARD_NEIGHBOURS[connectivity]:
        wanted = position + row * width + col
        found = np.searchsorted(position, wanted).clip(max=len(position) - 1)
        joined = (position[found] == wanted) & (classes[piece[found]] == classes[piece])
        joined &= (position % width + col >= 0) & (position % width + col < width)
        pairs.append(np.stack([piece[joined], piece[found[joined]]]))
    first, second = np.concatenate(pairs, axis=1)
    return first, second


def _read_object_ids(
    cover: Raster, connectivity: int, starts: dict[Window, int], numbers: Path, tile: Window
) -> Array:
    pieces = _label(cover, connectivity, tile)[0]
    own = memory_mapped(numbers)[starts[tile] + 1 : starts[tile] + 1 + pieces.max()]
    return np.asarray(np.concatenate([np.zeros(1, np.int32), own])[pieces])
