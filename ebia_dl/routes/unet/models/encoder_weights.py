"""Pretrained weights for an encoder: torchgeo's, or those in a file."""

import pickle
from pathlib import Path

import safetensors.torch
import torch
from safetensors import SafetensorError
from torch import Tensor, nn

from ebia_dl.errors import InputError

_SUFFIXES = (".pt", ".pth", ".safetensors")


def is_external(weights: str) -> bool:
    """Whether they are not among smp's own, such as `imagenet`."""
    return "_Weights." in weights or weights.endswith(_SUFFIXES)


def load_encoder_weights(encoder: nn.Module, weights: str) -> None:
    """Load all that `encoder` has. The first layer's bands are repeated over its channels, as smp does."""
    backbone: nn.Module = getattr(encoder, "model", encoder)  # smp wraps timm's
    given, state = _state_dict(weights), backbone.state_dict()
    first = next(f"{name}.weight" for name, layer in backbone.named_modules() if isinstance(layer, nn.Conv2d))
    if first in given:
        bands, channels = given[first].shape[1], state[first].shape[1]
        given[first] = given[first][:, torch.arange(channels) % bands] * bands / channels
    needed = [name for name in state if not name.endswith("num_batches_tracked")]
    if misfits := [name for name in needed if name not in given or given[name].shape != state[name].shape]:
        raise InputError(
            f"model.encoder_weights: '{weights}' has nothing that fits the encoder's '{misfits[0]}'. "
            "Set model.encoder to the network that they were made for, such as resnet18."
        )
    backbone.load_state_dict({**state, **{name: given[name] for name in needed}})


def _state_dict(weights: str) -> dict[str, Tensor]:
    try:
        if weights.endswith(".safetensors"):
            return safetensors.torch.load_file(Path(weights).expanduser())
        if weights.endswith(_SUFFIXES):
            return dict(torch.load(Path(weights).expanduser(), "cpu", weights_only=True))
        from torchgeo.models import get_weight

        return dict(get_weight(weights).get_state_dict(progress=False, map_location="cpu", weights_only=True))
    except (
        OSError,
        ValueError,
        TypeError,
        RuntimeError,
        EOFError,
        pickle.UnpicklingError,
        SafetensorError,
    ) as error:
        raise InputError(
            f"model.encoder_weights: cannot load '{weights}' ({str(error)[:80].rstrip('.')}). Give a name of "
            "torchgeo's, such as ResNet18_Weights.LANDSAT_ETM_SR_MOCO, or a file that holds a state dict."
        ) from error
