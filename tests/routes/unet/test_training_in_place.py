"""Training on a user's site: where it starts, how long it runs, and on which ground it is judged."""

import logging
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pytest
import shapely
from builders import FIXED, FIXTURES, GRID, SMALL_MODELS, boxes, write_polygons

import ebia_dl
from ebia_dl import InputError
from ebia_dl.config import TrainerConfig, UNetConfig
from ebia_dl.config.models import trainer_config
from ebia_dl.config.schema import to_json
from ebia_dl.imagery.site_imagery import fetch_imagery
from ebia_dl.labels.folds import MARGIN_M, Folds, block_windows, fold_areas
from ebia_dl.routes.bundle import load_bundle
from ebia_dl.routes.protocol import LabelledSite, TrainingOptions
from ebia_dl.routes.unet import route
from ebia_dl.routes.unet.training.cross_fitting import held_out_scores
from ebia_dl.routes.unet.training.fine_tuning import choose_initial_weights, fine_tuning_schedule
from ebia_dl.tiling.raster import in_memory

FROM_SCRATCH = FIXTURES / "format_3/unet"
BRIEF = {"max_steps": 2, "batch_size": 2, "chip_size": 16, "tensorboard": False}


@pytest.mark.parametrize(
    ("keys", "start", "encoder", "normalise", "said"),
    [
        ({}, "world", "near_wide_resnet18", "robust", "from the shipped model, world."),
        ({"encoder": "shallow"}, None, "shallow", "bundle", "do not fit model.encoder"),
        ({"pretrained": False}, None, "shallow", "bundle", "scratch, since model.pretrained is false"),
        ({"widths": (8, 12)}, None, "shallow", "bundle", "scratch, since the weights of world do not fit"),
        ({"radar": True}, None, "shallow", "bundle", "do not fit model.radar"),
        ({"temporal": True}, None, "shallow", "bundle", "do not fit model.temporal"),
        ({"normalise": "local"}, None, "shallow", "local", "do not fit model.normalise"),
        ({"encoder": "fine_resnet18", "pretrained": False}, None, "fine_resnet18", "robust", "scratch"),
    ],
)
def test_a_training_starts_from_a_shipped_model_where_it_fits_and_says_so(
    site, runtime, caplog, keys, start, encoder, normalise, said
):
    caplog.set_level(logging.INFO)
    config, parent = choose_initial_weights(UNetConfig(**keys), None, [fetch_imagery(site, runtime)])
    assert (config.pretrained, config.encoder, config.normalise) == (bool(start), encoder, normalise)
    assert (parent and parent.model.key) == (start and load_bundle(start).model.key)
    assert said in caplog.text


def test_coarse_pixels_start_from_scratch(site, runtime, caplog):
    caplog.set_level(logging.INFO)
    coarse = fetch_imagery(replace(site, resolution=60), runtime)
    assert choose_initial_weights(UNetConfig(), None, [coarse])[1] is None
    assert "of 60 m" in caplog.text


def test_stated_steps_are_obeyed_and_others_go_by_the_outlines():
    world = load_bundle("world")

    def steps(trainer, parent=world):
        return [fine_tuning_schedule(trainer, parent, outlines).max_steps for outlines in (2, 40, 900)]

    for unstated in (TrainerConfig(), trainer_config("default"), replace(TrainerConfig(), batch_size=4)):
        assert (unstated.max_steps, to_json(unstated)["max_steps"]) == (1000, None)
        assert steps(unstated) == [100, 200, 1000]
        assert steps(unstated, None) == steps(unstated, load_bundle(FROM_SCRATCH)) == [1000] * 3
    assert steps(TrainerConfig(max_steps=400)) == [400] * 3
    assert steps(replace(TrainerConfig(), max_steps=1000)) == [1000] * 3
    assert steps(TrainerConfig(steps_per_outline=None)) == [1000] * 3


def test_only_a_pretrained_parent_lowers_the_rate():
    trainer = TrainerConfig(learning_rate=0.01, fine_tune_factor=0.1)
    parents = (load_bundle("world"), load_bundle(FROM_SCRATCH), None)
    rates = [fine_tuning_schedule(trainer, parent, 40).learning_rate for parent in parents]
    assert rates == pytest.approx([0.001, 0.01, 0.01])


@pytest.mark.parametrize(("keys", "steps"), [({"max_steps": 104}, 104), ({"max_steps": None}, 100)])
def test_the_bundle_records_the_steps_that_ran(site, tmp_path, keys, steps):
    model, trainer = {"route": "unet", "postprocess": FIXED}, {**BRIEF, "steps_per_outline": 1, **keys}
    trained = load_bundle(ebia_dl.train(site, out=tmp_path, model=model, trainer=trainer)).model
    counter = next(name for name in trained.weights if name.endswith("num_batches_tracked"))
    assert trained.weights[counter] - load_bundle("world").model.weights[counter] == steps
    assert trained.details["steps"] == trained.details["trainer"]["max_steps"] == steps


def test_a_few_outlines_keep_the_pretrained_post_processing_but_for_what_is_stated(site, tmp_path):
    few = gpd.read_file(site.reference.path).geometry[:3]
    drawn = write_polygons(tmp_path / "few.gpkg", few, few.crs)
    ground = write_polygons(tmp_path / "ground.gpkg", few.buffer(100), few.crs)
    folder = ebia_dl.train(
        replace(site, reference=drawn, reference_area=ground, land_cover=None),
        out=tmp_path / "model",
        model={"route": "unet", "postprocess": {"closing_m": 45}},
        trainer=BRIEF,
    )
    tuned, world = load_bundle(folder), load_bundle("world")
    assert tuned.thresholds == replace(world.thresholds, closing_m=45)
    counter = next(name for name in world.model.weights if name.endswith("num_batches_tracked"))
    assert tuned.model.weights[counter] - world.model.weights[counter] == 2  # it went on from world


def test_no_village_is_cut_by_a_fold_and_each_keeps_its_margin(runtime):
    grid = replace(GRID, height=160, width=160)
    west, _, _, north = grid.bounds()
    corners = [(1000, 1100), (2300, 500), (3500, 3520), (500, 2390), (1750, 1750)]
    villages = boxes(*[(west + x, north - y - 300, west + x + 330, north - y) for x, y in corners])
    blocks = fold_areas(grid, block_windows(grid, grid.box()))
    assert sum(not shapely.contains(blocks, each).any() for each in villages) == 4

    folds = Folds.around(villages, grid.box(), grid)
    areas = folds.areas(runtime.with_tile_size(37))
    assert sum(shapely.area(areas)) == shapely.union_all(areas).area == grid.box().area
    for village, fold in zip(villages, folds.of_settlement, strict=True):
        assert areas[fold].contains(
            village.buffer(MARGIN_M - 2.2 * grid.resolution)
        )  # pixels go by their centres
    far = grid.box() - shapely.union_all(villages).buffer(MARGIN_M + grid.resolution)
    assert all((ours ^ block).intersection(far).area == 0 for ours, block in zip(areas, blocks, strict=True))


def test_close_neighbours_of_two_folds_both_stay_whole(runtime):
    grid = replace(GRID, height=160, width=160)
    west, _, _, north = grid.bounds()
    villages = boxes(
        *[(west + a, north - 700, west + b, north - 400) for a, b in ((810, 1290), (1350, 1800))]
    )
    areas = Folds.around(villages, grid.box(), grid).areas(runtime)
    assert areas[0].contains(villages[0])
    assert areas[1].contains(villages[1])


def test_each_pixel_is_scored_for_tuning_by_a_network_that_did_not_learn_it(site, runtime):
    example = LabelledSite.read(site, runtime)
    grid = example.grid

    def ground_learnt(rests):
        return [in_memory(grid.pixels_inside(rests[0].labels.labelled_area, grid.window) + 1.0, grid)]

    (score,), _ = held_out_scores([example], ground_learnt, runtime)
    assert (score.read(grid.window) == 1).all()
    one = replace(example, labels=replace(example.labels, settlements=example.labels.settlements[:1]))
    assert held_out_scores([one], ground_learnt, runtime) == (None, [])


def test_the_thresholds_of_a_unet_come_from_two_trainings_on_halves(site, tmp_path, monkeypatch):
    make, ground = route.make_training_data, []
    monkeypatch.setattr(
        route, "make_training_data", lambda *given: ground.append(given[1].labelled_area) or make(*given)
    )
    model = {**SMALL_MODELS["unet"], "postprocess": {**FIXED, "threshold": None}}
    ebia_dl.train(site, out=tmp_path, model=model, trainer=BRIEF)
    whole, first, second = ground
    assert (first & second).area == 0
    assert first.area + second.area == pytest.approx(whole.area)


def test_a_score_leaves_out_the_ground_that_the_model_learnt_from(site, runtime, tmp_path, caplog):
    grid = fetch_imagery(site, runtime).grid
    west, south, east, north = grid.bounds()
    halves = boxes((west, south, (west + east) / 2, north), ((west + east) / 2 + 60, south, east, north))
    seen, unseen = (write_polygons(tmp_path / f"{n}.gpkg", [half], grid.crs) for n, half in enumerate(halves))
    bundle = ebia_dl.train(
        replace(site, reference_area=seen), out=tmp_path, model=SMALL_MODELS["built_buffer"]
    )
    ebia_dl.predict(site, bundle, tmp_path / "map", formats=["shapefile"])
    villages = gpd.read_file(site.reference.path)
    in_degrees = write_polygons(tmp_path / "degrees.gpkg", villages.to_crs(4326).geometry, 4326)

    mapped = tmp_path / "map/settlements.gpkg"
    stated = ebia_dl.evaluate(mapped, in_degrees, reference_area=unseen)
    assert stated["training_ground"] is None and "has learnt from" not in caplog.text
    for file in (mapped, mapped.with_suffix(".shp")):
        found = ebia_dl.evaluate(file, in_degrees)
        assert found["strict"]["tp"] == pytest.approx(stated["strict"]["tp"], abs=1)
        whole, unseen_only = found["with_training_ground"]["strict"], found["strict"]
        assert whole["tp"] > unseen_only["tp"] and whole["fn"] > unseen_only["fn"]
        assert found["training_ground"]["sites"] == [site.name]
    assert "Ground that the model has learnt from" in caplog.text

    nothing_left = ebia_dl.evaluate(mapped, in_degrees, tmp_path / "scores", reference_area=seen)
    assert nothing_left["strict"] is nothing_left["paper"] is None
    assert not (tmp_path / "scores/tables").exists()


@pytest.mark.slow
def test_ground_that_world_learnt_from_is_not_scored(shared, tmp_path, caplog):
    keys = {"site": shared / "scenes/angola_18", "out": tmp_path, "trainer": BRIEF}
    model = {"route": "unet", "postprocess": FIXED}
    with pytest.raises(InputError, match=r"has learnt from this ground \(angola_18\).*pretrained=false"):
        ebia_dl.compare(**keys, models={"unet": model})
    assert len(ebia_dl.map_region(**keys, model=model))
    assert "The map is not scored" in caplog.text
    assert not (tmp_path / "metrics.json").exists()


@pytest.mark.parametrize(
    ("outlines", "steps", "kept"), [(5, 4, 0.5), (25, 4, 0.5), (50, 4, 0.4), (200, 4, 0.25), (25, 1001, 0)]
)
def test_a_short_fine_tuning_is_drawn_back_towards_the_pretrained_weights(
    site, runtime, monkeypatch, outlines, steps, kept
):
    parent, example = load_bundle("world"), LabelledSite.read(site, runtime)
    settlements = np.resize(example.labels.settlements, outlines)
    example = replace(example, labels=replace(example.labels, settlements=settlements))
    zeros = {name: np.zeros_like(each) for name, each in parent.model.weights.items()}
    monkeypatch.setattr("ebia_dl.routes.unet.training.resumable.train", lambda *_: (zeros, [{"step": steps}]))
    options = TrainingOptions(TrainerConfig(max_steps=steps))
    model = route.fit(UNetConfig(postprocess=FIXED), [example], options, runtime).model
    for name, before in parent.model.weights.items():
        np.testing.assert_allclose(model.weights[name], kept * before * (before.ndim > 0), atol=1e-7)
