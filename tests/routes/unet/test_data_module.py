import os
import pickle
import warnings
from dataclasses import replace

import kornia.augmentation as K
import numpy as np
import pytest
import shapely
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch.utils.data import DataLoader
from torchgeo import samplers, trainers
from torchgeo.datasets import RasterDataset, stack_samples

from ebia_dl import InputError, SettlementSampler, SettlementTask, SiteDataModule, SiteDataset
from ebia_dl.geo.grid import Grid, Window
from ebia_dl.routes.unet.data import datamodules as data_modules
from ebia_dl.routes.unet.data.chip_store import cut_chips, write_store
from ebia_dl.routes.unet.data.datasets import read_batch
from ebia_dl.routes.unet.data.loader import ChipNumbers
from ebia_dl.routes.unet.data.splits import hold_out_blocks
from ebia_dl.routes.unet.data.transforms import ChipAugmentation, turn_chips
from ebia_dl.simulate.files import write_raster

QUIET = {"accelerator": "cpu", "enable_progress_bar": False, "enable_model_summary": False}


@pytest.fixture(scope="module")
def dataset(site):
    return SiteDataset(site)


@pytest.fixture(scope="module")
def series(site):
    return SiteDataset(site, "unet_temporal")


def pixels(dataset, key):
    return dataset[:, :][key]


def test_a_place_gives_the_pixels_that_lie_there(dataset):
    village = max(dataset.training_data.labels.settlements, key=lambda polygon: polygon.area)
    x, y = shapely.maximum_inscribed_circle(village).coords[0]
    sample = dataset[x - 45 : x + 45, y - 15 : y + 15]
    assert sample["image"].shape == (33, 1, 3)
    assert (sample["mask_settlement"] == 1).all()

    west, south, _, north = dataset.grid.bounds()
    corner = dataset[
        west - 60 + 10 : west + 90 + 10, north - 120 : north
    ]  # snaps, and reaches beyond the site
    assert torch.equal(corner["image"][..., 2:], pixels(dataset, "image")[:, :4, :3])
    assert not corner["image"][..., :2].any()
    assert (corner["mask"][:, :2] == 255).all()
    with pytest.raises(IndexError):
        dataset[west - 900 : west - 300, south:north]


def test_it_works_with_a_data_loader_under_torchgeos_sampler_and_under_ours(dataset):
    gridded = getattr(samplers, "GriddedPatchSampler", None) or samplers.GridGeoSampler
    for sampler in (gridded(dataset, size=50, stride=50), SettlementSampler(dataset, 50, 9)):
        (batch,) = DataLoader(dataset, 9, sampler=sampler, collate_fn=stack_samples)
        assert (batch["image"].shape, batch["mask"].dtype) == ((9, 33, 50, 50), torch.long)
        assert torch.equal(batch["image"], read_batch([dataset], list(sampler))["image"])


def test_another_raster_lines_up_and_is_standardised(dataset, series, tmp_path):
    grid = dataset.grid
    western = Grid(grid.crs, grid.west, grid.north, 30, 150, 100)
    heights = 500 + np.indices((1, 150, 100), np.float32)[1]
    write_raster(tmp_path / "dem.tif", heights, western)
    dem = RasterDataset(tmp_path / "dem.tif")
    x, y, _ = dataset.query(Window(20, 30, 4, 4))
    assert (dataset & dem)[x, y]["image"][-1, :, 0].tolist() == [520, 521, 522, 523]

    (joined,) = SiteDataModule(dataset & dem).sites
    valid, band = pixels(dataset, "mask_valid")[:, :100], joined[dataset.query(grid.window)]["image"][-1]
    expected = (torch.tensor(heights[0]) - 574.5) / 51
    torch.testing.assert_close(band[:, :100][valid], expected[valid], atol=0.02, rtol=0)
    assert not joined[dataset.query(grid.window)]["mask_weight"][:, 100:].any()
    assert next(iter(SiteDataModule(series & dem, 2).train_dataloader()))["image"].shape == (
        2,
        12,
        11,
        32,
        32,
    )
    with pytest.raises(InputError, match="first in an intersection"):
        RasterDataset(tmp_path / "dem.tif", res=90) & dataset


def test_the_splits_share_no_label_and_each_is_scored_once(dataset):
    data = SiteDataModule(dataset, seed=5)
    data.setup("fit")
    whole = dataset.query(dataset.grid.window)
    parts = [each[whole] for each in (data.train_dataset, data.val_dataset, data.test_dataset)]
    for key in ("mask_weight", "mask_cover"):
        assert torch.equal(sum(part[key] for part in parts), dataset[whole][key])
    assert all(part["mask_settlement"].any() for part in parts)
    assert (parts[1]["mask_weight"] > 0).float().mean() == pytest.approx(0.2, abs=0.03)
    scored = sum((batch["mask_weight"] > 0).sum() for batch in data.val_dataloader())
    assert scored == (parts[1]["mask_weight"] > 0).sum()


def test_ground_that_is_scored_is_never_validated_on(dataset):
    scored = dataset.grid.box(Window(0, 0, 150, 70))
    data = SiteDataModule(dataset.within(dataset.grid.box().difference(scored)))
    data.setup("fit")
    sample = data.val_dataset[dataset.query(dataset.grid.window)]
    assert sample["mask_weight"][:, 70:].any()
    assert not any(sample[key][..., :70].any() for key in ("mask_weight", "mask_settlement", "mask_cover"))


def test_a_lone_settlement_is_left_for_training(dataset):
    labels = replace(dataset.training_data.labels, settlements=dataset.training_data.labels.settlements[:1])
    assert hold_out_blocks(dataset.grid, labels, [0.2]) == [[]]


def test_a_site_with_no_reference_gives_land_cover(site):
    batch = next(iter(SiteDataModule(replace(site, reference=None)).train_dataloader()))
    assert (batch["mask"] != 255).any()
    assert not batch["mask_weight"].any()


def test_processes_share_out_an_epoch_and_resume_inside_one():
    numbers = [ChipNumbers(8, start=12, stop=20, rank=rank, world_size=2) for rank in (0, 1)]
    assert [list(each) for each in numbers] == [[12, 14], [13, 15]]
    numbers[1].set_epoch(1)
    assert list(numbers[1]) == [17, 19]


@pytest.mark.parametrize("temporal", [False, True])
def test_sites_that_fit_the_device_are_cut_there_into_the_same_chips(dataset, series, monkeypatch, temporal):
    first = series if temporal else dataset
    sites = [first, first.within(first.grid.box(Window(0, 0, 60, 60)))]

    def batch_with(free):
        monkeypatch.setattr(data_modules, "free_memory", lambda _: free)
        data = SiteDataModule(sites, patch_size=64, val_share=0, test_share=0)
        return next(iter(data.train_dataloader())), data._resident

    (mapped, none), (gathered, resident) = batch_with(1 << 20), batch_with(1 << 40)
    assert none is None
    assert all(each.training_data.image.resident for each in resident)
    torch.testing.assert_close(gathered, mapped, atol=0, rtol=0)
    on_meta = first.to(torch.device("meta"))[first.query(Window(-3, 0, 8, 8))]
    assert {on_meta[key].device.type for key in on_meta if key.startswith(("image", "mask"))} == {"meta"}
    assert len(pickle.dumps(resident[0].training_data.image)) < 10_000


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="open files cannot be listed")  # noqa: PTH112
def test_many_sites_hold_no_file_open(runtime):
    grid, before = Grid("EPSG:32631", 0, 0, 30, 4, 4), len(os.listdir("/dev/fd"))  # noqa: PTH208
    stores = [
        write_store("test", str(n), grid, lambda tile, n=n: {"image": np.full(tile.shape, n)}, runtime)
        for n in range(300)
    ]
    assert cut_chips(stores, [Window(1, 1, 1, 1)] * 300)["image"].flatten().tolist() == list(range(300))
    assert len(os.listdir("/dev/fd")) <= before  # noqa: PTH208


def test_eight_turns_move_image_and_masks_alike():
    image = torch.rand(8, 2, 3, 5, 5)
    batch = {
        "image": image,
        "mask_valid": image[:, :, 0] > 0.5,
        "mask": image[:, 0, 1],
        "turn": torch.arange(8),
    }
    turned = ChipAugmentation()(batch)
    assert torch.equal(turned["mask_valid"], turned["image"][:, :, 0] > 0.5)
    assert torch.equal(turned["mask"], turned["image"][:, 0, 1])
    assert torch.equal(turned["image"][5], image[5].flip(-2).transpose(-1, -2))
    assert len({tuple(each.flatten().tolist()) for each in turn_chips(image[[0] * 8], batch["turn"])}) == 8


def test_a_users_kornia_pipeline_and_transforms_reach_every_mask(dataset):
    doubled = dataset.within(dataset.grid.box())
    doubled.transforms = lambda sample: {**sample, "image": 2 * sample["image"]}
    plain, batch = (next(iter(SiteDataModule(each, 2).train_dataloader())) for each in (dataset, doubled))
    flipped = K.AugmentationSequential(K.RandomHorizontalFlip(p=1), data_keys=None, keepdim=True)(batch)
    assert torch.equal(flipped["image"], 2 * plain["image"].flip(-1))
    assert all(torch.equal(flipped[key], plain[key].flip(-1)) for key in plain if key.startswith("mask"))


def test_torchgeos_own_task_learns_land_cover(dataset, tmp_path):
    torch.manual_seed(0)
    data = SiteDataModule(dataset, length=320, val_share=0.05)
    with warnings.catch_warnings(action="ignore"):  # the newer torchgeo has renamed it
        task = trainers.SemanticSegmentationTask(
            "fcn", in_channels=33, num_classes=8, num_filters=8, ignore_index=255, lr=0.02
        )
    trainer = Trainer(max_epochs=1, logger=TensorBoardLogger(tmp_path), num_sanity_val_steps=0, **QUIET)
    trainer.fit(task, data)
    assert trainer.callback_metrics["val_loss"] < 0.7 * np.log(8)


def test_our_task_trains_on_dates_under_a_plain_trainer_and_loads_again(series, tmp_path):
    data, task = (
        SiteDataModule(series, 2, length=4, val_share=0.01),
        SettlementTask(10, {"temporal": True, "widths": [4, 4]}),
    )
    trainer = Trainer(max_epochs=2, default_root_dir=tmp_path, **QUIET)
    trainer.fit(task, data)
    assert data.train_sampler.numbers.epoch == 1
    assert {"train_loss", "val_loss", "val_f1", "val_iou"} <= trainer.callback_metrics.keys()
    again = SettlementTask.load_from_checkpoint(
        trainer.checkpoint_callback.best_model_path, weights_only=True
    )
    torch.testing.assert_close(again.state_dict(), task.state_dict())
    tiles = trainer.predict(task, data)
    assert len(tiles) == 4
    assert tiles[0]["bounds"][0, 0] == series.grid.west - 16 * 30
    assert tiles[0]["land_cover"].shape == (1, 8, *tiles[0]["probability"].shape[1:])
