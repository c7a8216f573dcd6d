"""Augmentation, as kornia transforms that run on the device."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import kornia.augmentation as K
import numpy as np
import torch
from torch import Tensor, nn

Params = dict[str, Tensor]
TURNS = 8


class RandomDihedral(K.GeometricAugmentationBase2D):
    """One of the eight flips and quarter turns of a square chip. No pixel is interpolated."""

    def __init__(self) -> None:
        super().__init__(p=1.0)

    def generate_parameters(self, batch_shape: tuple[int, ...]) -> Params:
        return {"turn": torch.randint(TURNS, (batch_shape[0],))}

    def compute_transformation(self, input: Tensor, params: Params, flags: dict[str, Any]) -> Tensor:
        last = input.shape[-1] - 1
        steps = [[[1, 0, 0], [0, -1, last]], [[-1, 0, last], [0, 1, 0]], [[0, 1, 0], [1, 0, 0]]]
        matrices = torch.eye(3).repeat(len(input), 1, 1)
        for bit, step in enumerate(steps):
            chosen = (params["turn"].cpu() >> bit) % 2 == 1
            matrices[chosen] = torch.tensor([*step, [0.0, 0.0, 1.0]]) @ matrices[chosen]
        return matrices.to(input)

    def apply_transform(
        self, input: Tensor, params: Params, flags: dict[str, Any], transform: Tensor | None = None
    ) -> Tensor:
        """Of (chip, ..., y, x). It moves whole pixels, so it is fastest on channels-last."""
        size = input.shape[-1]
        bands = input.shape[-3] if input.ndim > 3 else 1
        pixels = input.reshape(len(input), -1, bands, size, size).movedim(2, -1)
        firsts = torch.arange(pixels.shape[:2].numel(), device=input.device).view(len(input), -1, 1) * size**2
        sources = firsts + _source_indices(size, input.device)[params["turn"].to(input.device)][:, None]
        turned = pixels.reshape(-1, bands).squeeze(1).index_select(0, sources.flatten())
        return turned.view(pixels.shape).movedim(-1, 2).reshape(input.shape)


@lru_cache(8)
def _source_indices(size: int, device: torch.device) -> Tensor:
    """(turn, y × x): where each pixel comes from."""
    turned = []
    for turn in range(TURNS):
        flipped = np.arange(size**2).reshape(size, size)[:: -1 if turn & 1 else 1, :: -1 if turn & 2 else 1]
        turned.append((flipped.T if turn & 4 else flipped).ravel())
    return torch.from_numpy(np.array(turned)).to(device)


class RandomBandJitter(K.IntensityAugmentationBase2D):
    """A random gain and shift of each band. Its percentiles move together, as under another calibration."""

    def __init__(self, bands: Sequence[str], std: float) -> None:
        super().__init__(p=1.0)
        self.families = np.unique([re.sub(r"_p\d+", "", band) for band in bands], return_inverse=True)[1]
        self.std, self.noise_shape = std, (2, len(bands))

    def generate_parameters(self, batch_shape: tuple[int, ...]) -> Params:
        return {"jitter": self.std * torch.randn(batch_shape[0], *self.noise_shape)[..., self.families]}

    def apply_transform(
        self, input: Tensor, params: Params, flags: dict[str, Any], transform: Tensor | None = None
    ) -> Tensor:
        """Of (chip, band, y, x), or (chip, time, band, y, x)."""
        shape = (len(input), *[1] * (input.ndim - 4), -1, 1, 1)
        gain, shift = (each.reshape(shape) for each in params["jitter"].to(input).unbind(1))
        return (input * (1 + gain)).add_(shift)


class ChipAugmentation(nn.Module):
    """Jitters a batch's image, and turns it with its masks, by the parameters that `draw` gave the batch."""

    def __init__(self, bands: Sequence[str] = (), jitter: float = 0) -> None:
        super().__init__()
        self.dihedral = RandomDihedral()
        self.jitter = RandomBandJitter(bands, jitter) if bands else None

    def draw(self, randoms: Sequence[np.random.Generator]) -> Params:
        """Parameters from each chip's own generator, so that they depend on no batch, device or process."""
        params = {}
        if self.jitter is not None:
            noise = np.array(
                [random.standard_normal(self.jitter.noise_shape, np.float32) for random in randoms]
            )
            params["jitter"] = torch.from_numpy(self.jitter.std * noise[..., self.jitter.families])
        return {**params, "turn": torch.tensor([int(random.integers(TURNS)) for random in randoms])}

    def forward(self, batch: Params) -> Params:
        # Not through kornia's container, which takes no temporal masks, and copies all to float and back.
        batch, shape = dict(batch), tuple(batch["image"].shape)
        if self.jitter is not None:
            params = batch if "jitter" in batch else self.jitter.generate_parameters(shape)
            jittered = self.jitter.apply_transform(batch["image"], params, {})
            batch["image"] = jittered.mul_(batch["mask_valid"].unsqueeze(-3).to(jittered.dtype))
        params = batch if "turn" in batch else self.dihedral.generate_parameters(shape)
        for name in [name for name in batch if name.startswith(("image", "mask"))]:
            batch[name] = self.dihedral.apply_transform(batch[name], params, {})
        return batch
