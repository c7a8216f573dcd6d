"""The last round of `world`, which teaches it that thin cloud is no town, and nothing else.

The evenly whitewashed towns of the earlier rounds look like such cloud. Under cloud, the network now learns
from the labels. Under a clear sky, it learns to answer as it did before.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import timm.optim
import torch
from torch import Tensor
from torch.nn import functional

from ebia_dl.routes.devices import fast_dtype
from ebia_dl.routes.protocol import Model
from ebia_dl.routes.unet.data.datamodules import SourceDataModule
from ebia_dl.routes.unet.data.loader import ChipNumbers
from ebia_dl.routes.unet.models.loading import load_network, weights_of
from ebia_dl.routes.unet.pretraining.chips import PretrainingChips
from ebia_dl.routes.unet.training.losses import settlement_loss

STEPS, LEARNING_RATE = 2400, 0.0001
CLEAR_CHIPS, CLOUDY_CHIPS, CHIP_SIZE = 7, 3, 56
CLOUDY_WEIGHT = 0.15  # in the loss


def wary_of_thin_cloud(model: Model, chips: PretrainingChips) -> Model:
    """The statistics of its batch norms stay as they are."""
    before, network = (load_network(model).to(memory_format=torch.channels_last) for _ in range(2))
    optimizer = timm.optim.Muon(network.parameters(), LEARNING_RATE, 0, nesterov=True, ns_steps=4)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, STEPS)
    clear_chips = _batches(replace(chips, rippled=0, evened=0), CLEAR_CHIPS, seed=0)
    cloudy_chips = _batches(replace(chips, rippled=1, evened=0), CLOUDY_CHIPS, seed=1)
    for clear, cloudy in zip(clear_chips, cloudy_chips, strict=True):
        with torch.autocast("cpu", enabled=fast_dtype("cpu") == torch.bfloat16):
            with torch.no_grad():
                earlier = before(clear).float()
            logits = network({"image": torch.cat([clear["image"], cloudy["image"]])}).float()
        on_clear, on_cloudy = logits.split([CLEAR_CHIPS, CLOUDY_CHIPS])
        error = settlement_loss(on_cloudy[:, 0], cloudy["mask_settlement"], cloudy["mask_weight"])
        optimizer.zero_grad()
        (_difference(on_clear, earlier) + CLOUDY_WEIGHT * error).backward()
        optimizer.step()
        schedule.step()
    return replace(model, weights=weights_of(network))


def _batches(chips: PretrainingChips, size: int, seed: int) -> Iterator[Mapping[str, Tensor]]:
    data = SourceDataModule(chips, size, CHIP_SIZE, 0, seed)
    data.numbers = ChipNumbers(STEPS * size)
    return map(chips.prepare, data.train_dataloader())


def _difference(logits: Tensor, earlier: Tensor) -> Tensor:
    """The cross-entropy of both heads against their earlier answers."""
    settlement = functional.binary_cross_entropy_with_logits(logits[:, 0], earlier[:, 0].sigmoid())
    return settlement + 0.2 * functional.cross_entropy(logits[:, 1:], earlier[:, 1:].softmax(1))
