"""The U-Net's inference, beside eager torch, ONNX Runtime and OpenVINO."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.bench import Bench, largest_difference, race
from ebia_dl.common.arrays import Array
from ebia_dl.config.models import unet_config
from ebia_dl.geo.grid import Window, trim_halo
from ebia_dl.routes.bundle import WORLD, load_bundle
from ebia_dl.routes.unet.data.images import robust_image
from ebia_dl.routes.unet.inference.predictor import TILE, Predictor
from ebia_dl.routes.unet.models.loading import load_network
from ebia_dl.routes.unet.models.network import SettlementNet

Contenders = dict[str, Callable[[], Array]]


class Plain(nn.Module):
    """The same prediction as `Predictor` makes, written the usual way."""

    def __init__(self, network: SettlementNet, halo: int) -> None:
        super().__init__()
        self.network, self.halo = network, halo

    def forward(self, image: Tensor) -> tuple[Tensor, Tensor]:
        logits = trim_halo(self.network.segment(image), self.halo)
        return logits[:, :1].sigmoid(), logits[:, 1:].argmax(1)


def inference(bench: Bench) -> None:
    """The shipped model on one view of a tile of the demo's site, already in memory."""
    model, device = load_bundle(WORLD).model, bench.runtime.device
    image = robust_image(bench.example.inputs, model.bands)
    config = replace(unet_config(model.config), flips=False)  # as the others have it
    predictor = Predictor(model, config, image, device)
    patch = np.nan_to_num(image.raster.read(Window(0, 0, TILE, TILE).grow(predictor.halo)))[None]
    plain = Plain(load_network(model), predictor.halo).eval()

    others: Contenders = {}
    with suppress(ImportError):
        path = bench.folder / "world.onnx"
        torch.onnx.export(plain, (torch.from_numpy(patch),), path, input_names=["image"], dynamo=False)
        others = _engines("float32", path, patch) | _engines("int8", _quantised(path, patch), patch)

    @torch.inference_mode()
    def in_torch(run: Callable[[Tensor], Tensor]) -> Array:
        return run(torch.from_numpy(patch).to(device))[:, :1].cpu().numpy()

    plain.to(device)
    contenders: Contenders = {
        f"ebia-dl, {predictor.dtype}": partial(in_torch, predictor.forward),
        "eager float32": partial(in_torch, lambda values: plain(values)[0]),
    }
    race(contenders | others, largest_difference, 5)


def _engines(name: str, graph: Path, patch: Array) -> Contenders:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")  # or it slows the others
    session = onnxruntime.InferenceSession(graph, options)
    contenders: Contenders = {f"ONNX Runtime, {name}": lambda: session.run(None, {"image": patch})[0]}
    with suppress(ImportError):
        import openvino

        compiled = openvino.Core().compile_model(graph, "CPU")
        contenders[f"OpenVINO, {name}"] = lambda: compiled(patch)[0]
    return contenders


def _quantised(graph: Path, patch: Array) -> Path:
    from onnxruntime import quantization

    class OnePatch:
        get_next = partial(next, iter([{"image": patch}]), None)

    path = graph.with_name("int8.onnx")
    quantization.quantize_static(
        graph,
        path,
        OnePatch(),
        per_channel=True,
        reduce_range=True,
        activation_type=quantization.QuantType.QUInt8,
    )
    return path
