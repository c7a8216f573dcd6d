"""Rasters that are stored as one file a tile."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, ClassVar

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.common.atomic import atomic_write
from ebia_dl.common.npy import memory_mapped
from ebia_dl.geo.grid import Grid, Window


@dataclass(frozen=True)
class TileStore(ABC):
    """A tile appears whole or not at all, so a killed run resumes, and many processes can fill one store."""

    grid: Grid
    key: str
    folder: Path
    tile_size: int
    suffix: ClassVar[str]

    def path(self, tile: Window) -> Path:
        return self.folder / f"{tile.row}_{tile.col}{self.suffix}"

    def missing(self) -> list[Window]:
        return [tile for tile in self.grid.tiles(self.tile_size) if not self.has(tile)]

    def has(self, tile: Window) -> bool:
        try:
            return self._is_whole(tile)
        except (OSError, ValueError, EOFError):
            return False

    def write(self, tile: Window, values: Array) -> None:
        with atomic_write(self.path(tile)) as unfinished, unfinished.open("wb") as file:
            self._encode(file, tile, values)

    @abstractmethod
    def _is_whole(self, tile: Window) -> bool: ...

    @abstractmethod
    def _encode(self, file: BinaryIO, tile: Window, values: Array) -> None: ...


@dataclass(frozen=True)
class TiledRaster(TileStore):
    """Plain arrays, of any type and any number of bands."""

    fill: float
    suffix = ".npy"

    def _is_whole(self, tile: Window) -> bool:
        return bool(self.load(tile).shape[-2:] == tile.shape)

    def _encode(self, file: BinaryIO, tile: Window, values: Array) -> None:
        # Not np.save: it reports a full disk without its error number.
        header = {"descr": values.dtype.str, "fortran_order": False, "shape": values.shape}
        np.lib.format.write_array_header_1_0(file, header)
        file.write(np.ascontiguousarray(values).data)

    def read(self, window: Window, bands: slice | list[int] | None = None) -> Array:
        tiles = self.grid.tiles_meeting(window, self.tile_size)
        stored = [self.load(tile) for tile in tiles or [self.grid.window]]
        planes = ... if bands is None else bands
        values = np.empty(stored[0][planes, :0, :0].shape[:-2] + window.shape, stored[0].dtype)
        if window.overlap(self.grid.window) != window:
            values.fill(self.fill)
        for tile, content in zip(tiles, stored, strict=False):
            part = tile.overlap(window)
            values[..., *part.within(window)] = content[planes, *part.within(tile)]
        return values

    def read_band(self, band: int, window: Window) -> Array:
        return np.asarray(self.read(window, slice(band, band + 1))[0])

    def load(self, tile: Window) -> Array:
        return memory_mapped(self.path(tile))
