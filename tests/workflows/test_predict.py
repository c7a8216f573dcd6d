import json
import shutil
import subprocess
from dataclasses import replace
from xml.etree import ElementTree

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import torch
import yaml
from builders import FIXTURES, GRID, ROOT, SMALL_MODELS, outlines, read, scene, site_of, textured

import ebia_dl
from ebia_dl import InputError
from ebia_dl.imagery.features.composite_store import REFLECTANCE_STEP
from ebia_dl.routes.bundle import load_bundle
from ebia_dl.routes.inference import features_for
from ebia_dl.simulate.files import write_raster
from ebia_dl.simulate.sensors import CLEAR, CLOUD

STORED_BUNDLES = sorted(
    path.parent.relative_to(FIXTURES).as_posix() for path in FIXTURES.glob("*/*/model.json")
)
# The share of the villages that each small model must find where it was trained.
FLOORS = {"unet": 0.85, "unet_temporal": 0.85, "rf": 0.8, "built_buffer": 0.35, "threshold": 0.3}


@pytest.mark.parametrize("name", SMALL_MODELS)
def test_every_route_maps_the_same_whatever_the_tiles_and_workers(site, trained, tmp_path, name):
    whole = ebia_dl.predict(site, trained(name), tmp_path / "whole", workers=1)
    tiled = ebia_dl.predict(site, trained(name), tmp_path / "tiled", workers=2, tile_size=57)
    assert outlines(whole) == outlines(tiled)
    assert whole.drop(columns="geometry").equals(tiled.drop(columns="geometry"))
    for raster in (tmp_path / "whole").glob("*.tif"):
        np.testing.assert_equal(read(raster), read(tmp_path / "tiled" / raster.name))
    scores = ebia_dl.evaluate(tmp_path / "whole/settlements.gpkg", site.reference, min_area_ha=1)
    assert scores["with_training_ground"]["strict"]["pa50"] > FLOORS[name]
    assert (tmp_path / "whole/trust.json").read_text() == (tmp_path / "tiled/trust.json").read_text()


def test_a_forest_is_trained_the_same_whatever_the_tiles_and_workers(site, trained, tmp_path):
    ebia_dl.train(site, out=tmp_path, model=SMALL_MODELS["rf"], tile_size=57, workers=1)
    assert (tmp_path / "weights.safetensors").read_bytes() == (
        trained("rf") / "weights.safetensors"
    ).read_bytes()


def test_the_outputs_are_what_the_manual_says(site, trained, tmp_path):
    found = ebia_dl.predict(site, trained("unet"), tmp_path, formats=["kml", "geoparquet"])
    stored = gpd.read_file(tmp_path / "settlements.gpkg")
    assert outlines(stored) == outlines(found) == outlines(gpd.read_parquet(tmp_path / "settlements.parquet"))
    assert set(stored.geom_type) == {"Polygon"}
    assert list(stored["area_ha"]) == pytest.approx(list(stored.area / 1e4))
    with rasterio.open(tmp_path / "landcover.tif") as file:
        assert file.colormap(1)[6][:3] == (136, 34, 85)
        assert "Simulated" in file.tags()["TIFFTAG_COPYRIGHT"]
    record = yaml.safe_load((tmp_path / "run-predict.yaml").read_text())
    assert (record["config"]["site"]["year"], record["versions"]["numpy"]) == (2020, np.__version__)
    written = {path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*.*")}
    assert {*record["files"], "run-predict.yaml"} == written >= {"report.html", "figures/map.png"}
    assert "Simulated" in (tmp_path / "settlements.kml").read_text("utf-8")
    ramp = ElementTree.parse(tmp_path / "probability.qml").iter("item")
    assert [float(each.get("value")) for each in ramp] == [0, 0.5, 1]
    classes = ElementTree.parse(tmp_path / "landcover.qml").iter("paletteEntry")
    assert {each.get("value"): each.get("label") for each in classes}["3"] == "flooded vegetation"


def test_the_report_can_be_left_out(site, trained, tmp_path):
    ebia_dl.predict(site, trained("rf"), tmp_path, report=False)
    assert [path.name for path in tmp_path.iterdir() if path.suffix in ("", ".html")] == []


def test_a_task_is_no_checkpoint_and_takes_only_the_bands_of_its_bundle(site, tmp_path):
    task = ebia_dl.SettlementTask.from_bundle("world")
    with pytest.raises(InputError, match="not a SettlementTask"):
        ebia_dl.predict(site, task, tmp_path)
    with pytest.raises(InputError, match=r"33 bands, and the network takes 40.*checkpoint='world'"):
        task(torch.zeros(1, 33, 16, 16))


@pytest.mark.parametrize("name", ["unet", "unet_temporal", "rf"])
def test_ground_never_seen_stays_no_data_and_strange_imagery_is_warned_of(trained, tmp_path, caplog, name):
    cloudy = np.indices(GRID.window.shape)[0] < 10
    scene(tmp_path / "in", 2.5 * textured(), np.where(cloudy, CLOUD, CLEAR))
    found = ebia_dl.predict(site_of(tmp_path / "in"), trained(name), tmp_path / "out")
    assert (np.isnan(read(tmp_path / "out/probability.tif")) == cloudy).all()
    assert ((read(tmp_path / "out/landcover.tif") == 255) == cloudy).all()
    assert not GRID.rasterize(found.geometry.to_numpy(), GRID.window)[cloudy].any()
    assert "lies far from what the model was trained on" in caplog.text


def test_bands_or_a_resolution_that_the_model_cannot_take_are_refused(site, trained, tmp_path):
    write_raster(
        tmp_path / "20200601_104021_2413_3B_AnalyticMS_SR.tif", (textured()[:4] * 1e4).astype(np.uint16), GRID
    )
    with pytest.raises(InputError, match="needs swir1, swir2, ndmi, nbr"):
        ebia_dl.predict(site_of(tmp_path), trained("rf"), tmp_path / "out")
    with pytest.raises(InputError, match=r"site\.resolution=30"):
        ebia_dl.predict(replace(site, resolution=10), trained("rf"), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def edited(**changes):
    return lambda raw: json.dumps(
        {k: v for k, v in (json.loads(raw) | changes).items() if v is not None}
    ).encode()


@pytest.mark.parametrize(
    ("file", "damage", "message"),
    [
        ("model.json", edited(format_version=4), "from a newer ebia-dl"),
        ("model.json", edited(thresholds=None), "damaged .no key 'thresholds'"),
        ("model.json", edited(config={"route": "unet"}), "weights do not fit"),
        ("model.json", lambda raw: raw[:100], "damaged"),
        ("weights.safetensors", lambda raw: raw[:-1] + bytes([raw[-1] ^ 1]), "not the file that was saved"),
    ],
)
def test_a_newer_or_damaged_bundle_is_explained(site, trained, tmp_path, file, damage, message):
    bundle = shutil.copytree(trained("unet"), tmp_path / "bundle")
    (bundle / file).write_bytes(damage((bundle / file).read_bytes()))
    with pytest.raises(InputError, match=message):
        ebia_dl.predict(site, bundle, tmp_path / "out")


@pytest.mark.parametrize("bundle", STORED_BUNDLES)
def test_a_stored_bundle_and_site_file_map_what_they_mapped_then(tmp_path, bundle):
    now = ebia_dl.predict(FIXTURES / "format_1/site.yaml", FIXTURES / bundle, tmp_path).union_all()
    then = gpd.read_file(FIXTURES / bundle / "mapped.geojson").union_all()
    assert (now ^ then).area < 0.05 * then.area  # processors differ in their precision


@pytest.mark.parametrize("name", ["world-1", "world-2"])
def test_a_released_world_from_the_history_maps_what_it_mapped_in_its_release(tmp_path, name):
    """As the changelog says to get it."""
    command = ["git", "archive", f"--output={tmp_path / 'old.zip'}", f"c66aa30:checkpoints/{name}"]
    if not shutil.which("git") or subprocess.run(command, cwd=ROOT, check=False).returncode:
        pytest.skip("this copy has no git history")
    shutil.unpack_archive(tmp_path / "old.zip", tmp_path / "old")
    now = ebia_dl.predict(FIXTURES / "format_1/site.yaml", tmp_path / "old", tmp_path / "out").union_all()
    then = gpd.read_file(FIXTURES / f"released/{name}.geojson").union_all()
    assert (now ^ then).area < 0.05 * then.area


@pytest.mark.parametrize(("version", "always_keep_ha"), [(1, None), (2, None), (3, 25)])
def test_only_a_bundle_of_format_3_keeps_a_large_doubtful_settlement(version, always_keep_ha):
    bundle = load_bundle(FIXTURES / f"format_{version}/unet")
    assert bundle.thresholds.always_keep_ha == always_keep_ha
    assert (bundle.sites[0].ground is not None) == (version == 3)
    assert bundle.model.config.encoder == "shallow"


def test_a_unet_of_format_1_keeps_the_defaults_of_its_time(tmp_path):
    bundle = shutil.copytree(FIXTURES / "format_1/unet", tmp_path / "bundle")
    (bundle / "model.json").write_bytes(
        edited(config={"route": "unet"})((bundle / "model.json").read_bytes())
    )
    config = load_bundle(bundle).model.config
    assert (config.pretrained, config.widths, config.normalise) == (False, (16, 32, 48), "bundle")


@pytest.mark.parametrize("bundle", ["rf", "built_buffer"])
def test_a_forest_gets_the_composite_in_the_precision_that_it_learnt_from(site, trained, runtime, bundle):
    old = features_for(load_bundle(FIXTURES / "format_1" / bundle), site, runtime)
    new = features_for(load_bundle(trained(bundle)), site, runtime)
    for inputs, is_rounded in ((old, False), (new, True)):
        values = inputs.make_composite().read(inputs.grid.window, ["nir_p50"])
        assert (values[~np.isnan(values)] % REFLECTANCE_STEP == 0).all() == is_rounded
