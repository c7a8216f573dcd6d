"""From a bundle's weights to a network."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import torch
from timm.models.resnet import BasicBlock
from torch import nn
from torch.nn.utils import fuse_conv_bn_eval

from ebia_dl.common.arrays import Array
from ebia_dl.config import UNetConfig
from ebia_dl.errors import InputError
from ebia_dl.routes.bundle import load_bundle
from ebia_dl.routes.protocol import Bundle, Model
from ebia_dl.routes.unet.models.network import SettlementNet

_DECODER = ("unet.narrow.", "unet.decoder.", "unet.segmentation_head.", "heads.")


def load_unet(checkpoint: str | Path) -> Bundle:
    bundle = load_bundle(checkpoint)
    if (route := bundle.model.config.route) != "unet":
        raise InputError(f"checkpoint: this takes a U-Net, and {checkpoint} is of the route '{route}'.")
    return bundle


def load_network(model: Model) -> SettlementNet:
    assert isinstance(model.config, UNetConfig)
    model.trusted(False)  # the caller must have asked the user
    with torch.random.fork_rng([]):
        network = SettlementNet(model.config, len(model.bands))
    load_weights(network, model.weights)
    return network.eval()


def load_weights(network: SettlementNet, weights: Mapping[str, Array]) -> None:
    try:
        network.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})
    except RuntimeError as error:
        raise InputError(
            "The bundle is damaged: its weights do not fit its config. Copy or train it again."
        ) from error


def weights_of(network: SettlementNet) -> dict[str, Array]:
    """A copy, which further training leaves as it is."""
    return {name: each.cpu().contiguous().numpy().copy() for name, each in network.state_dict().items()}


def with_new_decoder(model: Model) -> Model:
    """The model with untrained weights from its decoder on."""
    assert isinstance(model.config, UNetConfig)
    if model.config.network:  # its parts are unknown
        return model
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        untrained = weights_of(SettlementNet(model.config, len(model.bands)))
    new = {name: values for name, values in untrained.items() if name.startswith(_DECODER)}
    return replace(model, weights={**model.weights, **new})


def fold_batch_norms(module: nn.Module) -> nn.Module:
    """`module` with each batch norm folded into the convolution before it."""
    for parent in (m for m in list(module.modules()) if isinstance(m, nn.Sequential | BasicBlock)):
        for (name, first), (next_name, second) in pairwise(list(parent.named_children())):
            if type(first) is nn.Conv2d and type(second) is nn.BatchNorm2d:
                setattr(parent, name, fuse_conv_bn_eval(first, second))
                setattr(parent, next_name, nn.Identity())
    return module
