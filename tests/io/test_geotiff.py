"""Writing GeoTIFFs, and sharing the blocks that are read."""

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
from ebia_dl.tiling.raster import in_memory

LARGE = Grid(GRID.crs, GRID.west, GRID.north, 30, 1100, 601)
TILED = {"tiled": True, "blockxsize": 16, "blockysize": 32}


@pytest.mark.parametrize(
    ("bands", "dtype", "nodata"), [(1, "uint8", 255), (1, "uint16", None), (3, "float32", np.nan)]
)
def test_a_written_raster_is_cloud_optimised_with_overviews(tmp_path, bands, dtype, nodata):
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
    with rasterio.open(tmp_path / "a.tif", overview_level=0) as overview:
        np.testing.assert_equal(overview.read()[..., :100], values[:, ::2, :200:2])


@pytest.mark.parametrize("failing", ["write", "last block"])
def test_a_disk_that_fills_leaves_no_file(tmp_path, monkeypatch, failing):
    """Under the last block, GDAL reports nothing."""

    def copy(source, target, *given, copy=rasterio.shutil.copy, **keys):
        copy(source, target / "nowhere" if failing == "write" else target, *given, **keys)
        target.write_bytes(target.read_bytes()[:-100])

    monkeypatch.setattr(rasterio.shutil, "copy", copy)
    values = np.random.default_rng(0).integers(0, 200, LARGE.window.shape, np.uint8)
    with pytest.raises(OSError, match=r"Cannot write a\.tif .* Is the disk full"):
        geotiff.write_geotiff(tmp_path / "a.tif", in_memory(values, LARGE, 0), ["a"], None)
    assert not list(tmp_path.iterdir())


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


@pytest.mark.parametrize("workers", [1, 4])
def test_a_block_across_the_edges_of_tiles_is_decoded_once(tmp_path, monkeypatch, workers):
    values = np.random.default_rng(0).integers(0, 4000, (500, 600)).astype(np.uint16)
    layout = {"tiled": True, "blockxsize": 128, "blockysize": 128, "compress": "deflate"}
    with rasterio.open(
        tmp_path / "a.tif", "w", "GTiff", 600, 500, 1, GRID.crs, GRID.transform, "uint16", **layout
    ) as file:
        file.write(values, 1)
    header = read_header(str(tmp_path / "a.tif"))
    calls, decode = [], BlockReader._read_window
    monkeypatch.setattr(BlockReader, "_read_window", lambda *given: calls.append(given) or decode(*given))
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
