"""The GeoTIFFs that are written, and the TIFF tiles that are decoded, without GDAL: both against GDAL."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import rasterio
from builders import GRID
from reading import write

from ebia_dl import InputError
from ebia_dl.geo.grid import Grid, Window
from ebia_dl.io.rasters import geotiff, shared_blocks
from ebia_dl.io.rasters.block_reader import BlockReader
from ebia_dl.io.rasters.header import read_header
from ebia_dl.io.rasters.tiff_tiles import TiledTiff, plain_tiff
from ebia_dl.tiling.raster import in_memory

LARGE = Grid(GRID.crs, GRID.west, GRID.north, 30, 1100, 601)
TILED = {"tiled": True, "blockxsize": 16, "blockysize": 32}


@pytest.mark.parametrize(
    ("bands", "dtype", "nodata"), [(1, "uint8", 255), (1, "uint16", None), (3, "float32", np.nan)]
)
@pytest.mark.parametrize("bigtiff", [False, True])
def test_a_written_raster_is_cloud_optimised_with_overviews(
    tmp_path, monkeypatch, bands, dtype, nodata, bigtiff
):
    if bigtiff:
        monkeypatch.setattr(geotiff, "_CLASSIC_TIFF_BYTES", 0)
    values = np.random.default_rng(0).uniform(0, 200, (bands, *LARGE.window.shape)).astype(dtype)
    names = ["Größe", "b", "c"][:bands]
    geotiff.write_geotiff(
        tmp_path / "a.tif",
        in_memory(values, LARGE, 0),
        names,
        nodata,
        tags={"TIFFTAG_COPYRIGHT": "© a"},
        workers=2,
    )
    with rasterio.open(tmp_path / "a.tif") as file:
        assert (file.crs, file.transform, list(file.descriptions)) == (LARGE.crs, LARGE.transform, names)
        assert (file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"], file.overviews(1)) == ("COG", [2, 4])
        assert file.tags()["TIFFTAG_COPYRIGHT"] == "© a"
        np.testing.assert_equal((file.nodata, file.read()), (nodata, values))
    for level, step in enumerate((2, 4)):
        with rasterio.open(tmp_path / "a.tif", overview_level=level) as overview:
            np.testing.assert_equal(overview.read(), values[:, ::step, ::step])


@pytest.mark.parametrize(
    ("dtype", "layout", "is_plain"),
    [
        ("uint16", {"compress": "deflate"}, True),
        ("uint16", {"compress": "deflate", "predictor": 2}, True),
        ("int16", {"compress": "zstd", "predictor": 2, "bigtiff": "yes"}, True),
        ("uint8", {"compress": "deflate", "predictor": 2}, True),
        ("uint16", {"compress": "deflate", "endianness": "big"}, False),
        ("uint16", {"compress": "deflate", "nbits": 12}, False),
        ("uint16", {"compress": "deflate", "sparse_ok": True}, False),
        ("uint16", {"compress": "lzw"}, False),
        ("float32", {"compress": "deflate", "predictor": 3}, False),
    ],
)
def test_any_window_of_a_tiled_tiff_is_what_gdal_reads(tmp_path, dtype, layout, is_plain):
    random = np.random.default_rng(0)
    values = random.integers(-4000 if dtype == "int16" else 0, 4000, GRID.window.shape).astype(dtype)
    values[:32, :16] = 0
    header = read_header(str(write(tmp_path / "a.tif", values, **TILED, **layout)))
    assert bool(plain_tiff(header.path, values.shape, dtype, header.fingerprint)) == is_plain
    with BlockReader() as reader:
        for _ in range(10):
            window = Window(*random.integers(0, 40, 2), *random.integers(1, 40, 2)).overlap(GRID.window)
            block = window.within(GRID.window)
            np.testing.assert_equal(reader.read_block(header, 1, *block)[0], values[block])


def test_a_damaged_tile_is_named_and_never_read_as_values(tmp_path):
    values = np.random.default_rng(0).integers(0, 4000, GRID.window.shape).astype(np.uint16)
    path = write(tmp_path / "a.tif", values, compress="deflate", **TILED)
    content = bytearray(path.read_bytes())
    content[-900:-100] = bytes(800)
    path.write_bytes(content)
    with BlockReader() as reader, pytest.raises(InputError, match=r"a\.tif: it is missing, truncated"):
        reader.read_block(read_header(str(path)), 1, *GRID.window.within(GRID.window))


def read_in_tiles(header, folder, workers):
    """The whole file, by windows that do not line up with its blocks."""
    image, found = Window(0, 0, header.height, header.width), np.zeros((header.height, header.width), "u2")

    def read(tile):
        place = tile.overlap(image).within(image)
        with BlockReader(shared) as reader:
            found[place] = reader.read_block(header, 1, *place)[0]

    with shared_blocks.SharedBlocks(folder) as shared, ThreadPoolExecutor(workers) as pool:
        list(pool.map(read, Window(-30, -70, 530, 670).split(160, 160)))
        assert pickle.loads(pickle.dumps(shared)) is None
    return found


@pytest.mark.parametrize(
    ("compress", "owner", "decoder"),
    [("deflate", TiledTiff, "read"), ("lzw", BlockReader, "_read_with_gdal")],
)
@pytest.mark.parametrize("workers", [1, 4])
def test_a_block_across_the_edges_of_tiles_is_decoded_once(
    tmp_path, monkeypatch, compress, owner, decoder, workers
):
    values = np.random.default_rng(0).integers(0, 4000, (500, 600)).astype(np.uint16)
    layout = {"tiled": True, "blockxsize": 128, "blockysize": 128, "compress": compress}
    with rasterio.open(
        tmp_path / "a.tif", "w", "GTiff", 600, 500, 1, GRID.crs, GRID.transform, "uint16", **layout
    ) as file:
        file.write(values, 1)
    header = read_header(str(tmp_path / "a.tif"))
    calls, decode = [], getattr(owner, decoder)
    monkeypatch.setattr(owner, decoder, lambda *given: calls.append(given) or decode(*given))
    np.testing.assert_equal(read_in_tiles(header, tmp_path, workers), values)
    assert len(calls) == 4 * 5

    for room in (0, 2 * 128 * 128 * 2):  # a block that has made room is decoded again
        calls.clear()
        monkeypatch.setattr(shared_blocks, "MOST_BYTES", room)
        np.testing.assert_equal(read_in_tiles(header, tmp_path, workers), values)
        assert len(calls) > 4 * 5


def test_a_block_that_finds_no_room_does_not_drive_out_the_others(tmp_path, monkeypatch):
    monkeypatch.setattr(shared_blocks, "MOST_BYTES", 2 * 64)
    decoded = []
    with shared_blocks.SharedBlocks(tmp_path) as shared:
        for key, size in [(1, 64), (2, 50), (3, 7), (1, 64), (2, 50), (4, 60), (2, 50), (1, 64)]:
            block = np.full(size, key, np.uint8)
            found = shared.get(
                key, partial(lambda b: decoded.append(b[0]) or b, block), np.empty_like(block), 1
            )
            np.testing.assert_equal(found, block)
    assert decoded == [1, 2, 3, 4, 1]
