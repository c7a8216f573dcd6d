"""What the cache holds, how it is kept within its limit, and the `cache` command."""

import os
import subprocess
import sys
import time

import numpy as np
import pytest
import rasterio
from builders import GRID, read, scene, site_of, textured

import ebia_dl
from ebia_dl import InputError
from ebia_dl.common.hashing import digest
from ebia_dl.geo.grid import Grid, Window
from ebia_dl.imagery.features import composite as composite_module
from ebia_dl.imagery.features.composite_store import CompositeStore
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.imagery.site_imagery import fetch_imagery
from ebia_dl.io.rasters import header
from ebia_dl.outputs.run import start_run
from ebia_dl.simulate.files import write_raster
from ebia_dl.tiling.cache import Lease, cache_entry, list_entries, prune


def stock(cache, *names):
    """An entry of 1,000 bytes for each name, each used a second after the one before."""
    for second, name in enumerate(names):
        folder = cache_entry(cache, "downloads", digest(name))
        folder.mkdir(parents=True)
        (folder / name).write_bytes(bytes(1000))
        os.utime(next(cache.glob(f".used/*{folder.name}")), (second, second))


def held(cache):
    return sorted(path.name for path in cache.glob("downloads/*/*"))


def test_what_was_used_least_recently_goes_first(tmp_path):
    stock(tmp_path, "a", "b", "c", "d")
    cache_entry(tmp_path, "downloads", digest("a"))
    prune(tmp_path, 2500)
    assert held(tmp_path) == ["a", "d"]


def test_what_a_running_command_needs_stays_until_it_ends(tmp_path):
    stock(tmp_path, "a", "b")
    lease = Lease(tmp_path)
    with lease.recording():
        cache_entry(tmp_path, "downloads", digest("a"))
    assert list(ebia_dl.cache(clear=True, cache=tmp_path)["in_use"]) == [True]
    assert held(tmp_path) == ["a"]
    lease.release()
    assert ebia_dl.cache(clear=True, cache=tmp_path).empty


@pytest.mark.parametrize("failure", [InputError, OSError, KeyboardInterrupt])
def test_unfinished_work_outlasts_a_failure_and_goes_with_a_success(tmp_path, failure):
    def command():
        return start_run("train", tmp_path / "out", {}, {"cache": tmp_path / "cache"}, writes=[])

    def fail_after_one_fold():
        with command() as run:
            run.runtime.scratch.mkdir(exist_ok=True)
            (run.runtime.scratch / "fold.pt").write_text("weights")
            raise failure("the second fold")

    with pytest.raises(failure, match="second fold"):
        fail_after_one_fold()
    with command() as rerun:
        assert (rerun.runtime.scratch / "fold.pt").read_text() == "weights"
    assert not rerun.runtime.scratch.exists()


def test_a_command_in_another_process_holds_its_entries_until_it_is_killed(tmp_path):
    stock(tmp_path, "a", "b")
    code = f"""
from pathlib import Path
from ebia_dl.tiling.cache import Lease, cache_entry
cache = Path({str(tmp_path)!r})
lease = Lease(cache)
with lease.recording():
    cache_entry(cache, "downloads", "{digest("b")}")
    input("ready\\n")
"""
    with subprocess.Popen(
        [sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as other:
        assert other.stdout.readline().strip() == b"ready"
        prune(tmp_path, 0)
        assert held(tmp_path) == ["b"]
        other.kill()
    prune(tmp_path, 0)
    assert held(tmp_path) == []


def test_a_users_own_files_in_the_cache_folder_are_neither_counted_nor_removed(tmp_path):
    own = [tmp_path / "thesis.tif", tmp_path / "downloads/scene.tar", tmp_path / "mine" / digest("a")]
    for path in own:
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    assert ebia_dl.cache(cache=tmp_path).empty
    ebia_dl.cache(clear=True, cache=tmp_path)
    assert all(path.exists() for path in own)


@pytest.mark.parametrize(("limit_gb", "kept"), [(None, ["a"]), (1, ["a"]), (0, [])])
def test_a_command_that_succeeds_brings_the_cache_within_its_limit(tmp_path, limit_gb, kept):
    stock(cache := tmp_path / "cache", "a")
    scene(tmp_path / "in")
    with pytest.raises(InputError, match="No scene"):
        ebia_dl.prepare(
            site_of(tmp_path / "in", 1990), tmp_path / "out", cache=cache, cache_limit_gb=limit_gb
        )
    assert held(cache) == ["a"]
    ebia_dl.prepare(site_of(tmp_path / "in"), tmp_path / "out", cache=cache, cache_limit_gb=limit_gb)
    assert held(cache) == kept


def test_a_second_prepare_computes_nothing_unless_the_first_output_was_changed(tmp_path, monkeypatch):
    scene(tmp_path / "in", textured())
    site, computed, percentiles = site_of(tmp_path / "in"), [], composite_module.percentiles
    monkeypatch.setattr(
        composite_module, "percentiles", lambda *given: computed.append(1) or percentiles(*given)
    )
    first = read(ebia_dl.prepare(site, tmp_path / "a"))
    np.testing.assert_equal(read(second := ebia_dl.prepare(site, tmp_path / "b")), first)
    ebia_dl.predict(site, out=tmp_path / "map")
    assert len(computed) == 1
    second.write_bytes(b"edited")
    np.testing.assert_equal(read(ebia_dl.prepare(site, tmp_path / "c")), first)


def test_the_pretrained_model_caches_no_index_and_maps_the_same_from_either_composite(site, tmp_path):
    lean = ebia_dl.predict(site, out=tmp_path / "a", cache=tmp_path / "lean")
    ebia_dl.prepare(site, tmp_path / "b", cache=tmp_path / "full")
    assert lean.equals(ebia_dl.predict(site, out=tmp_path / "b", cache=tmp_path / "full"))
    sizes = [sum(entry.size for entry in list_entries(tmp_path / name)) for name in ("lean", "full")]
    assert sizes[0] < 0.7 * sizes[1]


def test_the_composite_takes_under_40_bytes_a_pixel(site, runtime):
    grid = SiteFeatures(fetch_imagery(site, runtime)).make_composite().grid
    assert sum(entry.size for entry in list_entries(runtime.cache)) < 40 * grid.height * grid.width


def test_packed_values_come_back_rounded_in_any_window_and_order(tmp_path):
    grid, random = Grid(GRID.crs, 0, 0, 30, 300, 200), np.random.default_rng(0)
    steps = [2.0**-13, 2.0**-11]
    values = random.uniform(-3.9, 3.9, (7, 300, 200)).astype(np.float32)
    values[-1] = random.integers(0, 5, (300, 200))
    values[-1, :128, :128] = 0  # a whole chunk
    values[:-1, values[-1] == 0] = np.nan
    layer = CompositeStore(grid, "key", tmp_path, 160, steps)
    for tile in layer.missing():
        layer.write(tile, values[:, *tile.within(grid.window)])
    step = np.repeat(steps, 3)[:, None, None]
    expected = np.pad(
        np.rint(values[:-1] / step) * step, [(0, 0), (50, 50), (50, 50)], constant_values=np.nan
    )
    for _ in range(30):
        window = Window(*random.integers(-50, 150, 2).tolist(), *random.integers(1, 100, 2).tolist())
        planes = random.integers(0, 6, 4).tolist()
        np.testing.assert_equal(
            layer.read(window, planes), expected[planes][:, *window.within(grid.window.grow(50))]
        )
    np.testing.assert_equal(layer.observations(grid.window), values[-1])


def test_a_remembered_header_follows_its_file_and_its_side_cars(tmp_path, monkeypatch):
    monkeypatch.setattr(header, "CLOCK_STEP_NS", 20_000_000)
    path, side_car = tmp_path / "a.tif", tmp_path / "a.tif.aux.xml"
    band = '<PAMDataset><PAMRasterBand band="1"><Scale>{}</Scale></PAMRasterBand></PAMDataset>'

    def remembered():
        time.sleep(0.05)
        found = header.read_header(str(path))
        assert header.read_header(str(path)) is found
        return found

    write_raster(path, np.ones((1, *GRID.window.shape), np.uint8), GRID)
    assert remembered().nodata is None
    with rasterio.open(path, "r+") as file:
        file.nodata = 7
    assert remembered().nodata == 7
    for scale in (2, 3):
        side_car.write_text(band.format(scale))
        assert remembered().scales == (scale,)
    side_car.unlink()
    assert remembered().scales == (1,)
