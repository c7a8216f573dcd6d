"""The loss and the optimiser, as a Lightning module that can stop and resume."""

import io
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor
from torch.nn import functional

from ebia_dl.config import TrainerConfig, UNetConfig
from ebia_dl.labels.legends import Cover
from ebia_dl.routes.unet.network import Batch, SettlementNet
from ebia_dl.routes.unet.targets import COVER, SETTLEMENT, WEIGHT
from ebia_dl.support.files import whole

BUILT_WEIGHT = 3.0
WARM_UP = 0.15  # of the steps


def settlement_loss(logits: Tensor, share: Tensor, weight: Tensor) -> Tensor:
    """Weighted cross-entropy plus Dice. A pixel of weight 0 has no effect."""
    entropy = functional.binary_cross_entropy_with_logits(logits, share, weight, reduction="sum")
    probability = logits.sigmoid()
    dice = (2 * (probability * share * weight).sum() + 1) / (((probability + share) * weight).sum() + 1)
    return entropy / weight.sum().clamp(min=1) + 1 - dice


def cover_loss(logits: Tensor, shares: Tensor) -> Tensor:
    """Cross-entropy against each class's share of a pixel. Unlabelled pixels have no shares."""
    shares = shares.clone()
    shares[:, Cover.BUILT] *= BUILT_WEIGHT
    return -(shares * logits.contiguous().log_softmax(1)).sum() / (shares.sum() + 1)


class SettlementTask(LightningModule):
    """Trains `network`. Its state is saved to `checkpoint` as it goes, and taken up from there if present."""

    def __init__(
        self, network: SettlementNet, config: UNetConfig, settings: TrainerConfig, checkpoint: Path
    ) -> None:
        super().__init__()
        self.network, self.config, self.settings, self.checkpoint = network, config, settings, checkpoint
        self.saved: dict[str, Any] = {"step": 0, "losses": []}
        if checkpoint.exists():
            self.saved = torch.load(checkpoint, "cpu", weights_only=True)
            network.load_state_dict(self.saved["network"])
        self.network.to(memory_format=torch.channels_last)
        self._recent: list[Tensor] = []

    def training_step(self, batch: Batch, _: int) -> Tensor:
        logits, target = self.network(batch).float(), batch["mask"]
        settlement = settlement_loss(logits[:, 0], target[:, SETTLEMENT], target[:, WEIGHT])
        cover = cover_loss(logits[:, 1:], target[:, COVER])
        self._recent.append(torch.stack([settlement, cover]).detach())
        return settlement + self.config.cover_weight * cover

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        rate, steps = self.settings.learning_rate, self.settings.max_steps
        optimizer = torch.optim.AdamW(
            self.parameters(), rate, weight_decay=self.settings.weight_decay, fused=self.device.type != "mps"
        )
        self.schedule = torch.optim.lr_scheduler.OneCycleLR(
            optimizer, rate, max(steps, 20), pct_start=WARM_UP
        )
        if self.saved["step"]:
            optimizer.load_state_dict(self.saved["optimizer"])
            self.schedule.load_state_dict(self.saved["schedule"])
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": self.schedule, "interval": "step"}}

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        if (batch_idx + 1) % self.trainer.accumulate_grad_batches:
            return
        step, last = self.schedule.last_epoch, self.settings.max_steps
        if step % max(last // 100, 1) == 0 or step == last:
            losses = dict(
                zip(("settlement", "land_cover"), torch.stack(self._recent).mean(0).tolist(), strict=True)
            )
            self._recent.clear()
            self.saved["losses"].append({"step": step, **losses})
            for logger in self.loggers:
                logger.log_metrics(losses, step)
        if self.trainer.is_global_zero and (step % self.settings.checkpoint_every == 0 or step == last):
            parts = {
                "network": self.network,
                "optimizer": self.trainer.optimizers[0],
                "schedule": self.schedule,
            }
            state = {name: part.state_dict() for name, part in parts.items()}  # type: ignore[attr-defined]
            with whole(self.checkpoint) as partial:
                buffer = io.BytesIO()  # torch reports a full disk as a RuntimeError
                torch.save({**state, "step": step, "losses": self.saved["losses"]}, buffer)
                partial.write_bytes(buffer.getvalue())
