"""A task that was trained with a plain Trainer, as a bundle."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from builders import FIXED, read
from components import Tiny
from lightning.pytorch import Trainer
from torchgeo.datasets import RasterDataset

import ebia_dl
from ebia_dl import InputError, SettlementTask, SiteDataModule, SiteDataset
from ebia_dl.routes.unet.data.datasets import read_batch
from ebia_dl.simulate.files import write_raster

SMALL = {"widths": [8, 12], "flips": False, "postprocess": FIXED}


def fit(task, data, steps):
    torch.manual_seed(0)
    quiet = {"enable_progress_bar": False, "enable_checkpointing": False, "enable_model_summary": False}
    Trainer(accelerator="cpu", max_steps=steps, logger=False, limit_val_batches=0, **quiet).fit(task, data)
    return task.eval()


@pytest.fixture(scope="module")
def hints(site, tmp_path_factory):
    """A raster of two bands on coarser pixels. The first gives the villages away."""
    dataset, path = SiteDataset(site), tmp_path_factory.mktemp("hints") / "hints.tif"
    grid = replace(dataset.grid, resolution=45, height=100, width=100)
    villages = grid.rasterize(dataset.training_data.labels.settlements, grid.window) > 0
    write_raster(path, np.array([100 + 50 * villages, np.indices(villages.shape)[0]], np.float32), grid)
    return path


def assert_maps_what_the_task_gives(task, dataset, folder):
    with torch.no_grad():
        window = dataset.grid.around(dataset.grid.aligned(32).bounds()).grow(32)  # as a command's strides lie
        batch = read_batch([dataset], [dataset.query(window)])
        expected = task(batch)[0, 0, *dataset.grid.window.within(window)].sigmoid().numpy()
    found = read(folder / "probability.tif")[0]
    assert expected.std() > 0.05
    assert np.nanmax(abs(found - expected)) < 0.05  # a command may compute in half precision


@pytest.mark.parametrize("model", ["unet", "unet_temporal"])
def test_a_bundle_with_extra_bands_maps_what_its_task_gives(site, hints, tmp_path, model):
    data = SiteDataModule(SiteDataset(site, model) & RasterDataset(hints), 4, 16)
    task = SettlementTask(len(data.bands), {**SMALL, "temporal": model == "unet_temporal"})
    bundle = fit(task, data, 40).save_bundle(tmp_path / "model", data)
    ebia_dl.predict(site, bundle, tmp_path / "map", extra_bands=[hints], report=False)
    assert_maps_what_the_task_gives(task, data.sites[0], tmp_path / "map")
    assert (tmp_path / "map/landcover.tif").exists()

    for wrong, message in {
        (): "takes 2",
        (hints, hints): "these files have 4",
        ("no.tif",): "no.tif",
    }.items():
        with pytest.raises(InputError, match=message):
            ebia_dl.predict(site, bundle, tmp_path / "wrong", extra_bands=wrong)


def test_extra_bands_are_refused_where_they_would_be_ignored_or_lie_elsewhere(site, hints, trained, tmp_path):
    for checkpoint in ("world", trained("rf")):
        with pytest.raises(InputError, match="extra_bands"):
            ebia_dl.predict(site, checkpoint, tmp_path, extra_bands=[hints])
    data = SiteDataModule(SiteDataset(site) & RasterDataset(hints))
    bundle = SettlementTask(35, SMALL).save_bundle(tmp_path / "model", data)
    write_raster(tmp_path / "far.tif", read(hints), replace(data.sites[0].grid, west=300_000))
    with pytest.raises(InputError, match="covers 0% of the site"):
        ebia_dl.predict(site, bundle, tmp_path / "map", extra_bands=[tmp_path / "far.tif"])


def test_sites_that_were_standardised_apart_are_mapped_so(site, tmp_path):
    data = SiteDataModule([replace(site, year=2005, name="earlier"), site], 4, 16)
    task = fit(SettlementTask(33, SMALL), data, 40)
    ebia_dl.predict(site, task.save_bundle(tmp_path / "model", data), tmp_path / "map", report=False)
    assert_maps_what_the_task_gives(task, data.sites[1], tmp_path / "map")


def test_a_module_of_your_own_must_be_named_so_that_it_can_be_built_again(site, tmp_path):
    data = SiteDataModule(site, 4, 16)
    task = fit(SettlementTask(33, SMALL, network=Tiny(33, 9)), data, 40)
    with pytest.raises(InputError, match="Name its class"):
        task.save_bundle(tmp_path / "model", data)
    assert not (tmp_path / "model").exists()
    bundle = task.save_bundle(tmp_path / "model", data, network={"_target_": "components.Tiny"})
    ebia_dl.predict(site, bundle, tmp_path / "map", trust_code=True, report=False)
    assert_maps_what_the_task_gives(task, data.sites[0], tmp_path / "map")


def test_thresholds_come_from_the_validation_ground_and_credits_from_the_parent(site, tmp_path, monkeypatch):
    from ebia_dl.routes.unet.training import bundling

    seen, tune = [], bundling.tune_postprocessing
    monkeypatch.setattr(
        bundling, "tune_postprocessing", lambda *given, **keys: seen.extend(given[1]) or tune(*given, **keys)
    )
    data = SiteDataModule(site, checkpoint="world")
    bundle = SettlementTask.from_bundle("world").save_bundle(tmp_path, data)
    ((_, labels),) = seen
    assert labels.labelled_area.equals(data.val_dataset.training_data.labels.labelled_area)
    assert labels.labelled_area.intersection(data.test_dataset.index.union_all()).area == 0
    own, *earlier = json.loads((bundle / "model.json").read_text())["sites"]
    assert own["simulated"] and own["ground"]
    assert any("OpenStreetMap" in credit for each in earlier for credit in each["credits"])
