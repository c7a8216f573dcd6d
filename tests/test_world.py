"""The pretrained model: what it takes, how it is fine-tuned, and when it says not to trust it."""

import json
from dataclasses import replace
from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest
import rasterio
from builders import GRID, flat, prepared, read, scene, site_of, write_polygons
from scipy import ndimage

import ebia_dl
from ebia_dl import InputError
from ebia_dl.config import TrainerConfig, UNetConfig
from ebia_dl.geo.grid import Window
from ebia_dl.imagery.scene import ROLES
from ebia_dl.imagery.site_imagery import SiteImagery
from ebia_dl.labels.legends import Cover
from ebia_dl.raster.base import in_memory
from ebia_dl.raster.resample import downsample, upsample
from ebia_dl.routes.bundle import load_bundle
from ebia_dl.routes.trust import expected_precision
from ebia_dl.routes.unet import adaptation
from ebia_dl.routes.unet.fine_tuning import choose_initial_weights, fine_tuning_schedule
from ebia_dl.simulate.files import write_raster


@pytest.fixture(scope="module")
def medians(site, tmp_path_factory):
    composite = prepared(site, tmp_path_factory.mktemp("composite"))
    return np.stack([composite[f"{role}_p50"] for role in ROLES])


@pytest.fixture
def mapped(site, runtime, tmp_path):
    """Maps one scene of the simulated site, and gives its strict F1 and its trust."""

    def run(bands, finer=1, name="scene"):
        path, out = tmp_path / f"{name}.tif", tmp_path / name
        write_raster(path, bands.astype(np.float32), SiteImagery(site, runtime).grid.finer(finer))
        roles = dict(zip(ROLES, range(1, len(bands) + 1), strict=False))
        ebia_dl.predict(site_of({"path": path, "date": "2020-06-01", "bands": roles, "scale": 1}), out=out)
        scores = ebia_dl.evaluate(out / "settlements.gpkg", site.reference, min_area_ha=2)
        return scores["strict"]["f1_50"], json.loads((out / "trust.json").read_text())

    return run


def test_world_is_small_saw_no_real_site_and_credits_its_data():
    folder = Path(__file__).parents[1] / "checkpoints/world"
    assert sum(file.stat().st_size for file in folder.iterdir()) < 25e6
    assert all(site.simulated and "ODbL" in site.credits[0] for site in load_bundle("world").sites)


def test_it_maps_settlements_and_land_cover_from_a_time_series_by_default(site, tmp_path):
    ebia_dl.predict(replace(site, reference=None, land_cover=None), out=tmp_path)
    assert (
        ebia_dl.evaluate(tmp_path / "settlements.gpkg", site.reference, min_area_ha=2)["strict"]["f1_50"]
        > 0.7
    )
    with rasterio.open(site.land_cover.path) as file:
        truth, cover = file.read(1)[1::3, 1::3], read(tmp_path / "landcover.tif")[0]
    for each in (Cover.BUILT, Cover.CROPS):
        assert (cover[truth == each] == each).mean() > 0.5


@pytest.mark.parametrize("kind", ["no SWIR", "10 m", "another calibration"])
def test_it_takes_other_imagery(mapped, medians, kind):
    bands, finer = {
        "no SWIR": (medians[:4], 1),
        "10 m": (ndimage.zoom(medians, (1, 3, 3), order=1, grid_mode=True, mode="nearest"), 3),
        "another calibration": (0.6 * medians + 0.05, 1),
    }[kind]
    assert mapped(bands, finer)[0] > 0.5


def test_it_adapts_to_a_site_without_its_labels(site, tmp_path, monkeypatch):
    monkeypatch.setattr(adaptation, "TRAINER", replace(adaptation.TRAINER, max_steps=20, batch_size=4))
    for adapt in (False, True):
        ebia_dl.predict(
            replace(site, reference=None, land_cover=None), out=tmp_path / str(adapt), adapt=adapt
        )
    assert (read(tmp_path / "False/probability.tif") != read(tmp_path / "True/probability.tif")).any()
    assert (read(tmp_path / "False/landcover.tif") == read(tmp_path / "True/landcover.tif")).mean() > 0.8
    scores = ebia_dl.evaluate(tmp_path / "True/settlements.gpkg", site.reference, min_area_ha=2)
    assert scores["strict"]["f1_50"] > 0.7
    with pytest.raises(InputError, match="adapt: only world"):
        ebia_dl.predict(site, "starter", tmp_path, adapt=True)


def test_pixels_that_are_too_coarse_are_refused(site, tmp_path):
    with pytest.raises(InputError, match=r"site\.resolution=30"):
        ebia_dl.predict(replace(site, resolution=60), out=tmp_path)


def test_trust_falls_with_the_score(mapped, medians, caplog):
    good_score, good = mapped(medians, name="good")
    assert (good["level"], good["doubts"]) == ("high", [])
    noise = np.random.default_rng(0).normal(0, medians.std((1, 2), keepdims=True), medians.shape)
    poor_score, poor = mapped(
        (ndimage.gaussian_filter(medians, 3, axes=(1, 2)) + noise).clip(0.01), name="poor"
    )
    assert poor_score < good_score / 2
    assert (poor["level"], poor["trust"] < good["trust"] / 2) == ("low", True)
    assert poor["doubts"][0] in caplog.text


def test_an_empty_map_is_warned_of(tmp_path, caplog):
    scene(tmp_path / "in", flat())
    assert ebia_dl.predict(site_of(tmp_path / "in"), out=tmp_path / "out").empty
    assert "is empty: 0 settlements" in caplog.text
    assert json.loads((tmp_path / "out/trust.json").read_text())["level"] == "low"


def test_trust_is_the_mean_probability_of_what_is_taken_for_settlement(runtime):
    sure = np.zeros(GRID.window.shape, np.float32)
    sure[10:30, 10:30], sure[0] = 1, np.nan
    trusts = [expected_precision(in_memory(gain * sure, GRID), runtime) for gain in (1, 0.6, 0)]
    assert trusts == pytest.approx([1, 0.6, 0])


@pytest.mark.parametrize(
    ("keys", "starts_from_world", "normalise"),
    [
        ({}, True, "robust"),
        ({"pretrained": False}, False, "bundle"),
        ({"widths": (8, 12)}, False, "bundle"),
        ({"radar": True}, False, "bundle"),
        ({"temporal": True}, False, "bundle"),
        ({"normalise": "local"}, False, "local"),
    ],
)
def test_a_training_starts_from_world_where_it_fits(site, runtime, keys, starts_from_world, normalise):
    config, parent = choose_initial_weights(UNetConfig(**keys), None, [SiteImagery(site, runtime)])
    assert (parent is not None, config.pretrained, config.normalise) == (*[starts_from_world] * 2, normalise)


def test_only_a_pretrained_parent_lowers_the_rate_and_the_steps():
    trainer, world = TrainerConfig(max_steps=400, learning_rate=0.01), load_bundle("world")
    assert [fine_tuning_schedule(trainer, world, n).max_steps for n in (2, 40, 900)] == [100, 200, 400]
    assert fine_tuning_schedule(replace(trainer, steps_per_outline=None), world, 2).max_steps == 400
    assert [fine_tuning_schedule(trainer, world, n).learning_rate for n in (5, 40)] == pytest.approx(
        [1e-3, 1e-3]
    )
    assert (
        fine_tuning_schedule(trainer, load_bundle("starter"), 2)
        == fine_tuning_schedule(trainer, None, 2)
        == trainer
    )


def test_a_few_outlines_keep_the_pretrained_post_processing_but_for_what_is_stated(site, tmp_path):
    few = gpd.read_file(site.reference.path).geometry[:3]
    drawn = write_polygons(tmp_path / "few.gpkg", few, few.crs)
    ground = write_polygons(tmp_path / "ground.gpkg", few.buffer(100), few.crs)
    folder = ebia_dl.train(
        replace(site, reference=drawn, reference_area=ground, land_cover=None),
        out=tmp_path / "model",
        model={"route": "unet", "postprocess": {"closing_m": 60}},
        trainer={"max_steps": 2, "batch_size": 2, "tensorboard": False},
    )
    tuned, world = load_bundle(folder), load_bundle("world")
    assert tuned.thresholds == replace(world.thresholds, closing_m=60)
    steps = [each.model.weights["stem.1.num_batches_tracked"] for each in (tuned, world)]
    assert steps[0] - steps[1] == 1  # halfway through its two steps


def test_coarsening_skips_gaps_and_refining_restores_a_slope():
    slope = np.add.outer(np.arange(40), 2 * np.arange(50)).astype(np.float32)
    coarse, inner = downsample(in_memory(slope, GRID), 2), Window(4, 4, 20, 20)
    np.testing.assert_allclose(upsample(coarse, 2, inner, bilinear=True), slope[4:24, 4:24], atol=1e-4)
    slope[0, 0] = np.nan
    assert downsample(in_memory(slope, GRID), 2).read(Window(0, 0, 1, 1)) == (1 + 2 + 3) / 3
