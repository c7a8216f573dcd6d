"""Overlapped, batched inference."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ebia_dl.common.arrays import Array
from ebia_dl.config import UNetConfig
from ebia_dl.config.models import FINE_RESNET, RESNETS, SHALLOW
from ebia_dl.geo.grid import Window
from ebia_dl.imagery.features.composite import Composite
from ebia_dl.routes.devices import (
    device_label,
    device_lock,
    fast_dtype,
    finite_result,
    in_batches,
)
from ebia_dl.routes.protocol import Model
from ebia_dl.routes.unet.data.images import NetworkInput
from ebia_dl.routes.unet.models import fine_resnet
from ebia_dl.routes.unet.models.loading import fold_batch_norms, load_network
from ebia_dl.routes.unet.models.network import STRIDE, SettlementNet
from ebia_dl.tiling.console import ONCE
from ebia_dl.tiling.raster import Raster
from ebia_dl.tiling.resample import upsample

log = logging.getLogger(__name__)

# Patches lie on a fixed lattice, so that no result depends on the user's tile size.
PATCH = 256
TILE = 2 * PATCH
TEMPORAL_PIXELS = 1 << 18  # pixel-dates in the temporal encoder at once


def halo_of(config: UNetConfig) -> int:
    """Enough to cover what the network sees of a pixel's surroundings, and a multiple of its stride."""
    if config.encoder == FINE_RESNET:
        return fine_resnet.HALO
    if config.encoder in RESNETS:
        return fine_resnet.NEAR_HALO
    return 6 * 2 ** (len(config.widths) - 1) if config.encoder == SHALLOW and not config.network else 64


def stride_of(config: UNetConfig) -> int:
    """An image that is shifted by a multiple of so many pixels gives the same map, shifted."""
    if config.encoder in RESNETS:
        return fine_resnet.STRIDE
    return 2 ** len(config.widths) if config.architecture == "unet" and not config.network else STRIDE


@dataclass
class Predictor:
    """Gives a tile's settlement probability and land-cover class."""

    model: Model
    config: UNetConfig
    image: NetworkInput
    device: str
    is_exact: bool = False  # whether it keeps to float32
    dtype: torch.dtype = field(init=False)

    def __post_init__(self) -> None:
        self.dtype = torch.float32 if self.is_exact else fast_dtype(self.device)
        precision = str(self.dtype).removeprefix("torch.")
        log.info("Mapping on %s in %s.", device_label(self.device), precision, extra=ONCE)

    @cached_property
    def exact(self) -> "Predictor":
        return replace(self, is_exact=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return Predictor, (self.model, self.config, self.image, self.device)

    @cached_property
    def network(self) -> SettlementNet:
        network = load_network(self.model)
        if network.is_unet:
            fold_batch_norms(network).to(self.dtype)
        network.lay_out_for(torch.device(self.device))
        return network.to(self.device)

    @property
    def halo(self) -> int:
        return halo_of(self.config)

    def __call__(self, tile: Window) -> Array:
        step = stride_of(self.config)
        padded = tile._replace(
            height=math.ceil(tile.height / step) * step, width=math.ceil(tile.width / step) * step
        )
        result = np.empty((2, *padded.shape), np.float32)
        # Our own networks see no further than their halo, so a CPU can save halos with larger patches.
        is_ours = self.config.encoder in (SHALLOW, *RESNETS) and not self.config.network
        is_whole = is_ours and self.device == "cpu" and not self.config.temporal
        patches = padded.split(2 * PATCH, 2 * PATCH) if is_whole else padded.split(PATCH, PATCH)
        for shape in dict.fromkeys(patch.shape for patch in patches):
            alike = [patch for patch in patches if patch.shape == shape]
            # A batch only helps a GPU.
            size = 1 if self.device == "cpu" or self.config.temporal else len(alike)
            batches = in_batches(lambda part: self._predict(alike[part]), len(alike), size)  # noqa: B023
            for patch, values in zip(alike, np.concatenate(batches), strict=True):
                result[:, *patch.within(padded)] = values
        return result[:, *tile.within(padded)]

    def _predict(self, patches: Sequence[Window]) -> Array:
        halo = self.halo
        images = [self.image.raster.read(patch.grow(halo)) for patch in patches]
        values = np.stack(images) if len(images) > 1 else images[0][None]
        gaps = np.isnan(values[..., 0, halo:-halo, halo:-halo])
        unseen = gaps.all(1) if self.config.temporal else gaps
        if unseen.all():
            return np.full((len(patches), 2, *patches[0].shape), np.nan, np.float32)

        def forward(dtype: torch.dtype) -> Tensor:
            predictor = self if dtype == self.dtype else self.exact
            return predictor.forward(torch.from_numpy(values).to(self.device))

        if self.config.encoder in RESNETS:
            for image in values:
                mirror_into_gaps(image)
        with device_lock:
            found = finite_result(forward, self.dtype).cpu().numpy()
        return np.where(unseen[:, None], np.float32(np.nan), found)

    @torch.inference_mode()
    def forward(self, values: Tensor) -> Tensor:
        """(patch, 2, y, x) of standardised patches with their halo."""
        if self.network.is_unet or self.dtype == torch.float32:
            return self._forward(values, self.dtype)
        with torch.autocast(values.device.type, self.dtype):
            return self._forward(values, torch.float32)

    def _forward(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        halo = self.halo
        pixels = self._encode_dates(values, dtype)
        logits = [self.network.segment(pixels)]
        if self.config.flips:
            logits.append(self.network.segment(pixels.flip(2, 3)).flip(2, 3))
        return _probability_and_class([each[..., halo:-halo, halo:-halo] for each in logits])

    def _encode_dates(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        if self.image.seasons is None:
            return self.network.encode({"image": values.nan_to_num_().to(dtype)})
        seasons = torch.tensor(self.image.seasons, dtype=dtype, device=values.device).expand(len(values), -1)
        rows = max(TEMPORAL_PIXELS // (values.shape[1] * values.shape[-1]), 1)
        strips = [
            self.network.encode(
                {"image": s.nan_to_num().to(dtype), "seasons": seasons, "mask_valid": ~s[:, :, 0].isnan()}
            )
            for s in values.split(rows, -2)
        ]
        return torch.cat(strips, -2)


def mirror_into_gaps(image: Array) -> None:
    """Give each unseen pixel of (band, y, x) the values of its mirror image across the nearest seen one.

    A network takes the flat fill of a stripe or an edge for something on the ground. This keeps the grain.
    """
    unseen = np.isnan(image[0])
    if unseen.all() or not unseen.any():
        return
    places = np.array(np.nonzero(unseen))
    nearest = ndimage.distance_transform_edt(unseen, return_distances=False, return_indices=True)[:, *places]
    mirrored = (2 * nearest - places).clip(0, np.array(unseen.shape)[:, None] - 1)
    image[:, *places] = image[:, *np.where(unseen[*mirrored], nearest, mirrored)]


def on_site_grid(raster: Raster, composite: Composite, bilinear: bool, window: Window) -> Array:
    """A network's output, on the pixels of the site's area that were seen."""
    grid = composite.grid
    if raster.grid.resolution == grid.resolution:
        values = raster.read(raster.grid.around(grid.bounds(window)))
    else:
        values = upsample(raster, grid, window, bilinear=bilinear)
    return np.where(composite.observed(window), values, np.float32(np.nan))


def _probability_and_class(logits: Sequence[Tensor]) -> Tensor:
    """The mean probability of settlement over the views, and the likeliest land cover of the first."""
    settlement = torch.stack([each[:, :1].float() for each in logits])
    # The sigmoid would turn an overflow into a certain answer.
    probability = settlement.where(settlement.isfinite(), torch.nan).sigmoid().mean(0)
    return torch.cat([probability, logits[0][:, 1:].argmax(1, keepdim=True)], 1)
