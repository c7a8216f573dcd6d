"""Reading blocks of raster files in their own pixels."""

from contextlib import ExitStack
from functools import partial
from typing import Self

import numpy as np
import rasterio
from rasterio.io import DatasetReader

from ebia_dl.common.arrays import Array
from ebia_dl.errors import InputError
from ebia_dl.geo.grid import Window
from ebia_dl.io.rasters.cubes import Cube, open_cube
from ebia_dl.io.rasters.header import RasterHeader, raster_errors
from ebia_dl.io.rasters.shared_blocks import SharedBlocks

MAX_BLOCK_PIXELS = 4 * 10**9
SMALLEST_SHARED_TILE = 128  # pixels along a side


class BlockReader:
    """Reads blocks of files in their own pixels. It keeps the last file open, so a stack is decoded once."""

    def __init__(self, shared: SharedBlocks | None = None) -> None:
        self._shared = shared
        self._files = ExitStack()
        self._open: tuple[str, DatasetReader | Cube] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._files.close()

    def read_block(
        self, header: RasterHeader, band: int, rows: slice, cols: slice
    ) -> tuple[Array, Array | None]:
        """The values and, if the file has a mask or alpha band, where that shows them."""
        if int(rows.stop - rows.start) * int(cols.stop - cols.start) > MAX_BLOCK_PIXELS:
            raise InputError(
                f"{header.path} has pixels of {header.pixel_size:.3g} m, so one tile of the site takes over "
                f"{MAX_BLOCK_PIXELS:,} of them, which is the limit. Check its pixel size, or resample it."
            )
        window = Window(*map(int, (rows.start, cols.start, rows.stop - rows.start, cols.stop - cols.start)))
        if self._shared and _is_tiled(header) and _cuts_blocks(header, window):
            return self._read_by_tile(header, band, window, self._shared), None
        return self._read_window(header, band, rows, cols)

    def _read_by_tile(self, header: RasterHeader, band: int, window: Window, shared: SharedBlocks) -> Array:
        def decode(tile: Window) -> Array:
            return self._read_window(header, band, *tile.within(image))[0]

        assert header.block_shape is not None
        image, out = Window(0, 0, header.height, header.width), np.empty(window.shape, header.dtype)
        for tile in image.blocks_meeting(window, *header.block_shape):
            part = tile.overlap(window)
            if part != tile:
                key, buffer = (header.path, band, tile), np.empty(tile.shape, header.dtype)
                values = shared.get(key, partial(decode, tile), buffer, part.height * part.width)
            else:
                values = decode(tile)
            out[part.within(window)] = values[part.within(tile)]
        return out

    def _read_window(
        self, header: RasterHeader, band: int, rows: slice, cols: slice
    ) -> tuple[Array, Array | None]:
        window = (rows.start, rows.stop), (cols.start, cols.stop)
        with raster_errors(header.path):
            dataset = self._dataset(header)
            if isinstance(dataset, Cube):
                return dataset.read(band, rows, cols), None
            masks = []
            if header.has_mask_band:
                masks.append(dataset.read_masks(band, window=window))
            if header.alpha is not None:
                masks.append(dataset.read(header.alpha, window=window))
            return dataset.read(band, window=window), np.all(masks, axis=0) if masks else None

    def _dataset(self, header: RasterHeader) -> DatasetReader | Cube:
        path = header.path
        if self._open is None or self._open[0] != path:
            self._files.close()
            # The header is known, and parsing a CRS takes longer than decoding a block.
            open_file = partial(rasterio.open, path, driver=header.driver, GEOREF_SOURCES="NONE")
            if header.driver is None:
                self._open = path, self._files.enter_context(open_cube(path))
            elif self._shared and self._shared.files:
                self._open = path, self._files.enter_context(self._shared.files.lend(path, open_file))
            else:
                self._open = path, self._files.enter_context(open_file())
        return self._open[1]


def _cuts_blocks(header: RasterHeader, window: Window) -> bool:
    assert header.block_shape is not None
    blocks = Window(0, 0, header.height, header.width).blocks_meeting(window, *header.block_shape)
    return Window.enclosing(blocks) != window


def _is_tiled(header: RasterHeader) -> bool:
    """Whether it has tiles and no mask. Strips of a few rows are too small to be worth sharing."""
    has_mask = header.has_mask_band or header.alpha is not None
    return not has_mask and min(header.block_shape or [0]) >= SMALLEST_SHARED_TILE and header.driver != "VRT"
