"""Whole runs against a catalogue that fails."""

import datetime as dt
import json
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import shapely
import yaml
from builders import DAY, GRID, SPECTRUM, flat, prepared, scene, site_of, spectrum_of, textured

import ebia_dl
from ebia_dl import InputError
from ebia_dl.config import LandCover
from ebia_dl.geo.crs import bounds_in_degrees
from ebia_dl.geo.grid import Grid, Window
from ebia_dl.io.remote import http, retry
from ebia_dl.labels.land_cover import main_class, read_land_cover
from ebia_dl.labels.legends import Cover
from ebia_dl.simulate.files import write_raster

AREA = bounds_in_degrees(GRID.crop(Window(5, 5, 30, 40)))
SCENES, FILES = 5, 35
REQUESTS_A_FILE = 3  # of a small one: GDAL asks twice for its size


@pytest.fixture(scope="module")
def products(tmp_path_factory):
    folder = tmp_path_factory.mktemp("products")
    return [scene(folder, textured(seed=n), date=DAY + dt.timedelta(16 * n)) for n in range(SCENES)]


@pytest.fixture(scope="module")
def healthy(products, tmp_path_factory):
    """The composite of the same scenes, read from disk."""
    return prepared(site_of(products, area=AREA), tmp_path_factory.mktemp("healthy"))


@pytest.fixture
def items(services, products):
    services.write("items", items := [services.item(product) for product in products])
    return items


@pytest.fixture
def prepare(services, items, tmp_path):
    def run(area=AREA, source=services.source, **options):
        return prepared(site_of(source, area=area), tmp_path / "out", **options)

    return run


def test_faults_are_outlasted_and_a_second_run_needs_no_service(services, prepare, healthy):
    faults = {"^/$": (502, 1), "search": (429, 3), "SR_B4": (503, 3), "QA_PIXEL": (429, 2), "token": (429, 1)}
    services.fail(*({"path": path, "how": how, "times": times} for path, (how, times) in faults.items()))
    np.testing.assert_equal(prepare(), healthy)
    assert {each["status"] for each in services.requests()} >= {429, 502, 503}
    assert {each["agent"] for each in services.requests()} == {http.USER_AGENT}

    services.fail({"path": ".", "how": 503})
    np.testing.assert_equal(prepare(), healthy)
    assert not services.requests("/files/")


def test_an_outage_stops_the_run_and_the_same_call_resumes(services, prepare, products, healthy, tmp_path):
    services.fail({"path": "^/files/", "how": 503, "after": 10 * REQUESTS_A_FILE})
    with pytest.raises(InputError, match=rf"4 of 5 scenes .*: {products[1].name}.*503.*max_missing_scenes=4"):
        prepare(downloads=1)
    assert len(services.waits) == retry.ATTEMPTS - 1  # once, and not for each scene
    assert not (tmp_path / "out").exists()

    services.fail()
    np.testing.assert_equal(prepare(), healthy)
    assert len({each["path"] for each in services.requests("/files/")}) == FILES - 10


@pytest.mark.parametrize("status", [404, 500])
def test_gaps_are_accepted_only_up_to_the_stated_number(services, prepare, products, tmp_path, status):
    services.fail(*({"path": f"{lost.name}_SR_B5", "how": status} for lost in products[:2]))
    with pytest.raises(InputError, match=rf"2 of 5 scenes .*HTTP {status}"):
        prepare(max_missing_scenes=1)
    expected = prepared(site_of(products[2:], area=AREA), tmp_path / "rest")
    np.testing.assert_equal(prepare(max_missing_scenes=2), expected)
    warnings = yaml.safe_load((tmp_path / "out/run-prepare.yaml").read_text())["warnings"]
    assert [line.split()[0] for line in warnings if "unreadable" in line] == [p.name for p in products[:2]]


@pytest.mark.parametrize("how", [503, "silence"])
def test_a_token_service_that_is_down_is_waited_for_once(services, prepare, caplog, monkeypatch, how):
    if how == "silence":
        monkeypatch.setattr(http, "SILENCE_S", 0.3)
        monkeypatch.setattr(retry, "ATTEMPTS", 3)
    services.fail({"path": "token", "how": how})
    with pytest.raises(InputError, match=r"5 of 5 scenes .*the token service at 127.0.0.1:\d+ keeps failing"):
        prepare(max_missing_scenes=SCENES)
    assert len(services.requests("token")) == retry.ATTEMPTS
    assert caplog.text.count("s for the token service") == retry.ATTEMPTS - 1


def test_a_token_service_that_refuses_is_asked_once(services, prepare):
    services.fail({"path": "token", "how": 401})
    with pytest.raises(InputError, match=r"refuses to sign .*HTTP 401"):
        prepare()
    assert len(services.requests("token")) == 1


def test_the_wait_that_the_token_service_names_is_kept(services, prepare):
    body = json.dumps({"statusCode": 429, "message": "Rate limit is exceeded. Try again in 13 seconds."})
    services.fail({"path": "token", "how": 429, "times": 1, "body": body})
    prepare()
    assert services.waits == [13]


def test_a_token_outlives_other_errors(services, prepare):
    services.fail({"path": "SR_B[34]", "how": 503, "times": 4})
    prepare()
    assert len(services.requests("token")) == 1


def test_a_token_is_renewed_when_it_is_refused_or_due(services, prepare, healthy, tmp_path):
    services.fail(token_life=20 * REQUESTS_A_FILE)
    np.testing.assert_equal(prepare(downloads=1), healthy)
    assert len(services.requests("token")) == 2

    services.fail(token_expiry="2000-01-01T00:00:00Z")
    prepare(cache=tmp_path / "other")
    assert len(services.requests("token")) == FILES


def test_storage_that_refuses_every_token_costs_two(services, prepare):
    services.fail(token_life=0)
    with pytest.raises(InputError, match="HTTP 403"):
        prepare()
    assert len(services.requests("token")) == 2


@pytest.mark.parametrize("downloads", [1, 6])
def test_downloads_at_once_follow_their_key_and_not_the_cores(services, prepare, downloads):
    services.fail(gather=downloads)
    prepare(downloads=downloads, workers=2)
    assert max(each["at_once"] for each in services.requests("/files/")) == downloads


@pytest.mark.skipif(sys.platform == "win32", reason="a test cannot press Ctrl-C there")
def test_ctrl_c_ends_both_a_long_wait_and_a_silent_request(services, items, tmp_path):
    busy = {"path": "SR_B3", "how": 503, "headers": {"Retry-After": "500"}}
    services.fail({"path": "SR_B2", "how": "silence"}, busy)
    site = {"year": 2020, "area": list(AREA), "imagery": services.source}
    (tmp_path / "site.yaml").write_text(json.dumps(site))
    code = "from ebia_dl import cli; from ebia_dl.io.remote import http; http.SILENCE_S = 500; cli.main()"
    with subprocess.Popen(
        [sys.executable, "-c", code, "prepare", "site=site.yaml", "out=out"],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as run:
        try:
            assert any(line.startswith("Waiting 500 s for the storage") for line in run.stderr)
            run.send_signal(signal.SIGINT)
            assert run.wait(60) == 130
        finally:
            run.kill()
        assert run.stderr.read().endswith("Stopped. The same command resumes from here.\n")
    assert services.requests("SR_B2")
    assert not (tmp_path / "out").exists()


def test_random_faults_give_the_healthy_result_or_an_error_and_then_that(
    services, prepare, healthy, tmp_path
):
    outcomes = set()
    for seed, share in enumerate([0.1, 0.2, 0.4, 0.5, 0.6, 0.9]):
        services.fail(random={"seed": seed, "share": share})
        try:
            result = prepare(cache=tmp_path / str(seed))
            outcomes.add("outlasted")
        except InputError as error:
            assert "keeps failing" in str(error)
            outcomes.add("stopped")
            services.fail()
            result = prepare(cache=tmp_path / str(seed))
        np.testing.assert_equal(result, healthy)
    assert outcomes == {"outlasted", "stopped"}


def test_a_catalogue_that_stays_down_is_named(services, prepare):
    services.fail({"path": "search", "how": 500})
    with pytest.raises(InputError, match=f"catalogue {services.url} gave no usable answer.*HTTP 500"):
        prepare()


@pytest.mark.parametrize("rules", [[], [{"path": "search", "how": 400}]], ids=["finds nothing", "refuses"])
def test_a_missing_collection_is_named_as_such(services, prepare, rules):
    services.fail(*rules)
    with pytest.raises(InputError, match=r"no collection 'landsat-c2'. Did you mean 'landsat-c2-l2'\?"):
        prepare(source={**services.source, "collection": "landsat-c2"})


def test_a_collection_with_no_scene_of_the_year_is_not_called_missing(services, items, tmp_path):
    with pytest.raises(InputError, match=r"No scene .* \(none found\)"):
        ebia_dl.prepare(site_of(services.source, 1990, area=AREA), tmp_path / "out")


@pytest.fixture
def earth_search(services, items):
    """Landsat in a requester-pays bucket, and an open scene of Sentinel-2."""
    for asset in (asset for item in items for asset in item["assets"].values()):
        asset.update({"href": asset["href"].replace(f"{services.url}/files", "s3://bucket")})
        asset["storage:requester_pays"] = True
    layers = dict(zip(("blue", "green", "red", "nir08", "swir16", "swir22"), flat() * 10_000, strict=True))
    for key, values in {**layers, "scl": np.full(GRID.window.shape, 4)}.items():
        write_raster(services.folder / f"{key}.tif", np.rint(values).astype(np.uint16), GRID)
    sentinel = {
        "id": "S2A_31UFS_20200601_0_L2A",
        "collection": "sentinel-2-l2a",
        "properties": {"datetime": "2020-06-01T10:00:00Z", "s2:processing_baseline": "02.14"},
        "assets": {key: {"href": f"{services.url}/files/{key}.tif"} for key in (*layers, "scl")},
    }
    services.write("items", [*items, sentinel])
    return {"stac": "earth_search", "sign": True}


def test_earth_search_gives_sentinel_2_and_says_what_landsat_needs(services, earth_search, prepare, caplog):
    assert spectrum_of(prepare(source=earth_search)) == pytest.approx(SPECTRUM, abs=1e-4)
    assert "its Sentinel-2 is used. Landsat takes 'imagery.requester_pays=true'" in caplog.text
    assert not services.requests("bucket")


def test_landsat_that_costs_money_is_read_only_with_consent(services, earth_search, items, prepare, healthy):
    with pytest.raises(InputError, match=r"billed to your AWS account.*requester_pays=true"):
        prepare(source={**earth_search, "collection": "landsat-c2-l2"})
    services.write("items", items)
    with pytest.raises(InputError, match=r"requester_pays=true.*no usable Sentinel-2 of 2020"):
        prepare(source=earth_search)
    assert not services.requests("bucket")
    np.testing.assert_equal(prepare(source={**earth_search, "requester_pays": True}), healthy)


@pytest.mark.parametrize(
    "grid",
    [Grid("EPSG:32645", 500_010, 20_010, 30, 40, 50), Grid("EPSG:32660", 833_010, 20_010, 30, 40, 50)],
    ids=["a quarter of the world away", "on the meridian"],
)
def test_land_cover_is_read_beside_an_item_across_the_180th_meridian(services, runtime, grid):
    """Such an item states the whole world as its extent, so every search in its latitudes finds it."""
    across = Grid("EPSG:32660", 830_010, 23_010, 30, 300, 300)
    write_raster(services.folder / "across.tif", np.full((300, 300), 7, np.uint8), across, 0)
    far = replace(grid, crs="EPSG:32645", west=500_010)
    write_raster(services.folder / "far.tif", np.full((40, 50), 5, np.uint8), far, 0)
    assert bounds_in_degrees(across)[0] > 0 > bounds_in_degrees(across)[2]
    names = ("across.tif", "far.tif")
    services.write("items", [services.cover_item(name, "io-lulc-annual-v02", "data") for name in names])
    cover = read_land_cover(
        LandCover(**services.source, collection="io-lulc-annual-v02"), 2020, grid, runtime
    )
    assert (main_class(cover.read(grid.window)) == (Cover.CROPS if grid == far else Cover.BUILT)).all()


def test_a_scene_across_the_180th_meridian_is_read_however_its_footprint_is_drawn(services, tmp_path):
    grid = Grid("EPSG:32660", 818_715, -1_880_015, 30, 40, 50)
    west, south, east, north = area = bounds_in_degrees(grid.crop(Window(5, 5, 30, 40)))
    assert west > 0 > east
    halves = shapely.box(west, south, 180, north) | shapely.box(-180, south, east, north)
    items = []
    for n, shape in enumerate([halves, shapely.box(east, south, west, north)]):
        product = scene(tmp_path / "in", textured(grid, n), grid=grid, date=DAY + dt.timedelta(n))
        items.append({**services.item(product), "geometry": shape.__geo_interface__})
    services.write("items", items)
    remote = prepared(site_of(services.source, area=area), tmp_path / "remote")
    np.testing.assert_equal(remote, prepared(site_of(tmp_path / "in", area=area), tmp_path / "local"))
    assert remote["count"].max() == 2


def test_land_cover_that_cannot_be_fetched_is_never_done_without(services, runtime):
    write_raster(services.folder / "cover.tif", np.full(GRID.window.shape, 50, np.uint8), GRID, 0)
    services.write("items", [services.cover_item("cover.tif")])
    services.fail({"path": "cover.tif", "how": 503})
    with pytest.raises(InputError, match=r"land cover could not be downloaded .*503"):
        read_land_cover(LandCover(**services.source), 2020, GRID, runtime)
    assert not list(runtime.cache.rglob("*.tif"))
