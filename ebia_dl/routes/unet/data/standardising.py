"""From reflectance to the channels of `robust`. It is in torch, so that pretraining does it on the device."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ebia_dl.common.arrays import Array
from ebia_dl.imagery.scene import ROLES
from ebia_dl.routes.unet.data.robust import HALO, NIR, SWIR, VISIBLE

DIMMEST_NIR, DIMMEST_COLOUR = 0.03, 0.02


def standardise_image(
    composite: Array, quantiles: Array, resolution: float, channels: Sequence[str]
) -> Array:
    """The `channels` of one (percentile, band, y, x) composite with all six bands, or the first four.

    `quantiles` are (quantile, band, y, x). What was not seen is NaN, and the composite's `HALO` is dropped.
    """
    values, land = (
        torch.from_numpy(np.require(each, np.float32, "W"))[None] for each in (composite, quantiles)
    )
    seen, has_swir = ~values[:, 0, :1].isnan(), torch.tensor([values.shape[2] == len(ROLES)])
    if not has_swir:
        values, land = (functional.pad(each, (0, 0, 0, 0, 0, 2), value=1) for each in (values, land))
    values = values.nan_to_num().expand(-1, 3, -1, -1, -1)
    image = standardise(values, values[:, 1], seen, land, torch.tensor([resolution]), has_swir)
    found: Array = image[0, : len(channels)].numpy()
    found[:, ~_trim(seen, HALO)[0, 0].numpy()] = np.nan
    return found


def standardise(
    composite: Tensor, colour: Tensor, seen: Tensor, quantiles: Tensor, resolution: Tensor, has_swir: Tensor
) -> Tensor:
    """`robust.COLOUR_CHANNELS` of (chip, percentile, band, y, x), with 0 where a pixel was not `seen`.

    `quantiles` are (chip, quantile, band, y, x), of the land near each pixel. `colour` is the median as the
    sensor gave it. Only the last channels take it, since a calibration changes no other.

    The median is given three times. Scaled by the land's spread, it shows what is unusual there. As the
    logarithm of its height over the darkest ground, it keeps the ratios of the bands through shadow. Less the
    mean of its neighbours, it shows the fine grain of a village, even under haze. The outer percentiles are
    given as their distance from it, which for a single date is 0.
    """
    darkest, low, typical, high = quantiles.unbind(1)
    spread = (high - low).clamp_(min=1e-3)
    floor = darkest - 0.3 * spread
    has_band = spread.new_ones(len(spread), len(ROLES), 1, 1)
    has_band[:, SWIR] = has_swir.view(-1, 1, 1, 1)
    scale, seen = has_band / spread, seen.float()
    median = composite[:, 1]
    detail = _arcsinh((_trim(median, 1) - _mean_of_neighbours(median, seen)).mul_(14 * _trim(scale, 1)))
    size, infrared = detail.abs(), slice(VISIBLE.stop, None)
    strength = torch.stack(
        [size[:, VISIBLE].mean(1), size[:, infrared].sum(1) / has_band[:, infrared].sum(1)], 1
    )
    texture = (_mean_of_neighbours(strength, _trim(seen, 1)) + 0.1).log_() + 0.5

    lowest, median, highest = _trim(composite, HALO).unbind(1)
    typical, floor, scale = (_trim(each, HALO) for each in (typical, floor, 2.5 * scale))
    constants = torch.stack([1 - has_swir.float(), (30 - resolution) / 10], 1)
    channels = [
        _arcsinh((median - lowest).clamp_(min=0).mul_(scale)),
        _arcsinh((median - typical).mul_(scale)),
        _arcsinh((highest - median).clamp_(min=0).mul_(scale)),
        ((median - floor) / (typical - floor)).clamp_(min=0.1).log_().mul_(1.5 * has_band),
        _trim(detail, 1),
        texture,
        constants[..., None, None].expand_as(texture),
        _colours(_trim(colour, HALO), typical).mul_(has_band),
    ]
    return torch.cat(channels, 1).mul_(_trim(seen, HALO))


def _colours(median: Tensor, typical: Tensor) -> Tensor:
    """They tell a site that is all forest from one that is all desert. The other channels do not."""
    usual_nir = typical[:, NIR, None].clamp(min=DIMMEST_NIR)
    return (median / usual_nir).clamp_(min=DIMMEST_COLOUR).log_().add_(1)


def _trim(values: Tensor, halo: int) -> Tensor:
    """One value for a whole chip stays as it is."""
    return values if values.shape[-1] == 1 else values[..., halo:-halo, halo:-halo]


def _mean_of_neighbours(values: Tensor, seen: Tensor) -> Tensor:
    def total(layer: Tensor) -> Tensor:
        rows = layer[..., :-2, :] + layer[..., 1:-1, :] + layer[..., 2:, :]
        return rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]

    return total(values * seen) / total(seen).clamp(min=1)


def _arcsinh(values: Tensor) -> Tensor:
    """Through the logarithm, which is several times as fast on a CPU."""
    size = values.abs()
    return (size * size).add_(1).sqrt_().add_(size).log_().copysign_(values)
