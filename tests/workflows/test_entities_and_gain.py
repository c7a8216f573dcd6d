"""Models of other entities, and what a training gains."""

import json
import re
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pytest
import shapely
from builders import FIXED, SMALL_MODELS, SMALL_TRAINER, outlines

import ebia_dl
from ebia_dl import InputError
from ebia_dl.config import UNetConfig
from ebia_dl.imagery.site_imagery import fetch_imagery
from ebia_dl.labels.land_cover import main_class, read_land_cover
from ebia_dl.labels.legends import Cover
from ebia_dl.routes.bundle import load_bundle
from ebia_dl.routes.unet.training.fine_tuning import choose_initial_weights
from ebia_dl.text.entities import Wording
from ebia_dl.tiling.vectorise import vectorise


def outlined(site, kind, runtime):
    """The patches of one land cover, of 2 ha and more."""
    grid = fetch_imagery(site, runtime).grid
    cover = read_land_cover(site.land_cover, site.year, grid, runtime)
    patches = vectorise(lambda window: main_class(cover.read(window)) == kind, grid, runtime)
    return gpd.GeoSeries(patches[shapely.area(patches) >= 2e4], crs=grid.crs)


@pytest.fixture
def woods(site, runtime):
    return replace(site, entity="open wood", reference=outlined(site, Cover.TREES, runtime))


def test_the_forest_of_another_entity_takes_its_core_and_its_word(site, woods, tmp_path):
    bundle = ebia_dl.train(woods, out=tmp_path / "model", model=SMALL_MODELS["rf"])
    loaded = load_bundle(bundle)
    assert (loaded.entity, loaded.model.details["core"], loaded.thresholds.max_hole_ha) == (
        "open wood",
        "trees",
        0,
    )
    found = ebia_dl.predict(replace(site, name="Green village"), bundle, tmp_path / "map", formats=["kml"])
    truth = gpd.read_file(woods.reference.path).union_all()
    assert found.intersection(truth).area.sum() > 0.6 * found.union_all().union(truth).area
    assert {path.name for path in tmp_path.glob("map/*.*")} >= {"open_wood.gpkg", "open_wood.kml"}
    assert not [*tmp_path.glob("map/settlements*"), *tmp_path.glob("map/trust*")]
    page = (tmp_path / "map/report.html").read_text().partition("<main>")[2].partition("</main>")[0]
    assert "Open woods of Green village" in page and "open woods were mapped" in page
    assert not re.search(r"(?i)\bsettlements?\b(?!\.| outlines)", page.partition("<footer>")[0])
    assert ebia_dl.evaluate(tmp_path / "map/open_wood.kml", woods.reference)["strict"] is None


def test_a_unet_of_another_entity_keeps_only_the_encoder_of_world(woods, runtime):
    start = choose_initial_weights(UNetConfig(), None, [fetch_imagery(woods, runtime)])[1].model.weights
    world = load_bundle("world").model.weights
    assert np.array_equal(start["unet.quarter.0.conv1.weight"], world["unet.quarter.0.conv1.weight"])
    for name in ("heads.weight", "unet.decoder.0.0.weight"):
        assert np.isclose(start[name], world[name]).mean() < 0.01


def test_a_model_of_settlements_does_not_map_another_entity(woods, tmp_path):
    with pytest.raises(InputError, match="maps each settlement"):
        ebia_dl.predict(woods, out=tmp_path)
    with pytest.raises(InputError, match="'maps'"):
        ebia_dl.change(woods, [2000, 2020], "world", tmp_path)


def test_our_word_changes_and_the_users_text_does_not():
    text = "A settlement, a village, 3 settlements of Old village: 'no_settlement', /villages/, village.shp"
    assert Wording("oil city", ("Old village",))(text) == (
        "An oil city, an oil city, 3 oil cities of Old village: 'no_settlement', /villages/, village.shp"
    )


def held_out(site, folder, **trainer):
    model = {"route": "unet", "postprocess": FIXED, "flips": False}
    ebia_dl.train(site, out=folder, model=model, trainer=SMALL_TRAINER | trainer)
    return json.loads((folder / "model.json").read_text())["details"]["held_out"]


def test_a_training_that_spoils_the_model_keeps_its_start(site, tmp_path, caplog):
    gain = held_out(site, tmp_path, max_steps=6, learning_rate=3)
    assert gain["kept_start"] and gain["trained"]["area_iou"] < gain["start"]["area_iou"] - 0.05
    assert "kept as it was" in caplog.text
    kept, world = (load_bundle(each).model.weights for each in (tmp_path, "world"))
    assert all(np.array_equal(kept[name], world[name]) for name in world)


def test_a_training_is_scored_beside_its_start_which_compare_scores_alike(site, tmp_path):
    gain = held_out(site, tmp_path / "model", max_steps=30)
    assert not gain["kept_start"]
    scores = ebia_dl.compare(site, tmp_path / "compared", models=["world"])["models"]
    assert gain["start"]["f1_50"] == pytest.approx(scores["world"]["strict"]["f1_50"], abs=1e-3)
    with pytest.raises(InputError, match="model: It has learnt from"):
        ebia_dl.compare(site, tmp_path / "again", models=["world", tmp_path / "model"])


def test_a_lower_threshold_maps_more(site, tmp_path):
    usual, same, faint = (
        ebia_dl.predict(site, out=tmp_path, report=False, postprocess=keys)
        for keys in (None, {"threshold": load_bundle("world").thresholds.threshold}, {"threshold": 0.15})
    )
    assert outlines(usual) == outlines(same)
    assert faint.area.sum() > usual.area.sum() and faint["confidence"].min() < usual["confidence"].min()
    with pytest.raises(InputError, match="Did you mean 'threshold'"):
        ebia_dl.predict(site, out=tmp_path, postprocess={"treshold": 0.3})
