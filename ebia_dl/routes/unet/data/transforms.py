"""Augmenting a batch of chips on the device."""

import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, nn

TURNS = 8  # the flips and quarter turns of a square


class ChipAugmentation(nn.Module):
    """Gives each band a random gain and shift, and turns the image with its masks.

    A band's percentiles move together, as under another calibration. It is no kornia container, since those
    take no temporal masks, and copy every mask to float and back.
    """

    def __init__(self, bands: Sequence[str] = (), jitter: float = 0) -> None:
        super().__init__()
        self.families = np.unique([re.sub(r"_p\d+", "", band) for band in bands], return_inverse=True)[1]
        self.jitter = jitter

    def draw(self, randoms: Sequence[np.random.Generator]) -> dict[str, Tensor]:
        """Parameters from each chip's own generator, so that they depend on no batch, device or process."""
        noise = np.array([random.standard_normal((2, len(self.families)), np.float32) for random in randoms])
        return {
            "jitter": torch.from_numpy(self.jitter * noise[..., self.families]),
            "turn": torch.tensor([int(random.integers(TURNS)) for random in randoms]),
        }

    def forward(self, batch: dict[str, Tensor]) -> dict[str, Tensor]:
        """By the parameters that `draw` gave the batch, or else by torch's generator."""
        batch, image = dict(batch), batch["image"]
        drawn = batch
        if "turn" not in batch:
            drawn = self.draw(np.random.default_rng(int(torch.randint(2**31, ()))).spawn(len(image)))
        if len(self.families):
            shape = (len(image), *[1] * (image.ndim - 4), -1, 1, 1)
            gain, shift = (each.reshape(shape) for each in drawn["jitter"].to(image).unbind(1))
            batch["image"] = (
                (image * (1 + gain)).add_(shift).mul_(batch["mask_valid"].unsqueeze(-3).to(image))
            )
        for name in [name for name in batch if name.startswith(("image", "mask"))]:
            batch[name] = turn_chips(batch[name], drawn["turn"])
        return batch


def turn_chips(chips: Tensor, turns: Tensor) -> Tensor:
    """Of (chip, ..., y, x). It moves whole pixels, so it is fastest on channels-last."""
    size = chips.shape[-1]
    bands = chips.shape[-3] if chips.ndim > 3 else 1
    pixels = chips.reshape(len(chips), -1, bands, size, size).movedim(2, -1)
    firsts = torch.arange(pixels.shape[:2].numel(), device=chips.device).view(len(chips), -1, 1) * size**2
    sources = firsts + _source_indices(size, chips.device)[turns.to(chips.device)][:, None]
    turned = pixels.reshape(-1, bands).squeeze(1).index_select(0, sources.flatten())
    return turned.view(pixels.shape).movedim(-1, 2).reshape(chips.shape)


@lru_cache(8)
def _source_indices(size: int, device: torch.device) -> Tensor:
    """(turn, y × x): where each pixel comes from."""
    turned = []
    for turn in range(TURNS):
        flipped = np.arange(size**2).reshape(size, size)[:: -1 if turn & 1 else 1, :: -1 if turn & 2 else 1]
        turned.append((flipped.T if turn & 4 else flipped).ravel())
    return torch.from_numpy(np.array(turned)).to(device)
