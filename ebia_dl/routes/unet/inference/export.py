"""A U-Net as an ONNX graph."""

import json
import logging
import warnings
from pathlib import Path

import torch
from torch import Tensor, nn

from ebia_dl.config.models import unet_config
from ebia_dl.config.schema import to_json
from ebia_dl.errors import InputError
from ebia_dl.labels.legends import CLASSES
from ebia_dl.routes.protocol import Bundle
from ebia_dl.routes.unet.inference.predictor import halo_of
from ebia_dl.routes.unet.models.loading import load_network
from ebia_dl.routes.unet.models.network import STRIDE, SettlementNet

OPSET = 18
TOLERANCE = 1e-3  # of a probability, between ONNX Runtime and torch


class _Probabilities(nn.Module):
    """What `Predictor` computes, with the probability of each land cover in place of the likeliest."""

    def __init__(self, network: SettlementNet, flips: bool) -> None:
        super().__init__()
        self.network, self.flips = network, flips

    def forward(self, batch: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        pixels = self.network.encode(batch)
        logits = self.network.segment(pixels)
        probability = logits[:, 0].sigmoid()
        if self.flips:
            turned = self.network.segment(pixels.flip(2, 3))
            probability = (probability + turned[:, 0].sigmoid().flip(1, 2)) / 2
        return probability, logits[:, 1:].softmax(1)


def write_onnx(bundle: Bundle, path: Path) -> None:
    """Write the graph, once ONNX Runtime has given torch's outputs on an image of another size."""
    try:
        import onnxruntime
        import onnxscript  # noqa: F401
    except ImportError:
        raise InputError("ONNX is not installed. Install ebia-dl with its extra 'onnx'.") from None
    model, config = bundle.model, unet_config(bundle.model.config)
    module = _Probabilities(load_network(model), config.flips).eval()
    graph = _export_graph(module, _example(len(model.bands), config.temporal, 2, 3, 4 * STRIDE, 5 * STRIDE))
    notes = {
        "bands": model.bands,
        "classes": CLASSES,
        "halo": halo_of(config),
        "thresholds": bundle.thresholds,
    }
    graph.model.metadata_props.update({name: json.dumps(to_json(value)) for name, value in notes.items()})
    graph.save(path, external_data=False)

    other = _example(len(model.bands), config.temporal, 1, 4, 6 * STRIDE, 4 * STRIDE)
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    theirs = session.run(None, {name: values.numpy() for name, values in other.items()})
    with torch.no_grad():
        gaps = [abs(ours.numpy() - each).max() for ours, each in zip(module(other), theirs, strict=True)]
    if not max(gaps) < TOLERANCE:
        raise InputError(f"This network cannot be exported: ONNX Runtime is off by {max(gaps):.2g}.")


def _example(bands: int, temporal: bool, chips: int, dates: int, *shape: int) -> dict[str, Tensor]:
    random = torch.Generator().manual_seed(0)
    if not temporal:
        return {"image": torch.randn(chips, bands, *shape, generator=random)}
    return {
        "image": torch.randn(chips, dates, bands, *shape, generator=random),
        "seasons": torch.rand(chips, dates, generator=random),
        "mask_valid": torch.rand(chips, dates, *shape, generator=random) > 0.2,
    }


def _export_graph(module: nn.Module, example: dict[str, Tensor]) -> "torch.onnx.ONNXProgram":
    free = torch.export.Dim.AUTO
    shapes = {name: dict.fromkeys(range(values.ndim), free) for name, values in example.items()}
    del shapes["image"][example["image"].ndim - 3]  # the bands
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            program = torch.onnx.export(
                module,
                (),
                kwargs={"batch": example},
                input_names=list(example),
                output_names=["probability", "land_cover"],
                dynamic_shapes={"batch": shapes},
                opset_version=OPSET,
                dynamo=True,
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        reason = str(error.__cause__ or error).strip().splitlines()[0][:160]
        raise InputError(f"torch cannot export this network to ONNX ({reason}).") from error
    finally:
        logger.setLevel(level)
    assert program is not None
    return program
