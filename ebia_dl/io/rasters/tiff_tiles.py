"""Decoding windows of plain tiled TIFFs, as Landsat, HLS and catalogues deliver them, without GDAL.

A composite reads a small window from each of hundreds of files, and for GDAL to open one takes half as long
as to decode the window. Any file that is not of this plain kind is left to GDAL, as is any that fails here.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from tifffile import COMPRESSION, PREDICTOR

from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import Window

_DECODERS: dict[int, Callable[..., Any]] = {
    COMPRESSION.ADOBE_DEFLATE: imagecodecs.deflate_decode,
    COMPRESSION.DEFLATE: imagecodecs.deflate_decode,
    COMPRESSION.ZSTD: imagecodecs.zstd_decode,
}


@dataclass(frozen=True)
class TiledTiff:
    path: str
    dtype: np.dtype[Any]
    tile_shape: tuple[int, int]
    offsets: Array  # (tile row, tile column)
    sizes: Array
    decode: Callable[..., Any]
    is_differenced: bool

    def read(self, block: Window) -> Array | None:
        """(y, x) values of one of the file's tiles, as far as the image reaches; None if it is damaged."""
        tile = np.empty(self.tile_shape, self.dtype)
        place = block.row // self.tile_shape[0], block.col // self.tile_shape[1]
        try:
            with open(self.path, "rb", buffering=0) as file:  # noqa: PTH123
                file.seek(self.offsets[place])
                if len(self.decode(file.read(self.sizes[place]), out=tile.data.cast("B"))) != tile.nbytes:
                    return None
        except (OSError, RuntimeError, ValueError):
            return None
        if self.is_differenced:
            imagecodecs.delta_decode(tile, axis=-1, out=tile)
        return tile[: block.height, : block.width]


@lru_cache(maxsize=4096)
def plain_tiff(path: str, shape: tuple[int, int], dtype: str, _fingerprint: str) -> TiledTiff | None:
    """The file, if it is one tiled band of whole numbers, of the `shape` and `dtype` that GDAL found."""
    try:
        with tifffile.TiffFile(path) as tiff:
            page = tiff.pages.first
            is_plain = (
                tiff.byteorder == "<"
                and page.is_tiled
                and page.shape == shape
                and page.dtype == dtype
                and np.dtype(dtype).kind in "iu"
                and page.bitspersample == 8 * np.dtype(dtype).itemsize
                and page.fillorder == tifffile.FILLORDER.MSB2LSB
                and page.compression in _DECODERS
                and page.predictor in (PREDICTOR.NONE, PREDICTOR.HORIZONTAL)
                and all(page.databytecounts)  # GDAL gives a sparse tile the no-data value
            )
            if not is_plain:
                return None
            offsets, sizes = np.reshape([page.dataoffsets, page.databytecounts], (2, *page.chunked))
            decode, is_differenced = _DECODERS[page.compression], page.predictor == PREDICTOR.HORIZONTAL
            tile_shape = page.tilelength, page.tilewidth
            return TiledTiff(path, np.dtype(dtype), tile_shape, offsets, sizes, decode, is_differenced)
    except (OSError, ValueError, LookupError):
        return None
