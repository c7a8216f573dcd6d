from dataclasses import replace

import geopandas as gpd
import numpy as np
import osmium
import pytest
import shapely
import torch
from builders import FIXED, FIXTURES, GRID, write_polygons

import ebia_dl
from ebia_dl import InputError
from ebia_dl.geo.grid import Grid
from ebia_dl.routes.bundle import load_bundle
from ebia_dl.routes.postprocessing.tuning import SCORE_THRESHOLDS
from ebia_dl.routes.unet.training.task import SettlementTask
from ebia_dl.simulate.files import write_raster
from ebia_dl.simulate.landscape import LandUse, read_landscape, write_landscape
from ebia_dl.simulate.procedural import draw_landscape
from ebia_dl.workflows import pretrain

X, Y = 604_000, 5_695_000
MAP = [
    (shapely.box(X, Y, X + 300, Y + 200), {"landuse": "residential"}),
    (shapely.box(X + 20, Y + 20, X + 40, Y + 40), {"building": "house"}),
    (shapely.box(X - 900, Y, X - 100, Y + 500), {"natural": "wood"}),
    (shapely.LineString([(X - 900, Y + 102.5), (X + 900, Y + 102.5)]), {"highway": "primary"}),
    (shapely.LineString([(X, Y - 502.5), (X + 900, Y - 502.5)]), {"railway": "rail", "tunnel": "yes"}),
]
BRIEF = {"max_steps": 4, "batch_size": 4, "chip_size": 32, "checkpoint_every": 2, "tensorboard": False}
MODEL = {"route": "unet", "normalise": "robust", "postprocess": FIXED}


def extract(path, features):
    shapes = gpd.GeoSeries([shape for shape, _ in features], crs=GRID.crs).to_crs(4326)
    lines = [[tuple(point) for point in shapely.get_coordinates(shape).tolist()] for shape in shapes]
    ids = {point: number for number, point in enumerate(dict.fromkeys(p for line in lines for p in line), 1)}
    with osmium.SimpleWriter(str(path)) as writer:
        for point, number in ids.items():
            writer.add_node(osmium.osm.mutable.Node(id=number, location=point))
        for number, (line, (_, tags)) in enumerate(zip(lines, features, strict=True), 1):
            writer.add_way(osmium.osm.mutable.Way(id=number, nodes=[ids[point] for point in line], tags=tags))
    return path


def test_an_extract_becomes_a_landscape(tmp_path):
    (path,) = ebia_dl.landscapes(extract(tmp_path / "region.osm.pbf", MAP), tmp_path / "out")
    landscape = read_landscape(path)
    grid = landscape.grid

    def use(x, y):
        return landscape.land_use[int((grid.north - Y - y) / 5), int((X + x - grid.west) / 5)]

    assert (use(30, 30), use(200, 30), use(-500, 300)) == (
        LandUse.BUILDING,
        LandUse.RESIDENTIAL,
        LandUse.FOREST,
    )
    assert (use(-500, 102), use(500, -502)) == (LandUse.ROAD, LandUse.UNMAPPED)
    assert list(shapely.area(landscape.settlements)) == pytest.approx([60_000], rel=0.01)


def test_an_extract_without_villages_is_refused(tmp_path):
    with pytest.raises(InputError, match="shows no village"):
        ebia_dl.landscapes(extract(tmp_path / "region.osm.pbf", MAP[1:]), tmp_path / "out")


@pytest.fixture(scope="module")
def landscapes(tmp_path_factory):
    folder, cells = tmp_path_factory.mktemp("landscapes"), Grid(GRID.crs, X, Y, 5, 960, 960)
    write_landscape(folder / "drawn.tif", draw_landscape(cells, np.random.default_rng(0))[0], "Simulated")
    return folder


def test_pretraining_goes_on_from_world_resumes_and_gives_a_bundle_that_maps(
    landscapes, site, tmp_path, monkeypatch
):
    step, render, steps, rendered = SettlementTask.training_step, pretrain.render_at_random, [], []

    def failing(task, batch, index):
        steps.append(index)
        if len(steps) == 4:
            raise OSError("power cut")
        return step(task, batch, index)

    def run():
        trainer = {**BRIEF, "learning_rate": 1e-4}
        keys = {"renderings": 2, "fresh_every": 8, "cache": tmp_path / "cache"}
        return ebia_dl.pretrain(landscapes, tmp_path / "model", model=MODEL, trainer=trainer, **keys)

    monkeypatch.setattr(SettlementTask, "training_step", failing)
    monkeypatch.setattr(pretrain, "render_at_random", lambda *given: rendered.append(1) or render(*given))
    with pytest.raises(OSError, match="power cut"):
        run()
    bundle, world = load_bundle(run()), load_bundle("world")
    assert (len(steps), len(rendered)) == (
        4 + 2,
        2 + 1,
    )  # of 16 chips, the second eight get a fresh rendering
    assert 0 < abs(bundle.model.weights["heads.weight"] - world.model.weights["heads.weight"]).max() < 1e-3
    ebia_dl.predict(site, tmp_path / "model", tmp_path / "map")
    scores = ebia_dl.evaluate(tmp_path / "map/settlements.gpkg", site.reference, min_area_ha=2)
    assert scores["strict"]["f1_50"] > 0.5


def test_partly_labelled_sites_are_learnt_from_and_others_choose_the_post_processing(
    landscapes, site, tmp_path, monkeypatch
):
    villages = gpd.read_file(site.reference.path).geometry
    between = villages.union_all().envelope - villages.buffer(90).union_all()
    empty = write_polygons(tmp_path / "empty.gpkg", [between], villages.crs)
    fields = replace(
        site, name="fields", reference=None, land_cover=None, no_settlement=empty, credits=["Ours"]
    )
    step, batches = SettlementTask.training_step, []
    monkeypatch.setattr(
        SettlementTask, "training_step", lambda *given: batches.append(given[1]) or step(*given)
    )
    folder = ebia_dl.pretrain(
        landscapes,
        tmp_path / "model",
        sites=[fields],
        tuning_sites=[site],
        real_share=0.999,
        renderings=2,
        model={**MODEL, "postprocess": {**FIXED, "threshold": None}},
        trainer=BRIEF,
    )
    share, weight = (torch.cat([each[key] for each in batches]) for key in ("mask_settlement", "mask_weight"))
    assert share.max() == 0
    assert 0.2 < (weight > 0).float().mean() < 0.95
    bundle = load_bundle(folder)
    own = [each for each in bundle.sites if each not in load_bundle("world").sites]
    real = [(each.name, each.tuning_only) for each in own if each.ground]
    assert real == [("fields", False), (site.name, True)]
    assert bundle.sites[3].credits == ["Ours"]
    assert bundle.thresholds.threshold in SCORE_THRESHOLDS


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (lambda site: {"sites": "valley.yaml"}, "sites: give a list"),
        (lambda site: {"sites": [replace(site, reference=None, land_cover=None)]}, "has no labels"),
        (lambda site: {"sites": [site], "tuning_sites": [site]}, "is among 'sites' too"),
        (lambda site: {"tuning_sites": [replace(site, reference=None)]}, "needs a 'reference'"),
        (lambda site: {"sites": [replace(site, resolution=60)]}, "cannot take the pixels of .* 60 m"),
        (lambda site: {"sites": [replace(site, no_settlement=site.reference)]}, "no_settlement overlaps"),
        (lambda site: {"sites": [replace(site, no_settlement=[5, 50, 6, 51])]}, "does not overlap"),
        (lambda site: {"real_share": 1.5}, "real_share"),
        (
            lambda site: {"checkpoint": FIXTURES / "format_3/unet"},
            "checkpoint: only a U-Net with normalise=robust",
        ),
    ],
)
def test_sites_that_cannot_be_learnt_from_are_refused(landscapes, site, tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        ebia_dl.pretrain(landscapes, tmp_path / "out", renderings=2, trainer=BRIEF, **keys(site))


def test_what_is_no_landscape_or_cannot_be_pretrained_is_refused(landscapes, tmp_path):
    with pytest.raises(InputError, match="only a U-Net with normalise=robust"):
        ebia_dl.pretrain(landscapes, tmp_path / "out", model="rf")
    write_raster(tmp_path / "scene.tif", np.ones(GRID.window.shape, np.uint8), GRID)
    (tmp_path / "scene.gpkg").touch()
    with pytest.raises(InputError, match=r"scene\.tif is not a landscape"):
        ebia_dl.pretrain(tmp_path / "scene.tif", tmp_path / "out", renderings=2)
