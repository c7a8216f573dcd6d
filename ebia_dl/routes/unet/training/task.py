"""The Lightning module."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import LRSchedulerConfigType, OptimizerLRSchedulerConfig
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.optim import AdamW, Optimizer
from torch.optim.lr_scheduler import LRScheduler, OneCycleLR, ReduceLROnPlateau
from torchmetrics import MeanMetric
from torchmetrics.classification import MulticlassJaccardIndex

from ebia_dl.config import TrainerConfig, UNetConfig
from ebia_dl.config.components import Component, instantiate
from ebia_dl.config.models import unet_config
from ebia_dl.config.schema import FilePath, to_json, validate
from ebia_dl.errors import InputError
from ebia_dl.labels.legends import NO_COVER, Cover
from ebia_dl.routes.bundle import save_bundle
from ebia_dl.routes.unet.data.datamodules import SiteDataModule
from ebia_dl.routes.unet.models.loading import load_unet, load_weights
from ebia_dl.routes.unet.models.network import Batch, SettlementNet
from ebia_dl.routes.unet.training.bundling import make_bundle
from ebia_dl.routes.unet.training.losses import HeadLosses
from ebia_dl.routes.unet.training.metrics import EntityF1

WARM_UP = 0.15  # of the steps
_DEFAULTS = TrainerConfig()


class SettlementTask(LightningModule):
    """Learns settlements and land cover together, from the batches of a `SiteDataModule`.

    It logs `train_loss`. Validation logs `val_loss` and its parts `val_settlement` and `val_land_cover`;
    `val_iou`, the mean IoU of the land covers; `val_f1`, the strict F1 of whole settlements; and for
    TensorBoard a picture. Testing logs the same as `test_*`.

    A loss, optimiser or scheduler is given as in Hydra: `{"_target_": "torch.optim.SGD", "momentum": 0.9}`.

    Args:
        in_channels: the bands of the image.
        model: the name or the keys of a U-Net's config. Of weights, only its `encoder_weights` are loaded;
            `from_bundle` starts from a trained model.
        network: a module of your own, from (chip, band, y, x) to (chip, 9, y, x) logits: settlement, then the
            land covers. Give it again to `load_from_checkpoint`.
        learning_rate: at the peak of the schedule.
        weight_decay: of the default optimiser, AdamW.
        loss: of settlements. If it takes `weight`, it gets (chip, y, x) logits, shares and weights. Any other
            gets the labelled pixels alone, as (1, 1, pixel, 1) logits and shares.
        cover_loss: of land cover. It gets the labelled pixels, as (1, 8, pixel, 1) logits and
            (1, pixel, 1) classes.
        optimizer: it gets the parameters, and `learning_rate` unless it has an `lr`.
        lr_scheduler: in place of one cycle. It steps with the optimiser; `ReduceLROnPlateau` with validation.
        total_steps: of the one cycle. By default those of the trainer.

    Raises:
        InputError: if the model or a component cannot be built.

    Examples:
        >>> data = ebia_dl.SiteDataModule("valley.yaml")
        >>> task = ebia_dl.SettlementTask(len(data.bands))
        >>> lightning.Trainer(max_steps=1000).fit(task, datamodule=data)
    """

    def __init__(
        self,
        in_channels: int,
        model: str | Mapping[str, Any] | UNetConfig = "unet",
        *,
        network: nn.Module | None = None,
        learning_rate: float = _DEFAULTS.learning_rate,
        weight_decay: float = _DEFAULTS.weight_decay,
        loss: Mapping[str, Any] | None = None,
        cover_loss: Mapping[str, Any] | None = None,
        optimizer: Mapping[str, Any] | None = None,
        lr_scheduler: Mapping[str, Any] | None = None,
        total_steps: int | None = None,
    ) -> None:
        super().__init__()
        self.config = unet_config(model).from_scratch()
        named = {"loss": loss, "cover_loss": cover_loss, "optimizer": optimizer, "lr_scheduler": lr_scheduler}
        named = {key: validate(Component | None, component, key) for key, component in named.items()}
        numbers = {"learning_rate": learning_rate, "weight_decay": weight_decay, "total_steps": total_steps}
        # As plain values, so that a checkpoint loads with `weights_only`.
        self.hparams.update(in_channels=in_channels, model=to_json(self.config), **numbers, **named)
        self.network = SettlementNet(self.config, in_channels, pretrained=True, own=network)
        self.losses = HeadLosses(_own_loss(loss, "loss"), _own_loss(cover_loss, "cover_loss"))
        self.settlement_mean = MeanMetric(nan_strategy="disable")
        self.cover_mean = MeanMetric(nan_strategy="disable")
        self.iou = MulticlassJaccardIndex(len(Cover), ignore_index=NO_COVER)
        self.f1 = EntityF1()
        self.picture: Figure | None = None  # of the last validation
        self.writes_logs = True  # off where a callback writes them

    @classmethod
    def from_bundle(cls, checkpoint: str | Path, *, trust_code: bool = False, **kwargs: Any) -> Self:
        """The task with the network of a U-Net's bundle. `SiteDataset(site, checkpoint=...)` gives its input.

        Args:
            checkpoint: the folder of a bundle, or `world`.
            trust_code: whether a network that the bundle names may be imported.
            **kwargs: the other arguments of the task.

        Returns:
            The task, with the bundle's weights.
        """
        model = load_unet(checkpoint).model.trusted(trust_code)
        task = cls(len(model.bands), replace(unet_config(model.config), encoder_weights=None), **kwargs)
        load_weights(task.network, model.weights)
        return task

    def save_bundle(
        self, out: str | Path, data: SiteDataModule, *, network: Mapping[str, Any] | None = None
    ) -> Path:
        """Write the trained network as a bundle, which `predict` takes as its `checkpoint`.

        The thresholds are chosen on the validation ground. The test ground is not looked at.

        Args:
            out: the folder to write into.
            data: what the task was trained on. If that has extra bands, `predict` needs `extra_bands`.
            network: how to build a module of your own again: `{"_target_": "my_models.MyNet", "width": 24}`.

        Returns:
            The folder of the bundle.

        Raises:
            InputError: if the data do not fit the network, or the bundle would build another network.
        """
        own, folder = validate(Component | None, network, "network"), validate(FilePath, out, "out")
        save_bundle(make_bundle(self.network, self.config, data, own), folder)
        return folder  # type: ignore[no-any-return]

    def setup(self, stage: str) -> None:
        self.network.lay_out_for(self.trainer.strategy.root_device)

    def forward(self, batch: Batch | Tensor) -> Tensor:
        """(chip, 9, y, x) logits of a batch, or of its image if that is not temporal."""
        return self.network({"image": batch} if isinstance(batch, Tensor) else batch).float()  # type: ignore[no-any-return]

    def training_step(self, batch: Batch, batch_idx: int) -> dict[str, Tensor]:
        settlement, cover = self.losses(self(batch), batch)
        loss = settlement + self.config.cover_weight * cover
        self.log("train_loss", loss, logger=self.writes_logs, batch_size=len(batch["image"]))
        return {"loss": loss, "settlement": settlement.detach(), "land_cover": cover.detach()}

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        logits = self._score(batch)
        data = getattr(self.trainer, "datamodule", None)
        if batch_idx == 0 and self.trainer.is_global_zero and data is not None and hasattr(data, "plot"):
            found = {"probability": logits[:, 0].sigmoid(), "prediction": logits[:, 1:].argmax(1)}
            self.picture = data.plot({name: values[0] for name, values in {**batch, **found}.items()})

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self._score(batch)

    def predict_step(self, batch: Batch, batch_idx: int) -> dict[str, Tensor]:
        """The `probability` of a settlement, those of each `land_cover`, and the `bounds` of the chips."""
        logits = self(batch)
        found = {"probability": logits[:, 0].sigmoid(), "land_cover": logits[:, 1:].softmax(1)}
        return {**found, "bounds": batch["bounds"]}

    def _score(self, batch: Batch) -> Tensor:
        logits, known = self(batch), batch["mask_weight"] > 0
        settlement, cover = self.losses(logits, batch)
        self.settlement_mean.update(settlement, known.sum())
        self.cover_mean.update(cover, (batch["mask"] != NO_COVER).sum())
        self.iou.update(logits[:, 1:].argmax(1), batch["mask"])
        self.f1.update(
            (logits[:, 0] > 0) & known, (batch["mask_settlement"] >= 0.5) & known, batch["min_pixels"]
        )
        return logits  # type: ignore[no-any-return]

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")
        if self.writes_logs and not self.trainer.sanity_checking:
            self.log_picture(self.global_step)

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def _log_scores(self, stage: str) -> None:
        """Those that the ground has labels for."""
        scores: dict[str, Tensor] = {}
        if self.settlement_mean.weight:
            scores |= {"settlement": self.settlement_mean.compute(), "f1": self.f1.compute()}
        if self.cover_mean.weight:
            scores |= {"land_cover": self.cover_mean.compute(), "iou": self.iou.compute()}
        loss = scores.get("settlement", 0.0) + self.config.cover_weight * scores.get("land_cover", 0.0)
        named = {f"{stage}_{name}": score for name, score in {"loss": loss, **scores}.items()}
        self.log_dict(named, logger=self.writes_logs, sync_dist=True)
        for metric in (self.settlement_mean, self.cover_mean, self.iou, self.f1):
            metric.reset()

    def log_picture(self, step: int) -> None:
        """Send the last validation's picture to the loggers that take figures."""
        if not self.picture:
            return
        for logger in self.loggers:
            if add_figure := getattr(getattr(logger, "experiment", None), "add_figure", None):
                add_figure("validation", self.picture, step)

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        rate = self.hparams["learning_rate"]
        parameters = [p for p in self.parameters() if p.requires_grad]
        if component := self.hparams["optimizer"]:
            optimizer = instantiate(component, Optimizer, "optimizer", parameters, lr=rate)
        else:
            # Lightning cannot clip the gradients of a fused optimiser in mixed precision.
            fused = self.device.type != "mps" and not self.trainer.gradient_clip_val
            optimizer = AdamW(parameters, rate, weight_decay=self.hparams["weight_decay"], fused=fused)
        return {"optimizer": optimizer, "lr_scheduler": self._schedule(optimizer)}

    def _schedule(self, optimizer: Optimizer) -> LRSchedulerConfigType:
        if component := self.hparams["lr_scheduler"]:
            scheduler = instantiate(component, LRScheduler, "lr_scheduler", optimizer)
            if isinstance(scheduler, ReduceLROnPlateau):
                monitor = "val_f1" if scheduler.mode == "max" else "val_loss"
                return {"scheduler": scheduler, "interval": "epoch", "monitor": monitor}
            return {"scheduler": scheduler, "interval": "step"}
        steps = self.hparams["total_steps"] or self.trainer.estimated_stepping_batches
        if not 0 < steps < math.inf:
            raise InputError(
                "One cycle needs an end. Give the trainer 'max_steps', or the task 'lr_scheduler'."
            )
        cycle = OneCycleLR(
            optimizer,
            optimizer.defaults["lr"],
            max(int(steps), 20),
            pct_start=WARM_UP,
            cycle_momentum=bool("betas" in optimizer.defaults or optimizer.defaults.get("momentum")),
        )
        return {"scheduler": cycle, "interval": "step"}


def _own_loss(component: Mapping[str, Any] | None, key: str) -> nn.Module | None:
    return instantiate(component, nn.Module, key) if component else None
