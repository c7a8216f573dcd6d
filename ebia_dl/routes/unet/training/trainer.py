"""One attempt at a training, under Lightning, in one process."""

import logging
import math
import signal
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping, ProgressBar
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment  # type: ignore[attr-defined]
from lightning.pytorch.utilities.exceptions import SIGTERMException

from ebia_dl.common.arrays import Array
from ebia_dl.config import TrainerConfig, UNetConfig
from ebia_dl.config.components import instantiate
from ebia_dl.config.models import RESNETS, SHALLOW
from ebia_dl.errors import InputError
from ebia_dl.routes.unet.data.datamodules import SiteDataModule, SourceDataModule
from ebia_dl.routes.unet.data.loader import ChipNumbers
from ebia_dl.routes.unet.models.loading import load_weights
from ebia_dl.routes.unet.models.network import SettlementNet
from ebia_dl.routes.unet.training.callbacks import (
    BestWeights,
    History,
    Progress,
    ResumeCheckpoint,
    read_checkpoint,
)
from ebia_dl.routes.unet.training.distributed import ReportFailure, ddp_strategy
from ebia_dl.routes.unet.training.task import SettlementTask
from ebia_dl.routes.unet.training.termination import Terminated, Termination


@dataclass(frozen=True)
class Job:
    """All that a process needs for its part of a training. It holds no tensor, so it pickles plainly."""

    config: UNetConfig
    bands: int
    weights: Mapping[str, Array] | None  # to start from
    data: SiteDataModule | SourceDataModule
    settings: TrainerConfig  # with its precision chosen
    validates: bool
    checkpoint: Path
    logs: Path | None
    seed: int
    device: str
    devices: int
    parts: int = 1  # of each step, where a whole batch does not fit the device

    @property
    def picture(self) -> Path:
        return self.checkpoint.with_suffix(".png")


def fit(job: Job) -> None:
    """Train from the job's checkpoint, if there is one, and leave the result in it."""
    settings, saved = job.settings, read_checkpoint(job.checkpoint)
    first, last = saved.get("step", 0), settings.max_steps
    epoch = math.ceil(last / settings.validations) if job.validates else last  # in steps
    job.data.batch_size = settings.batch_size // job.parts
    chips = job.data.batch_size * job.parts * job.devices  # of a step
    job.data.numbers = ChipNumbers(epoch * chips, first * chips, last * chips)
    if isinstance(job.data, SiteDataModule):
        job.data.keep_on_device = job.parts == 1

    with Termination() as termination, _silence_lightning(), _translate_exits(), torch.random.fork_rng([]):
        torch.manual_seed(job.seed)
        task = _task(job, needs_encoder_weights=job.weights is None and not saved)
        callbacks = [
            *([ReportFailure()] if job.devices > 1 else []),
            *_chosen_callbacks(settings),
            Progress(first, last),
            History(first, max(last // 100, 1), job.picture),
            ResumeCheckpoint(job.checkpoint, saved, settings.checkpoint_every, job.seed, termination),
        ]
        _trainer(job, math.ceil(last / epoch) - first // epoch, callbacks).fit(task, datamodule=job.data)


def _task(job: Job, needs_encoder_weights: bool) -> SettlementTask:
    settings = job.settings
    task = SettlementTask(
        job.bands,
        job.config if needs_encoder_weights else replace(job.config, encoder_weights=None),
        learning_rate=settings.learning_rate,
        weight_decay=settings.weight_decay,
        loss=settings.loss,
        cover_loss=settings.cover_loss,
        optimizer=settings.optimizer,
        lr_scheduler=settings.lr_scheduler,
        total_steps=settings.max_steps,
    )
    task.writes_logs = False
    if job.weights is not None:
        load_weights(task.network, job.weights)
    if job.config.architecture != "unet":
        _try_chip(task.network, job.config, settings.chip_size)
    return task


@torch.no_grad()
def _try_chip(network: SettlementNet, config: UNetConfig, size: int) -> None:
    try:
        network.eval().segment(torch.zeros(1, config.widths[0], size, size))
    except (RuntimeError, AssertionError, ValueError) as error:
        raise InputError(
            f"model.architecture: this {config.architecture} cannot take chips of {size} pixels "
            f"({str(error)[:80].rstrip('.')}). Raise 'trainer.chip_size', or check 'model.architecture_args'."
        ) from error
    network.train()


def _chosen_callbacks(settings: TrainerConfig) -> list[Callback]:
    named = settings.callbacks or ()
    components = named.values() if isinstance(named, Mapping) else named
    callbacks = [instantiate(component, Callback, "trainer.callbacks") for component in components]
    if settings.patience:
        mode = "min" if settings.monitor == "val_loss" else "max"
        stopping = EarlyStopping(
            settings.monitor, 0, settings.patience, mode=mode, check_on_train_epoch_end=False
        )
        callbacks += [stopping, BestWeights(settings.monitor, mode)]
    return callbacks


def _trainer(job: Job, epochs: int, callbacks: list[Callback]) -> Trainer:
    (kind, _, number), config = job.device.partition(":"), job.config
    # smp's encoders keep the stages that a shallower decoder does not use.
    is_foreign = config.encoder not in (SHALLOW, *RESNETS) or config.network is not None
    precision: Any = job.settings.precision
    return Trainer(
        accelerator=kind,
        devices=[int(number)] if number else job.devices,
        strategy="auto" if job.devices == 1 else ddp_strategy(job.device, is_foreign),
        plugins=[LightningEnvironment()],  # or under SLURM it would take the job's tasks for its own
        precision=precision,
        max_epochs=epochs,
        reload_dataloaders_every_n_epochs=1,  # the first and the last epoch may be short
        accumulate_grad_batches=job.parts,
        num_sanity_val_steps=0,
        callbacks=callbacks,
        logger=_loggers(job.logs, job.settings),
        default_root_dir=job.logs or job.checkpoint.parent,
        enable_checkpointing=any(isinstance(each, Checkpoint) for each in callbacks),
        enable_progress_bar=any(isinstance(each, ProgressBar) for each in callbacks),
        enable_model_summary=False,
    )


def _loggers(folder: Path | None, settings: TrainerConfig) -> list[Logger]:
    if folder is None:
        return []
    loggers: list[Logger] = [CSVLogger(folder, "", "")]
    if settings.tensorboard:
        loggers.append(TensorBoardLogger(folder, "", "", default_hp_metric=False))
    if settings.logger:
        loggers.append(instantiate(settings.logger, Logger, "trainer.logger", save_dir=str(folder)))  # type: ignore[type-abstract]
    return loggers


@contextmanager
def _translate_exits() -> Iterator[None]:
    """Lightning's ways to end, as this package's."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        yield
    except MisconfigurationException as error:
        raise InputError(f"trainer: {error}") from error
    except SIGTERMException:  # in the moment before the first step, when Lightning has the signal
        raise Terminated from None
    except SystemExit as error:
        if not isinstance(error.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, on_interrupt)  # Lightning leaves it ignored
        raise error.__context__ from None


@contextmanager
def _silence_lightning() -> Iterator[None]:
    """Lightning's hints are about choices that are made here."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
