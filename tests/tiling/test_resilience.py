"""Killed runs, full disks, shared caches, and Dask."""

import errno
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import dask
import geopandas as gpd
import numpy as np
import pytest
import rasterio
from builders import GRID, ebia, fork_server, outlines, read, site_of
from distributed import LocalCluster
from rasterio.warp import reproject

import ebia_dl
from ebia_dl import InputError
from ebia_dl.geo.grid import Grid
from ebia_dl.imagery.features.composite_store import CompositeStore
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.imagery.site_imagery import fetch_imagery
from ebia_dl.outputs.run import start_run
from ebia_dl.simulate.files import write_raster

TILES = 16  # of 40 pixels


@pytest.fixture(scope="module")
def expected(site, tmp_path_factory):
    return read(ebia_dl.prepare(site, tmp_path_factory.mktemp("expected")))


def tiles(cache):
    return {path: path.stat().st_mtime_ns for path in cache.glob("composite/*/[0-9]*.packed")}


def wait_for_a_tile(cache, after=0):
    deadline = time.monotonic() + 120
    while len(tiles(cache)) <= after:
        assert time.monotonic() < deadline
        time.sleep(0.01)


def launch(site_file, out, cache):
    keys = [f"site={site_file}", f"out={out}", f"cache={cache}", "tile_size=40", "workers=1"]
    return subprocess.Popen([sys.executable, "-m", "ebia_dl", "prepare", *keys], stdout=subprocess.DEVNULL)


def test_a_killed_run_resumes_from_its_finished_tiles(site_file, expected, tmp_path):
    with launch(site_file, tmp_path / "out", tmp_path) as process:
        wait_for_a_tile(tmp_path)
        process.kill()
    finished = tiles(tmp_path)
    assert len(finished) < TILES
    assert not (tmp_path / "out/composite.tif").exists()
    np.testing.assert_equal(
        read(ebia_dl.prepare(site_file, tmp_path / "out", cache=tmp_path, tile_size=40)), expected
    )
    assert finished.items() < tiles(tmp_path).items()
    assert not list((tmp_path / "out").glob(".*"))


@pytest.mark.parametrize("size", [0, 100, 100_000])
def test_a_tile_that_was_cut_short_is_made_again(site, runtime, size):
    def composite():
        inputs = SiteFeatures(fetch_imagery(site, runtime))
        return inputs.make_composite().read(inputs.grid.window)

    whole = composite()
    os.truncate(*tiles(runtime.cache), size)
    np.testing.assert_equal(composite(), whole)


@pytest.mark.parametrize("has_links", [True, False])
def test_an_output_that_is_open_elsewhere_leaves_the_folder_as_it_was(tmp_path, monkeypatch, has_links):
    out, replace = tmp_path / "out", Path.replace

    def write(text, *names):
        with start_run("predict", out, {}, {"cache": tmp_path / "cache"}, writes=names) as run:
            for name in names:
                (run.folder / name).parent.mkdir(exist_ok=True)
                (run.folder / name).write_text(text)

    def as_on_windows(source, target):
        if out / "map.gpkg" in (source, target):
            raise PermissionError(errno.EACCES, "The file is being used by another process")
        return replace(source, target)

    def no_link(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    def contents():
        return {path: path.is_file() and path.read_text() for path in out.rglob("*")}

    write("old", "a.tif", "map.gpkg", "z.json")
    before = contents()
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", as_on_windows)
        patch.setattr(os, "link", os.link if has_links else no_link)
        with pytest.raises(InputError, match=r"Cannot write .*map.gpkg .*QGIS") as failure:
            write("new", "a.tif", "b/added.csv", "map.gpkg", "z.json")
    assert contents() == before
    kept = Path(str(failure.value).partition("files are in ")[2].rstrip("."))
    assert [(kept / name).read_text() for name in ("a.tif", "b/added.csv", "map.gpkg")] == ["new"] * 3

    write("new", "a.tif", "map.gpkg", "z.json")
    assert sorted(path.name for path in out.iterdir()) == ["a.tif", "map.gpkg", "run-predict.yaml", "z.json"]
    assert (out / "map.gpkg").read_text() == "new"


def test_two_runs_share_a_cache(site_file, expected, tmp_path):
    runs = [launch(site_file, tmp_path / name, tmp_path) for name in "ab"]
    assert [run.wait() for run in runs] == [0, 0]
    np.testing.assert_equal([read(tmp_path / name / "composite.tif") for name in "ab"], [expected] * 2)
    assert len(tiles(tmp_path)) == TILES


def test_two_runs_cannot_write_one_folder(site, tmp_path):
    with (
        start_run("prepare", tmp_path, {}, {}, writes=[]),
        pytest.raises(InputError, match="Another run is writing"),
    ):
        ebia_dl.prepare(site, tmp_path)


def test_a_disk_that_fills_under_the_cache_leaves_nothing_corrupt(site, expected, tmp_path, monkeypatch):
    write = CompositeStore.write

    def until_full(layer, tile, values):
        if tile.row:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(layer, tile, values)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(CompositeStore, "write", until_full)
        ebia_dl.prepare(site, tmp_path / "out", cache=tmp_path, tile_size=100)
    assert not (tmp_path / "out").exists()
    np.testing.assert_equal(
        read(ebia_dl.prepare(site, tmp_path / "out", cache=tmp_path, tile_size=100)), expected
    )


@pytest.mark.parametrize("limit", [100_000, 2_000_000], ids=["in the cache", "in the output"])
def test_a_write_that_fails_midway_keeps_the_earlier_output(site_file, expected, tmp_path, limit):
    resource = pytest.importorskip("resource")
    earlier = ebia_dl.prepare(site_file, tmp_path / "out").read_bytes()
    keys = "prepare", f"site={site_file}", f"out={tmp_path / 'out'}", f"cache={tmp_path}", "tile_size=75"
    failed = ebia(*keys, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)))
    assert failed.returncode == 1
    assert failed.stderr.splitlines()[-1].startswith("Error:")
    assert (tmp_path / "out/composite.tif").read_bytes() == earlier
    np.testing.assert_equal(
        read(ebia_dl.prepare(site_file, tmp_path / "out", cache=tmp_path, tile_size=75)), expected
    )


@pytest.fixture(scope="module")
def cluster():
    """Workers fork from a server that has imported torch, so that a killed one is soon replaced."""
    with (
        fork_server("distributed", *(f"ebia_dl.routes.{name}.route" for name in ("unet", "rf", "threshold"))),
        dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}),
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as running,
    ):
        yield running


@pytest.mark.parametrize("name", ["rf", "unet", "threshold"])
def test_a_cluster_maps_what_one_machine_maps(site, trained, cluster, tmp_path, name):
    on_cluster = ebia_dl.predict(
        site, trained(name), tmp_path / "a", scheduler=cluster.scheduler_address, tile_size=75, cache=tmp_path
    )
    assert outlines(on_cluster) == outlines(ebia_dl.predict(site, trained(name), tmp_path / "b"))


def test_a_killed_worker_loses_nothing(site, expected, cluster, tmp_path):
    with ThreadPoolExecutor() as pool:
        run = pool.submit(
            ebia_dl.prepare,
            site,
            tmp_path / "out",
            scheduler=cluster.scheduler_address,
            tile_size=40,
            cache=tmp_path,
        )
        wait_for_a_tile(tmp_path)
        os.kill(cluster.workers[0].pid, signal.SIGKILL)
        assert len(tiles(tmp_path)) < TILES
        np.testing.assert_equal(read(run.result()), expected)


@pytest.fixture
def products(site):
    return sorted(site.imagery[0].path.glob("LC08*_12203?_2020*"))[:4]


@pytest.fixture
def town(site):
    return max(gpd.read_file(site.reference.path).geometry, key=lambda polygon: polygon.area)


@pytest.fixture
def two_zones(products, town, tmp_path):
    """The simulated site from two paths that overlap inside the town. The eastern is in the next UTM zone."""
    for path in (path for product in products for path in product.glob("*.TIF")):
        with rasterio.open(path) as file:
            values, place = file.read(), {"src_transform": file.transform, "src_crs": file.crs}
            east = np.arange(file.width) - file.index(town.centroid.x, town.centroid.y)[1]
        for path_row, crs, inside in (
            ("122037", "EPSG:32650", east < 3),
            ("121037", "EPSG:32651", east > -3),
        ):
            warped, transform = reproject(values * inside, **place, dst_crs=crs, dst_resolution=30)
            grid = Grid(crs, transform.c, transform.f, 30, *warped.shape[1:])
            write_raster(tmp_path / "scenes" / path.name.replace("122037", path_row), warped, grid, 0)
    (tmp_path / "site.yaml").write_text("year: 2020\nimagery: scenes\n")
    return tmp_path / "site.yaml"


@pytest.mark.slow
def test_two_zones_on_a_cluster_outlast_a_killed_worker_and_a_killed_client(
    products, town, two_zones, cluster, tmp_path
):
    keys = {
        "out": tmp_path / "out",
        "cache": tmp_path,
        "scheduler": cluster.scheduler_address,
        "tile_size": 24,
    }
    command = [
        sys.executable,
        "-m",
        "ebia_dl",
        "predict",
        f"site={two_zones}",
        *(f"{k}={v}" for k, v in keys.items()),
    ]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as client:
        wait_for_a_tile(tmp_path)
        os.kill(cluster.workers[1].pid, signal.SIGKILL)
        wait_for_a_tile(tmp_path, after=len(tiles(tmp_path)) + 2)
        client.kill()
    finished = tiles(tmp_path)
    assert not (tmp_path / "out/settlements.gpkg").exists()

    resumed = ebia_dl.predict(two_zones, **keys)
    assert finished.items() < tiles(tmp_path).items()
    assert outlines(resumed) == outlines(ebia_dl.predict(two_zones, out=tmp_path / "undisturbed"))

    assert len(resumed.sindex.query(resumed.geometry, "intersects").T) == len(resumed)  # none touches another
    one_path = ebia_dl.predict(site_of(products), out=tmp_path / "one path")
    (whole,) = one_path[one_path.contains(town.centroid)].to_crs(resumed.crs).geometry
    assert (resumed.intersection(whole).area / resumed.union(whole).area).max() > 0.7


def test_a_local_cluster_is_started_on_request(site, expected, tmp_path):
    np.testing.assert_equal(
        read(ebia_dl.prepare(site, tmp_path / "out", scheduler="local", workers=1, cache=tmp_path)), expected
    )


def test_a_tile_is_not_written_again_when_a_cluster_repeats_its_task(runtime):
    class Repeating(ThreadPoolExecutor):
        def submit(self, function, *args):
            function(*args)
            return super().submit(function, *args)

    computed = []

    def zeros(tile):
        computed.append(tile)
        return np.zeros(tile.shape)

    with Repeating(1) as cluster:
        replace(runtime, cluster=cluster, tile_size=16).compute("zeros", "", GRID, zeros)
    assert computed == GRID.tiles(16)
