"""Writing a raster as a cloud-optimised GeoTIFF with overviews, in one pass.

GDAL's COG driver can only copy a finished file, and reads it again for the overviews. Here GDAL gives the
tags, tifffile lays out the directories, and the blocks are compressed on all workers as they are read.
"""

import io
import math
import struct
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
import rasterio
import tifffile

from ebia_dl.common.arrays import Array
from ebia_dl.common.atomic import atomic_write
from ebia_dl.geo.grid import Window
from ebia_dl.tiling.raster import Raster
from ebia_dl.tiling.workers import ordered_map

BLOCK = 512
Block = tuple[int, int, int]  # level (0 is the full resolution), row and column

_GEO_TAGS = (
    "Copyright",
    "ModelPixelScaleTag",
    "ModelTiepointTag",
    "GeoKeyDirectoryTag",
    "GeoDoubleParamsTag",
    "GeoAsciiParamsTag",
    "GDAL_METADATA",
    "GDAL_NODATA",
)
_LAYOUT = (
    "LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
    "BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n "
)
_CLASSIC_TIFF_BYTES = 4_000_000_000


def write_geotiff(
    path: Path,
    raster: Raster,
    bands: Sequence[str],
    nodata: float | None,
    *,
    colours: Mapping[int, tuple[int, int, int]] | None = None,
    tags: Mapping[str, str] | None = None,
    workers: int = 1,
) -> None:
    """Stream `raster` into `path`. Each overview has every second pixel of the level before it."""
    dtype = raster.read(Window(0, 0, 1, 1)).dtype
    # On a composite, deflate would take longer than all the rest of `prepare`.
    codec = "zstd" if len(bands) > 1 and dtype != "uint8" else "deflate"
    shapes = [raster.grid.window.shape]
    while max(shapes[-1]) > BLOCK:
        shapes.append((math.ceil(shapes[-1][0] / 2), math.ceil(shapes[-1][1] / 2)))
    template = _template(raster, bands, dtype, nodata, colours, tags or {})
    with atomic_write(path) as unfinished, tempfile.TemporaryFile(dir=path.parent) as spool:
        spans = {}
        for block, data in _compressed_blocks(raster, len(bands), shapes, codec, workers, path.name):
            spans[block] = spool.tell(), len(data)
            spool.write(data)
        with unfinished.open("w+b") as file:
            _write_directories(file, template, shapes, codec, bigtiff=spool.tell() > _CLASSIC_TIFF_BYTES)
            _append_blocks(file, spool, spans)


def _template(
    raster: Raster,
    bands: Sequence[str],
    dtype: np.dtype[Any],
    nodata: float | None,
    colours: Mapping[int, tuple[int, int, int]] | None,
    tags: Mapping[str, str],
) -> dict[str, Any]:
    """tifffile's arguments for the tags that GDAL gives one pixel of this raster."""
    grid = raster.grid
    with rasterio.MemoryFile() as memory:
        with memory.open("GTiff", 1, 1, len(bands), grid.crs, grid.transform, dtype, nodata) as dataset:
            dataset.descriptions = tuple(bands)
            dataset.update_tags(**tags)
            if colours:
                dataset.write_colormap(1, colours)
        content = memory.read()
    with tifffile.TiffFile(io.BytesIO(content)) as tiff:
        page = tiff.pages.first
        return {
            "bands": len(bands),
            "dtype": dtype,
            "photometric": page.photometric,
            "colormap": page.colormap,
            "extrasamples": page.extrasamples,
            "extratags": [_copy_of(tag) for tag in page.tags.values() if tag.name in _GEO_TAGS],
        }


def _copy_of(tag: tifffile.TiffTag) -> tuple[Any, ...]:
    code, kind, count, value, once = tag.astuple()
    return code, kind, count, value.rstrip(b"\0") if kind == tifffile.DATATYPE.ASCII else value, once


def _compressed_blocks(
    raster: Raster, bands: int, shapes: Sequence[tuple[int, int]], codec: str, workers: int, name: str
) -> Iterator[tuple[Block, bytes]]:
    """The blocks of all levels. In the order of a quadtree, each level has one unfinished block at a time."""
    order = list(_quadtree((len(shapes) - 1, 0, 0), shapes))
    windows = [Window(row * BLOCK, col * BLOCK, BLOCK, BLOCK) for level, row, col in order if level == 0]
    results = ordered_map(partial(_read_block, raster, bands, codec), windows, workers, f"Writing {name}")
    unfinished: dict[int, Array] = {}
    for level, row, col in order:
        if level == 0:
            data, halved = next(results)
        else:
            data, halved = _compress(unfinished.pop(level), codec)
        yield (level, row, col), data
        if level + 1 not in unfinished:
            unfinished[level + 1] = np.zeros((BLOCK, BLOCK, bands), halved.dtype)
        top, left = row % 2 * BLOCK // 2, col % 2 * BLOCK // 2
        unfinished[level + 1][top : top + BLOCK // 2, left : left + BLOCK // 2] = halved
    next(results, None)  # ends the progress bar


def _quadtree(block: Block, shapes: Sequence[tuple[int, int]]) -> Iterator[Block]:
    """`block` after all the finer ones under it."""
    level, row, col = block
    if row * BLOCK >= shapes[level][0] or col * BLOCK >= shapes[level][1]:
        return
    if level > 0:
        for down, across in np.ndindex(2, 2):
            yield from _quadtree((level - 1, 2 * row + down, 2 * col + across), shapes)
    yield block


def _read_block(raster: Raster, bands: int, codec: str, window: Window) -> tuple[bytes, Array]:
    inner = window.overlap(raster.grid.window)
    values = raster.read(inner).reshape(bands, *inner.shape)
    pixels = np.zeros((BLOCK, BLOCK, bands), values.dtype)
    for row in range(0, inner.height, 4):  # a few rows at a time stay in the processor's cache
        rows = values[:, row : row + 4]
        pixels[row : row + rows.shape[1], : inner.width] = np.moveaxis(rows, 0, -1)
    return _compress(pixels, codec)


def _compress(pixels: Array, codec: str) -> tuple[bytes, Array]:
    """A (y, x, band) block as the file holds it, and its part of the next overview."""
    buffer: Any = pixels  # the codecs take any buffer, though their annotations name only bytes
    data = imagecodecs.zstd_encode(buffer, 1) if codec == "zstd" else imagecodecs.deflate_encode(buffer, 3)
    return bytes(data), pixels[::2, ::2].copy()


def _write_directories(
    file: BinaryIO, template: Mapping[str, Any], shapes: Sequence[tuple[int, int]], codec: str, bigtiff: bool
) -> None:
    """The header and one directory a level, whose blocks have no place yet."""
    keys = dict(template)
    bands, tags = keys.pop("bands"), keys.pop("extratags")
    with tifffile.TiffWriter(file, bigtiff=bigtiff, byteorder="<") as writer:
        writer.filehandle.write(f"GDAL_STRUCTURAL_METADATA_SIZE={len(_LAYOUT):06} bytes\n{_LAYOUT}".encode())
        for level, (height, width) in enumerate(shapes):
            writer.write(
                iter([b""] * (math.ceil(height / BLOCK) * math.ceil(width / BLOCK))),
                shape=(height, width, bands) if bands > 1 else (height, width),
                planarconfig="contig" if bands > 1 else None,
                tile=(BLOCK, BLOCK),
                compression=codec.replace("deflate", "adobe_deflate"),
                subfiletype=tifffile.FILETYPE.REDUCEDIMAGE if level else 0,
                extratags=[tag for tag in tags if level == 0 or tag[0] == tifffile.TIFF.TAGS["GDAL_NODATA"]],
                metadata=None,
                software=False,
                **keys,
            )


def _append_blocks(file: BinaryIO, spool: BinaryIO, spans: Mapping[Block, tuple[int, int]]) -> None:
    """Copy the blocks, the coarsest level first, and enter their places in the directories."""
    file.seek(0)
    with tifffile.TiffFile(file) as tiff:
        for level, page in reversed(list(enumerate(tiff.pages))):
            offsets, sizes = [], []
            file.seek(0, io.SEEK_END)
            for start, size in (spans[block] for block in sorted(spans) if block[0] == level):
                spool.seek(start)
                data = spool.read(size)
                offsets.append(file.tell() + 4)
                sizes.append(size)
                file.writelines([struct.pack("<I", size), data, data[-4:]])
            page.aspage().tags["TileOffsets"].overwrite(offsets)
            page.aspage().tags["TileByteCounts"].overwrite(sizes)
