"""A small temporal encoder: any number of dates to a fixed set of channels."""

import math

import torch
from torch import Tensor, nn

HEADS = 4
CHANNELS = 32


class TemporalEncoder(nn.Module):
    """Describes each observation of a pixel with its season, and pools the valid ones by attention."""

    def __init__(self, bands: int) -> None:
        super().__init__()
        self.describe = nn.Sequential(
            nn.Linear(bands + 2, CHANNELS), nn.ReLU(), nn.Linear(CHANNELS, CHANNELS + HEADS)
        )

    def forward(self, series: Tensor, seasons: Tensor, valid: Tensor) -> Tensor:
        """(chip, time, band, y, x), (chip, time) in years and (chip, time, y, x) to (chip, channel, y, x)."""
        angle = 2 * math.pi * seasons[:, :, None, None].expand_as(valid)
        observations = torch.cat([series.movedim(2, -1), angle.sin()[..., None], angle.cos()[..., None]], -1)
        values, relevance = self.describe(observations).split([CHANNELS, HEADS], -1)
        weights = relevance.masked_fill(~valid[..., None], -1e4).softmax(1) * valid[..., None]
        pooled = (values.unflatten(-1, (HEADS, -1)) * weights[..., None]).sum(1)
        return pooled.flatten(-2).movedim(-1, 1)  # type: ignore[no-any-return]
