"""Windows of a remote TIFF. Its bytes are fetched and checked here, and GDAL only decodes them.

Over its own network layer, GDAL takes a tile index that it failed to fetch for one of empty tiles.
"""

import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise

import rasterio
from rasterio.errors import RasterioError
from rasterio.io import DatasetReader, MemoryFile
from rasterio.windows import Window as FileWindow
from tifffile import TiffFile

from ebia_dl.arrays import Array
from ebia_dl.geo.grid import Window
from ebia_dl.io.remote.ranges import RemoteFile
from ebia_dl.io.remote.retry import RefusedError

Blocks = dict[tuple[int, int], tuple[int, int]]  # offset and size, by row and column; size 0 is no data


def is_tiff(file: RemoteFile) -> bool:
    return file.pieces[0][:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


class RemoteTiff:
    """The first band of the first image of a file."""

    def __init__(self, file: RemoteFile) -> None:
        self._file = file
        try:
            self._read_directory()
        except (ValueError, IndexError, struct.error) as error:
            raise file.failure or RefusedError(f"the file is damaged ({error})") from error
        if file.failure:
            raise file.failure
        self._header = dict(file.pieces)

    def _read_directory(self) -> None:
        with TiffFile(self._file, name="remote.tif") as tiff:  # type: ignore[arg-type]
            page, layout = tiff.pages.first, tiff.tiff
            self._block = (
                (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, page.imagewidth)
            )
            self._across = math.ceil(page.imagewidth / self._block[1])
            self._offsets, self._sizes = page.dataoffsets, page.databytecounts
            down = math.ceil(page.imagelength / self._block[0])
            if min(len(self._offsets), len(self._sizes)) < self._across * down:
                raise ValueError("its tile index is incomplete")
            self._file.seek(page.offset)
            (count,) = struct.unpack(layout.tagnoformat, self._file.read(layout.tagnosize))
            if count != len(page.tags):
                raise ValueError("some of its tags cannot be read")
            link = page.offset + layout.tagnosize + count * layout.tagsize
            self._link = link, link + layout.offsetsize  # to the next image
            self._file.fetch((tag.valueoffset, tag.valueoffset + tag.valuebytecount) for tag in page.tags)

    @contextmanager
    def open(self, **options: str) -> Iterator[DatasetReader]:
        """The file as far as it has been fetched, and without its overviews, which have not been."""
        pieces = [(self._link[0], bytes(self._link[1] - self._link[0])), *self._file.pieces.items()]
        try:
            with (
                MemoryFile(b"".join(piece for _, piece in pieces)) as packed,
                MemoryFile(_sparse_file(packed.name, pieces, self._file.size), ext=".xml") as sparse,
                rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"),
                rasterio.open(f"/vsisparse/{sparse.name}", driver="GTiff", **options) as dataset,
            ):
                yield dataset
        except RasterioError as error:
            raise RefusedError("the file is damaged on the server") from error

    @property
    def block_height(self) -> int:
        return self._block[0]

    def read(self, window: Window) -> Array:
        blocks = self._blocks(window)
        self._file.pieces = dict(self._header)  # lets go of the window before
        self._file.fetch((offset, offset + size) for offset, size in blocks.values() if size)
        with self.open(GEOREF_SOURCES="NONE") as dataset:
            if dataset.block_shapes[0] == self._block:  # GDAL cuts up an image that is one strip
                _check_blocks(dataset, blocks)
            corner = FileWindow(window.col, window.row, window.width, window.height)
            values: Array = dataset.read(1, window=corner)
        return values

    def _blocks(self, window: Window) -> Blocks:
        height, width = self._block
        rows = range(window.row // height, (window.row + window.height - 1) // height + 1)
        cols = range(window.col // width, (window.col + window.width - 1) // width + 1)
        numbers = {(row, col): row * self._across + col for row in rows for col in cols}
        return {place: (self._offsets[number], self._sizes[number]) for place, number in numbers.items()}


def _check_blocks(dataset: DatasetReader, blocks: Blocks) -> None:
    """What was not fetched reads as zeros, so GDAL must look for each block where it was fetched."""
    for (row, col), (offset, size) in blocks.items():
        if size and dataset.get_tag_item(f"BLOCK_OFFSET_{col}_{row}", "TIFF", 1) != str(offset):
            raise RefusedError("the file's tile index can be read in two ways")


def _sparse_file(packed: str, pieces: list[tuple[int, bytes]], size: int) -> bytes:
    """A file for GDAL's /vsisparse/, of pieces that lie end to end in `packed`. The earlier prevails.

    The gaps are regions too: a read that starts outside any gives zeros to its end, whatever it crosses.
    """
    spans, position = [], 0
    for offset, piece in pieces:
        spans.append((offset, offset + len(piece), position - offset))
        position += len(piece)
    regions = []
    for start, stop in pairwise(sorted({size, *(edge for span in spans for edge in span[:2])})):
        place = f"<DestinationOffset>{start}</DestinationOffset><RegionLength>{stop - start}</RegionLength>"
        if shifts := [shift for first, last, shift in spans if first <= start < last]:
            source = f"<Filename>{packed}</Filename><SourceOffset>{start + shifts[0]}</SourceOffset>"
            regions.append(f"<SubfileRegion>{place}{source}</SubfileRegion>")
        else:
            regions.append(f"<ConstantRegion>{place}<Value>0</Value></ConstantRegion>")
    return f"<VSISparseFile><Length>{size}</Length>{''.join(regions)}</VSISparseFile>".encode()
