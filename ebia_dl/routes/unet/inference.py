"""Overlapped, batched inference."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import fuse_conv_bn_eval

from ebia_dl.config import UNetConfig
from ebia_dl.geo.grid import Window
from ebia_dl.routes.devices import fast_dtype, in_batches
from ebia_dl.routes.protocol import Model
from ebia_dl.routes.unet.images import Image
from ebia_dl.routes.unet.network import SHALLOW, SettlementNet
from ebia_dl.support.arrays import Array
from ebia_dl.support.errors import InputError

# Patches lie on a fixed lattice, so that no result depends on the user's tile size.
PATCH = 256
TILE = 2 * PATCH
TEMPORAL_PIXELS = 1 << 18  # pixel-dates in the temporal encoder at once

_device_in_use = threading.Lock()  # other threads read their tiles meanwhile


def load_network(model: Model) -> SettlementNet:
    assert isinstance(model.config, UNetConfig)
    with torch.random.fork_rng([]):
        network = SettlementNet(model.config, len(model.bands))
    try:
        network.load_state_dict({name: torch.tensor(array) for name, array in model.weights.items()})
    except RuntimeError as error:
        raise InputError(
            "The bundle is damaged: its weights do not fit its config. Copy or train it again."
        ) from error
    return network.eval()


def folded(module: nn.Module) -> nn.Module:
    """`module` with each batch norm folded into the convolution before it."""
    for sequence in (m for m in list(module.modules()) if isinstance(m, nn.Sequential)):
        for place in range(len(sequence) - 1):
            first, second = sequence[place], sequence[place + 1]
            if type(first) is nn.Conv2d and type(second) is nn.BatchNorm2d:
                sequence[place], sequence[place + 1] = fuse_conv_bn_eval(first, second), nn.Identity()
    return module


@dataclass
class Predictor:
    """Gives a tile's settlement probability and land-cover class."""

    model: Model
    config: UNetConfig
    image: Image
    device: str
    dtype: torch.dtype = field(init=False)

    def __post_init__(self) -> None:
        self.dtype = fast_dtype(self.device)

    def __reduce__(self) -> tuple[Any, ...]:
        return Predictor, (self.model, self.config, self.image, self.device)

    @cached_property
    def network(self) -> SettlementNet:
        network = load_network(self.model)
        folded(network).to(self.device, self.dtype, memory_format=torch.channels_last)  # type: ignore[call-overload]
        return network

    @property
    def halo(self) -> int:
        """Enough to cover what the network sees of a pixel's surroundings, and a multiple of its stride."""
        return 6 * 2 ** (len(self.config.widths) - 1) if self.config.encoder == SHALLOW else 64

    def __call__(self, tile: Window) -> Array:
        step = 2 ** len(self.config.widths)
        padded = tile._replace(
            height=math.ceil(tile.height / step) * step, width=math.ceil(tile.width / step) * step
        )
        result = np.empty((2, *padded.shape), np.float32)
        patches = padded.split(PATCH, PATCH)
        for shape in dict.fromkeys(patch.shape for patch in patches):
            alike = [patch for patch in patches if patch.shape == shape]
            # A CPU is fastest on what fits its cache; a GPU on a full batch.
            size = 1 if self.device == "cpu" or self.config.temporal else len(alike)
            batches = in_batches(lambda part: self._predict(alike[part]), len(alike), size)  # noqa: B023
            for patch, values in zip(alike, np.concatenate(batches), strict=True):
                result[:, *patch.within(padded)] = values
        return result[:, *tile.within(padded)]

    def _predict(self, patches: Sequence[Window]) -> Array:
        halo = self.halo
        values = np.stack([self.image.raster.read(patch.grow(halo)) for patch in patches])
        gaps = np.isnan(values[..., 0, halo:-halo, halo:-halo])
        unseen = gaps.all(1) if self.config.temporal else gaps
        if unseen.all():
            return np.full((len(patches), 2, *patches[0].shape), np.nan, np.float32)
        with _device_in_use:
            found = self.forward(torch.from_numpy(values).to(self.device)).cpu().numpy()
        return np.where(unseen[:, None], np.float32(np.nan), found)

    @torch.inference_mode()
    def forward(self, values: Tensor) -> Tensor:
        """(patch, 2, y, x) of standardised patches with their halo."""
        halo, pixels = self.halo, self._encoded(values)
        turns: list[list[int]] = [[], [2, 3]] if self.config.flips else [[]]
        logits = [
            self.network.segment(pixels.flip(axes) if axes else pixels)[..., halo:-halo, halo:-halo]
            for axes in turns
        ]
        probability = torch.stack(
            [each[:, :1].float().sigmoid().flip(axes) for each, axes in zip(logits, turns, strict=True)]
        ).mean(0)
        return torch.cat([probability, logits[0][:, 1:].argmax(1, keepdim=True)], 1)

    def _encoded(self, values: Tensor) -> Tensor:
        if self.image.seasons is None:
            return self.network.encode({"image": values.nan_to_num_().to(self.dtype)})
        seasons = torch.tensor(self.image.seasons, dtype=self.dtype, device=values.device).expand(
            len(values), -1
        )
        rows = max(TEMPORAL_PIXELS // (values.shape[1] * values.shape[-1]), 1)
        strips = [
            self.network.encode(
                {"image": s.nan_to_num().to(self.dtype), "seasons": seasons, "valid": ~s[:, :, 0].isnan()}
            )
            for s in values.split(rows, -2)
        ]
        return torch.cat(strips, -2)
