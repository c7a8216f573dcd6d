"""The U-Net's inference and training."""

import io
import uuid
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.bench import Bench, race
from ebia_dl.config import TrainerConfig, UNetConfig
from ebia_dl.config.models import trainer_config
from ebia_dl.entities.outlines import outline
from ebia_dl.evaluation.matching import match
from ebia_dl.evaluation.metrics import scores
from ebia_dl.geo.layer import in_memory
from ebia_dl.routes.bundle import load_bundle
from ebia_dl.routes.protocol import Training
from ebia_dl.routes.unet import datasets
from ebia_dl.routes.unet.data import SiteChips, SiteDataModule
from ebia_dl.routes.unet.images import image_of
from ebia_dl.routes.unet.inference import PATCH, Predictor, load_network
from ebia_dl.routes.unet.network import SettlementNet
from ebia_dl.routes.unet.targets import make_lesson
from ebia_dl.routes.unet.training import train
from ebia_dl.support.arrays import Array


class Plain(nn.Module):
    """The same prediction as `Predictor` makes, written the usual way."""

    def __init__(self, network: SettlementNet, halo: int) -> None:
        super().__init__()
        self.network, self.halo = network, halo

    def forward(self, image: Tensor) -> Tensor:
        straight = self.network.segment(self.network.stem(image))
        turned = self.network.segment(self.network.stem(image.flip(2, 3))).flip(2, 3)
        probability = (straight[:, :1].sigmoid() + turned[:, :1].sigmoid()) / 2
        both = torch.cat([probability, straight[:, 1:].argmax(1, keepdim=True).float()], 1)
        return both[..., self.halo : -self.halo, self.halo : -self.halo]


def inference(bench: Bench) -> None:
    """The demo's site as four patches, already in memory."""
    bundle, inputs, device = load_bundle(bench.bundle("unet")), bench.example.inputs, bench.runtime.device
    model, grid = bundle.model, inputs.grid
    assert isinstance(model.config, UNetConfig)
    image = image_of(model.config, model.bands, model.normalisation, inputs)
    predictor = Predictor(model, model.config, image, device)
    windows = [window._replace(height=PATCH, width=PATCH) for window in grid.tiles(PATCH)]
    patches = [np.nan_to_num(image.raster.read(window.grow(predictor.halo)))[None] for window in windows]
    plain = Plain(load_network(model), predictor.halo).eval()

    def over_patches(run: Callable[[Array], Array]) -> Callable[[], Array]:
        return lambda: np.block([[run(patch)[0, 0] for patch in pair] for pair in (patches[:2], patches[2:])])

    def in_torch(run: Callable[[Tensor], Tensor]) -> Callable[[], Array]:
        return torch.inference_mode()(
            over_patches(lambda patch: run(torch.from_numpy(patch).to(device)).cpu().numpy())
        )

    def f1(_: Array, probability: Array) -> str:
        found = outline(
            in_memory(probability[: grid.height, : grid.width], grid), bundle.thresholds, bench.runtime
        )
        matching = match(found.polygons, bench.example.labels.settlements, 1)
        return f"strict F1 {scores(matching, 'strict')['f1_50']:.3f}"

    contenders = {
        f"ebia-dl, {predictor.dtype}": in_torch(predictor.forward),
        "eager float32": in_torch(plain),
    }
    with suppress(ImportError):
        import onnxruntime

        torch.onnx.export(
            plain, (torch.from_numpy(patches[0]),), graph := io.BytesIO(), input_names=["image"], dynamo=False
        )
        options = onnxruntime.SessionOptions()
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")  # or it slows the others
        session = onnxruntime.InferenceSession(graph.getvalue(), options)
        contenders["ONNX Runtime"] = over_patches(lambda patch: session.run(None, {"image": patch})[0])
    plain.to(device)
    race(contenders, f1, 8)


def batches(bench: Bench) -> None:
    """Batches of `trainer=gpu`, on one thread: cut from the mapped site, and cut on the device."""
    settings, device = trainer_config("gpu"), torch.device(bench.runtime.device)

    def cut(loader: Iterable[dict[str, Tensor]]) -> None:
        deque(loader, maxlen=0)
        if device.type != "cpu":
            torch.accelerator.synchronize(device)

    def plan(loader: Iterable[dict[str, Tensor]]) -> None:
        """What is left for the CPU where a site is on the device, but for launching the kernels."""
        with mock.patch.object(datasets, "cut_chips", lambda *_, **__: {"mask": torch.zeros(1)}):
            deque(loader, maxlen=0)

    for model in ("unet", "unet_temporal"):
        data = SiteDataModule(
            bench.example.inputs.site, settings.batch_size, settings.chip_size, 10 * settings.batch_size,
            val_share=0, test_share=0, model=model,
        )  # fmt: skip
        contenders = {f"10 × {model}, mapped": partial(cut, data.train_dataloader())}
        if device.type != "cpu":
            data.train_dataset = data.train_dataset.to(device)
            contenders[f"10 × {model}, on {device}"] = partial(cut, data.train_dataloader())
        contenders[f"10 × {model}, no copying"] = partial(plan, data.train_dataloader())
        race(contenders, rounds=8)


def training(bench: Bench) -> None:
    """200 steps under Lightning, with chips cut and augmented as usual, and with one batch over and over."""
    model, settings = load_bundle(bench.bundle("unet")).model, TrainerConfig(max_steps=200)
    config = model.config
    assert isinstance(config, UNetConfig)
    image = image_of(config, model.bands, model.normalisation, bench.example.inputs)
    chips = SiteChips([make_lesson(config, bench.example, image, bench.runtime)], model.bands, config)
    data = SiteDataModule(chips.datasets, settings.batch_size, settings.chip_size, val_share=0, test_share=0)
    batches = [next(iter(data.train_dataloader()))] * settings.max_steps

    def from_disk() -> None:
        runtime = replace(bench.runtime, scratch=bench.runtime.scratch / uuid.uuid4().hex)
        train(config, model.bands, chips, Training(settings), runtime)

    def from_memory() -> None:
        loader = torch.utils.data.DataLoader(batches, None)
        with mock.patch.multiple(
            SiteDataModule,
            train_dataloader=lambda _: loader,
            on_after_batch_transfer=lambda _, batch, __: batch,
        ):
            from_disk()

    race({"one batch in memory": from_memory, "ebia-dl": from_disk}, rounds=2)
