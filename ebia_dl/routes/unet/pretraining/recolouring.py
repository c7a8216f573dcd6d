"""From a batch of reflectance to the network's input and targets, on the device.

The random numbers come with each chip, so that they depend on no batch, device or process.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from ebia_dl.common.arrays import Array
from ebia_dl.imagery.scene import ROLES
from ebia_dl.labels.legends import NO_COVER
from ebia_dl.routes.unet.data.robust import HALO, NIR, SWIR
from ebia_dl.routes.unet.data.standardising import standardise
from ebia_dl.routes.unet.pretraining.tiles import COVER, FULL, SETTLEMENT, UNIT_WEIGHT, WEIGHT

VEILED, SOFTENED, SHARPENED = 0.3, 0.6, 0.12  # shares of the chips that are not plain
IN_MIXED_COUNTRY, IN_RAW_COUNTS = 0.8, 0.3
_CLOUD = (0.8, 0.76, 0.72, 0.64, 0.44, 0.32)  # what thin cloud adds to each band, in spreads of blue
_HAZE = np.array([0.16, 0.09, 0.08, 0.01, 0.01, 0.01])  # the most
# TM's and ETM+'s counts for a unit of reflectance, and for the air, as shares of those for a unit of NIR.
_COUNTS_GAIN = np.array([[2.2, 1.05, 1.3, 1, 1.7, 1.1], [2, 1.85, 2, 1, 1.5, 1.55]])
_COUNTS_HAZE = np.array([[0.2, 0.05, 0.035, 0.015, 0.015, 0.01], [0.22, 0.12, 0.08, 0.03, 0.04, 0.04]])
_SHADE = (0.054, 0.081, 0.117, 0.18, 0.2, 0.2)  # and the share that its shadow takes


def draw_colours(jitter: float, random: np.random.Generator, is_plain: bool = False) -> dict[str, Array]:
    """One chip's part in `prepare_batch`. A plain one gets little more than another calibration."""
    bands, strength = len(ROLES), jitter * random.uniform(0, 0.6 if is_plain else 2)
    veil = random.normal(0, [1, 0.6, 0.6]) * (not is_plain and random.random() < VEILED)
    luck, softness = 1 if is_plain else random.random(), 0.0
    if luck < SOFTENED:
        softness = random.uniform(0.03, 0.3)
    elif luck < SOFTENED + SHARPENED:
        softness = -random.uniform(0.02, 0.12)
    shift, stretch = strength * (random.standard_normal((2, 1)) + 0.7 * random.standard_normal((2, bands)))
    stretch *= 1.5
    if not is_plain and random.random() < IN_MIXED_COUNTRY:
        further_shift, further_stretch = _draw_other_country(random)
        shift, stretch = shift + further_shift, stretch + further_stretch
    gain, haze = np.exp(random.normal(0, 0.15) + random.normal(0, 0.13, bands)), _HAZE * random.random() ** 3
    if not is_plain and random.random() < IN_RAW_COUNTS:
        sensor = random.integers(len(_COUNTS_GAIN))
        gain, haze = 0.85 * gain * _COUNTS_GAIN[sensor], random.uniform(0.5, 1.3) * _COUNTS_HAZE[sensor]
    drawn = {
        "mixing": np.eye(bands) + 0.5 * strength * random.standard_normal((bands, bands)),
        "shift": shift,
        "stretch": stretch,
        "gain": gain,
        "haze": haze,
        "veil": veil,
        "softness": softness,
    }
    return {name: np.asarray(values, np.float32) for name, values in drawn.items()}


def _draw_other_country(random: np.random.Generator) -> tuple[Array, Array]:
    """How the statistics change where a site also holds a city, a desert or a forest.

    A rendering is all of one kind, but a real site's spread may be three times that of any part of it. Gives
    the shift of each band's median in its spreads, and the logarithm of the stretch.
    """
    amount = random.uniform(-0.6, 1.25)
    stretch = amount * np.array([1, 1, 1, 0.3, 0.4, 0.6]) * random.lognormal(0, 0.2, len(ROLES))
    brighter, greener = abs(amount) * random.normal([0.25, 0], [0.6, 0.4])
    return brighter * np.array([1, 1, 1, 0, 0.6, 0.8]) + greener * np.eye(len(ROLES))[NIR], stretch


def prepare_batch(batch: Mapping[str, Tensor], channels: Sequence[str]) -> dict[str, Tensor]:
    """The image and the masks of a `SiteDataset`'s samples."""
    composite = batch["reflectance"].float()
    seen = ~composite[:, 1, :1].isnan()
    composite, quantiles = recolour(composite.nan_to_num_(), seen, batch)
    quantiles = quantiles[..., None, None]
    colour = torch.addcmul(batch["haze"][..., None, None], composite[:, 1], batch["gain"][..., None, None])
    image = standardise(composite, colour, seen, quantiles, batch["resolution"], batch["has_swir"])
    labels = batch["labels"].movedim(-1, 1).float().contiguous() * seen[..., HALO:-HALO, HALO:-HALO]
    cover = labels[:, COVER] / FULL
    return {
        "image": image[:, : len(channels)],
        "mask": torch.where(cover.sum(1) > 0.5, cover.max(1).indices, NO_COVER),
        "mask_cover": cover,
        "mask_settlement": labels[:, SETTLEMENT] / FULL,
        "mask_weight": labels[:, WEIGHT] / UNIT_WEIGHT,
    }


def recolour(composite: Tensor, seen: Tensor, batch: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
    """As if the sensor had other bands and optics, and the rest of the site were other country."""
    quantiles = batch["quantiles"]
    typical, spread = quantiles[:, 2], (quantiles[:, 3] - quantiles[:, 1]).clamp(min=1e-3)
    mixing = batch["mixing"] * spread[:, :, None] / spread[:, None]
    mixing[:, :, SWIR] *= batch["has_swir"][:, None, None]
    offset = typical - (mixing * typical[:, None]).sum(-1)
    with torch.autocast(composite.device.type, enabled=False):
        composite = (mixing[:, None] @ composite.flatten(-2)).view(composite.shape)
    composite = _add_thin_cloud(composite.add_(offset[:, None, :, None, None]), spread[:, 0], batch["veil"])
    composite = _soften(composite, seen, batch["softness"])
    centre = torch.maximum(typical + spread * batch["shift"], (typical + quantiles[:, 0]) / 2)[:, None]
    shaken = centre + (quantiles - typical[:, None]) * batch["stretch"].exp()[:, None]
    # Other country may be far brighter, but it is hardly darker than the darkest ground here.
    shaken[:, 0] = torch.maximum(shaken[:, 0], quantiles[:, 0] - 0.3 * spread)
    return composite, shaken


def _add_thin_cloud(composite: Tensor, blue_spread: Tensor, veil: Tensor) -> Tensor:
    """Under thin cloud or its shadow, which deepens from one side of the chip to the other."""
    steps = torch.linspace(-1, 1, composite.shape[-1], device=composite.device)
    level, down, across = veil.T[..., None, None, None, None]
    depth = level + down * steps[:, None] + across * steps
    cloud, shade = (composite.new_tensor(each)[:, None, None] for each in (_CLOUD, _SHADE))
    added = blue_spread.view(-1, 1, 1, 1, 1) * cloud * depth.clamp(min=0)
    return torch.addcmul(added, composite, (shade * depth.clamp(max=0)).exp_())


def _soften(composite: Tensor, seen: Tensor, softness: Tensor) -> Tensor:
    """As imagery is that has been interpolated on its way to the user. No gap takes part."""
    for axis in (-1, -2):
        length = composite.shape[axis] - 1
        both_seen = (seen.narrow(axis, 0, length) & seen.narrow(axis, 1, length))[:, None]
        flow = composite.diff(dim=axis).mul_(softness.view(-1, 1, 1, 1, 1) * both_seen)
        composite.narrow(axis, 0, length).add_(flow)
        composite.narrow(axis, 1, length).sub_(flow)
    return composite
