import shutil
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from builders import SMALL_MODELS, SMALL_TRAINER, write_polygons

import ebia_dl
from ebia_dl import InputError
from ebia_dl.config import PostprocessConfig
from ebia_dl.config.models import model_config, trainer_config
from ebia_dl.geo.polygons import clip, drop_empty
from ebia_dl.labels.folds import Folds, block_windows
from ebia_dl.routes.bundle import load_bundle
from ebia_dl.routes.out_of_fold import out_of_fold
from ebia_dl.routes.protocol import LabelledSite, TrainingOptions
from ebia_dl.simulate.files import write_raster


def with_other_labels(site, example, fold, folder):
    """The site with false settlements and false land cover in one fold."""
    grid = example.grid
    false = [
        grid.box(w.grow(-8)) & fold
        for _, w in block_windows(grid, grid.box())
        if fold.contains(grid.box(w.grow(-16)))
    ]
    kept = drop_empty(clip(example.labels.settlements, grid.box() - fold))
    with rasterio.open(shutil.copy(site.land_cover.path, folder), "r+") as file:
        codes = file.read(1)
        file.write(np.where(grid.finer(3).pixels_inside(fold, grid.window.finer(3)), 7 - codes, codes), 1)
    reference = write_polygons(folder / "false.gpkg", [*kept, *false], grid.crs)
    return replace(
        site, reference=reference, land_cover=replace(site.land_cover, path=folder / "landcover.tif")
    )


@pytest.mark.parametrize("name", ["unet", "rf", "threshold"])
def test_the_labels_of_a_fold_do_not_reach_its_prediction(site, runtime, tmp_path, name):
    config = replace(
        model_config(SMALL_MODELS[name]), postprocess=PostprocessConfig(closing_m=0, smoothing_m=20)
    )
    training = TrainingOptions(trainer_config({**SMALL_TRAINER, "max_steps": 20}))
    example = LabelledSite.read(site, runtime)
    grid = example.grid
    folds = Folds.around(example.labels.settlements, grid.box(), grid)
    fold = folds.areas(runtime)[1]
    inside, falsified = (
        grid.pixels_inside(fold, grid.window),
        LabelledSite.read(with_other_labels(site, example, fold, tmp_path), runtime),
    )

    true, false = (
        out_of_fold(name, config, each, training, replace(runtime, scratch=tmp_path / str(n)), folds)
        for n, each in enumerate((example, falsified))
    )
    scores = [each.prediction.score.read(grid.window) for each in (true, false)]
    np.testing.assert_equal(scores[0][inside], scores[1][inside])
    assert true.bundles[1].thresholds == false.bundles[1].thresholds
    assert ((true.table.union_all() ^ false.table.union_all()) & fold).area < 1e-3
    assert (scores[0][~inside] != scores[1][~inside]).any()  # the other folds did learn from them


def test_folds_of_which_only_one_kept_its_start_give_a_map_with_no_land_cover(site, runtime, monkeypatch):
    world = load_bundle("world")
    learnt = replace(world, model=replace(world.model, details={"maps_cover": False}))
    bundles = iter([learnt, world, learnt, learnt])
    monkeypatch.setattr("ebia_dl.routes.out_of_fold.train_model", lambda *_: next(bundles))
    example = LabelledSite.read(replace(site, land_cover=None), runtime)
    mapped = out_of_fold(
        "unet", world.model.config, example, TrainingOptions(trainer_config("quick")), runtime
    )
    assert len(mapped.table) > 0 and mapped.prediction.cover is None


def test_compare_needs_a_reference(site, tmp_path):
    with pytest.raises(InputError, match="no 'reference'"):
        ebia_dl.compare(replace(site, reference=None), tmp_path)


@pytest.mark.parametrize("suffix", ["gpkg", "csv", "kml"])
def test_a_forest_learns_from_a_labelled_sample_of_objects(site, tmp_path, suffix):
    model = {**SMALL_MODELS["rf"], "objects_per_class": 150}
    objects = ebia_dl.sample(site, tmp_path, count=150, model=model)
    villages = gpd.read_file(site.reference.path).union_all()
    truth = (objects.intersection(villages).area > objects.area / 2).astype(int).to_numpy()
    sheet = tmp_path / f"objects.{suffix}"
    if suffix == "csv":
        pd.read_csv(sheet).assign(label=truth).to_csv(sheet, sep=";", decimal=",", index=False)
    elif suffix == "kml":  # as Google Earth saves a placemark's description
        first, *parts = sheet.read_text().split("</Placemark>")[::-1]
        typed = [
            f"{part}<description>{label}</description></Placemark>"
            for part, label in zip(parts[::-1], truth, strict=True)
        ]
        sheet.write_text("".join(typed) + first)
    else:
        gpd.read_file(sheet).assign(label=truth).to_file(sheet, layer="objects")

    folder = ebia_dl.train(
        replace(site, reference=None, samples=sheet),
        out=tmp_path / "model",
        model=model | {"leave_one_out": suffix == "csv", "trees": 12},
    )
    details = load_bundle(folder).model.details
    assert details["objects"] == {"settlement": truth.sum(), "other": 150 - truth.sum()}
    assert details["leave_one_out_accuracy" if suffix == "csv" else "out_of_bag_accuracy"] > 0.6
    with pytest.raises(InputError, match=rf"objects.{suffix} has changed since ebia wrote it"):
        ebia_dl.sample(site, tmp_path, model=model)


def test_points_labelled_by_the_truth_give_back_the_true_area(site, trained, tmp_path):
    mapped = ebia_dl.predict(site, trained("rf"), tmp_path).union_all()
    drawn = ebia_dl.points(tmp_path / "settlements.gpkg", tmp_path, site=site)
    assert (drawn.centroid.within(mapped).sum(), len(drawn)) == (200, 400)
    assert shapely.area(drawn.geometry.to_numpy()) == pytest.approx(90**2)

    villages = gpd.read_file(site.reference.path).union_all()
    pd.read_csv(tmp_path / "points.csv").assign(label=drawn.centroid.within(villages)).to_excel(
        tmp_path / "done.xlsx"
    )
    result = ebia_dl.assess(tmp_path / "settlements.gpkg", tmp_path / "done.xlsx", site=site)
    assert abs(result["area_ha"]["estimate"] - villages.area / 1e4) < 3 * result["area_ha"]["standard_error"]
    assert result["points"]["ua"] == pytest.approx((mapped & villages).area / mapped.area, abs=0.1)


def test_wsf_evolution_is_scored_as_of_the_sites_year(site, runtime, tmp_path):
    grid = LabelledSite.read(site, runtime).grid
    villages = gpd.read_file(site.reference.path).geometry.to_numpy()
    first_settled = np.array([0, 2000, *[2012] * (len(villages) - 1)], np.int16)
    write_raster(tmp_path / "wsf.tif", first_settled[grid.rasterize(villages, grid.window)][None], grid)
    products = {"wsf": {"path": tmp_path / "wsf.tif", "kind": "wsf_evolution"}}
    ebia_dl.compare(replace(site, year=2010), tmp_path / "out", models=[], products=products)
    mapped = gpd.read_file(tmp_path / "out/wsf/settlements.gpkg")
    assert len(mapped) > 0
    assert mapped.intersects(villages[0]).all()
