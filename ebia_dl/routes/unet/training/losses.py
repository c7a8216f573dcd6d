"""The losses of the two heads, and how a loss of the user's is kept from unlabelled pixels."""

import inspect

import torch
from torch import Tensor, nn
from torch.nn import functional

from ebia_dl.labels.legends import NO_COVER, Cover
from ebia_dl.routes.unet.models.network import Batch

BUILT_WEIGHT = 3.0


def settlement_loss(logits: Tensor, share: Tensor, weight: Tensor) -> Tensor:
    """Weighted cross-entropy plus Dice. A pixel of weight 0 has no effect."""
    entropy = functional.binary_cross_entropy_with_logits(logits, share, weight, reduction="sum")
    probability = logits.sigmoid()
    dice = (2 * (probability * share * weight).sum() + 1) / (((probability + share) * weight).sum() + 1)
    return entropy / weight.sum().clamp(min=1) + 1 - dice


def cover_loss(logits: Tensor, shares: Tensor) -> Tensor:
    """Cross-entropy against each class's share of a pixel. Unlabelled pixels have no shares."""
    shares = shares.clone(memory_format=torch.contiguous_format)
    shares[:, Cover.BUILT] *= BUILT_WEIGHT
    return -(shares * logits.contiguous().log_softmax(1)).sum() / (shares.sum() + 1)


class HeadLosses(nn.Module):
    """Gives the settlement loss and the land-cover loss of a batch. `SettlementTask` describes the user's."""

    def __init__(self, settlement: nn.Module | None = None, cover: nn.Module | None = None) -> None:
        super().__init__()
        self.settlement, self.cover = settlement, cover

    def forward(self, logits: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        return self._of_settlements(logits[:, 0], batch), self._of_cover(logits[:, 1:], batch)

    def _of_settlements(self, logits: Tensor, batch: Batch) -> Tensor:
        share, weight = batch["mask_settlement"], batch["mask_weight"]
        if self.settlement is None:
            return settlement_loss(logits, share, weight)
        if "weight" in inspect.signature(self.settlement.forward).parameters:
            return self.settlement(logits, share, weight=weight)  # type: ignore[no-any-return]
        known = weight > 0
        return _on_pixels(self.settlement, logits[known][None], share[known][None])

    def _of_cover(self, logits: Tensor, batch: Batch) -> Tensor:
        if self.cover is None:
            return cover_loss(logits, batch["mask_cover"])
        known = batch["mask"] != NO_COVER
        return _on_pixels(self.cover, logits.movedim(1, 0)[:, known], batch["mask"][known])


def _on_pixels(loss: nn.Module, logits: Tensor, target: Tensor) -> Tensor:
    """`loss` of (class, pixel) logits, which it gets as one image that is a pixel wide."""
    if not target.numel():
        return logits.sum()
    return loss(logits[None, ..., None].contiguous(), target[None, ..., None])  # type: ignore[no-any-return]
