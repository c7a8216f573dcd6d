"""The U-Net's training."""

import uuid
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from benchmarks.bench import Bench, race
from ebia_dl.config import TrainerConfig, UNetConfig
from ebia_dl.config.models import FINE_RESNET, trainer_config, unet_config
from ebia_dl.geo.grid import Grid
from ebia_dl.routes.bundle import load_bundle
from ebia_dl.routes.protocol import TrainingOptions
from ebia_dl.routes.unet.data import datasets
from ebia_dl.routes.unet.data.datamodules import SiteChips, SiteDataModule, SourceDataModule
from ebia_dl.routes.unet.data.images import network_input
from ebia_dl.routes.unet.data.targets import make_training_data
from ebia_dl.routes.unet.pretraining.chips import PretrainingChips, Renderings
from ebia_dl.routes.unet.training.resumable import train
from ebia_dl.simulate.landscape import CELL_M, SMALLEST, write_landscape
from ebia_dl.simulate.procedural import draw_landscape
from ebia_dl.workflows.pretrain import RenderingFiles


def batches(bench: Bench) -> None:
    """Batches of `trainer=gpu`, on one thread: cut from the mapped site, and cut on the device."""
    settings, device = trainer_config("gpu"), torch.device(bench.runtime.device)

    def cut(loader: Iterable[dict[str, Tensor]]) -> None:
        for _ in loader:
            pass
        if device.type != "cpu":
            torch.accelerator.synchronize(device)

    def plan(loader: Iterable[dict[str, Tensor]]) -> None:
        """What is left for the CPU where a site is on the device, but for launching the kernels."""
        with mock.patch.object(datasets, "cut_chips", lambda *_, **__: {"mask": torch.zeros(1)}):
            for _ in loader:
                pass

    for model in ("unet", "unet_temporal"):
        data = SiteDataModule(
            bench.example.site,
            settings.batch_size,
            settings.chip_size,
            10 * settings.batch_size,
            val_share=0,
            test_share=0,
            model=model,
        )
        contenders = {f"10 × {model}, mapped": partial(cut, data.train_dataloader())}
        if device.type != "cpu":
            data.train_dataset = data.train_dataset.to(device)
            contenders[f"10 × {model}, on {device}"] = partial(cut, data.train_dataloader())
        contenders[f"10 × {model}, no copying"] = partial(plan, data.train_dataloader())
        race(contenders, rounds=8)


def pretraining_batches(bench: Bench) -> None:
    """Batches of 64 rendered chips: cutting them on the CPU, and preparing them on the device."""
    landscape = bench.folder / "landscape.tif"
    cells = Grid("EPSG:32631", 600_000, 5_700_000, CELL_M, SMALLEST, SMALLEST)
    write_landscape(landscape, draw_landscape(cells, np.random.default_rng(0))[0], "Simulated")
    config = replace(unet_config("unet_pretraining"), encoder=FINE_RESNET)
    files = RenderingFiles.in_cache([landscape], config.small_weight, bench.runtime)
    source = PretrainingChips(Renderings(files, "", 8), [], 0, config)
    loader = SourceDataModule(source, 64, 48, 0, 0).train_dataloader()
    batch = {name: values.to(bench.runtime.device) for name, values in next(iter(loader)).items()}
    race({"cutting": lambda: next(iter(loader)), "preparing": lambda: source.prepare(batch)["image"].cpu()})


def training(bench: Bench) -> None:
    """200 steps under Lightning, with chips cut and augmented as usual, and with one batch over and over."""
    model, settings = load_bundle(bench.bundle("unet")).model, TrainerConfig(max_steps=200)
    config = model.config
    assert isinstance(config, UNetConfig)
    image = network_input(config, model.bands, model.normalisation, bench.example.inputs)
    period = bench.example.inputs.imagery.selection.period
    chips = SiteChips(
        [make_training_data(config, bench.example.labels, image, period, bench.runtime)], model.bands, config
    )
    data = SiteDataModule(chips.datasets, settings.batch_size, settings.chip_size, val_share=0, test_share=0)
    batches = [next(iter(data.train_dataloader()))] * settings.max_steps

    def from_disk() -> None:
        runtime = replace(bench.runtime, scratch=bench.runtime.scratch / uuid.uuid4().hex)
        train(config, model.bands, chips, TrainingOptions(settings), runtime)

    def from_memory() -> None:
        loader = torch.utils.data.DataLoader(batches, None)
        with mock.patch.multiple(
            SiteDataModule,
            train_dataloader=lambda _: loader,
            on_after_batch_transfer=lambda _, batch, __: batch,
        ):
            from_disk()

    race({"one batch in memory": from_memory, "ebia-dl": from_disk}, rounds=2)
