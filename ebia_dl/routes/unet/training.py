"""Running Lightning."""

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment  # type: ignore[attr-defined]

from ebia_dl.config import UNetConfig
from ebia_dl.geo.runtime import Runtime
from ebia_dl.routes.devices import fast_dtype, is_out_of_memory
from ebia_dl.routes.protocol import Training
from ebia_dl.routes.unet.data import ChipDataModule, ChipSource
from ebia_dl.routes.unet.network import SettlementNet
from ebia_dl.routes.unet.task import SettlementTask
from ebia_dl.support.arrays import Array
from ebia_dl.support.errors import InputError
from ebia_dl.support.files import digest
from ebia_dl.support.terminal import progress

log = logging.getLogger(__name__)

_PRECISIONS: dict[torch.dtype, Any] = {
    torch.float32: "32-true",
    torch.bfloat16: "bf16-mixed",
    torch.float16: "16-mixed",
}


def train(
    config: UNetConfig, bands: Sequence[str], chips: ChipSource, training: Training, runtime: Runtime
) -> tuple[dict[str, Array], list[dict[str, float]]]:
    """The trained weights and their losses. An interrupted training of the same things is resumed."""
    settings, start = training.trainer, training.start.model if training.start else None
    key = digest(config, settings, runtime.seed, start and start.key, chips.key)
    checkpoint = runtime.scratch / "training" / f"{key}.pt"
    devices = _device_count(settings.devices, runtime.device)
    parts = 1
    while True:
        with torch.random.fork_rng([]):
            torch.manual_seed(runtime.seed)
            network = SettlementNet(config, len(bands), pretrained=start is None)
        if start is not None:
            network.load_state_dict({name: torch.tensor(array) for name, array in start.weights.items()})
        task = SettlementTask(network, config, settings, checkpoint)
        if (step := task.saved["step"]) == settings.max_steps:
            return _weights_of(network), task.saved["losses"]
        if step:
            log.info("Resuming the training from step %d.", step)
        data = ChipDataModule(chips, settings, runtime.seed, step, parts, devices)
        try:
            with _quiet(), progress("Training", (settings.max_steps - step) * parts) as advance:
                callbacks: list[Callback] = [_Advance(advance)] if devices == 1 else []
                _trainer(training, runtime.device, devices, parts, callbacks).fit(task, datamodule=data)
        except RuntimeError as error:
            if not is_out_of_memory(error):
                raise
            if settings.batch_size // (parts := 2 * parts) < 2:
                raise InputError(
                    "The device runs out of memory even with two chips. Lower 'trainer.chip_size'."
                ) from error
            log.warning("The device ran out of memory, so each step is now taken in %d parts.", parts)


def _weights_of(network: SettlementNet) -> dict[str, Array]:
    if not all(tensor.isfinite().all() for tensor in network.state_dict().values()):
        raise InputError(
            "The training diverged. Lower 'trainer.learning_rate', or set trainer.precision=32-true."
        )
    return {name: tensor.contiguous().numpy() for name, tensor in network.state_dict().items()}


def _device_count(wanted: int | str, device: str) -> int:
    if device != "cuda":
        if isinstance(wanted, int) and wanted > 1 and device != "cpu":
            raise InputError(f"trainer.devices: {device} is one device. Use device=cuda for several.")
        return wanted if isinstance(wanted, int) else 1
    if isinstance(wanted, int) and wanted > torch.cuda.device_count():
        raise InputError(f"trainer.devices: this machine has {torch.cuda.device_count()} GPUs, not {wanted}.")
    return wanted if isinstance(wanted, int) else torch.cuda.device_count()


def _trainer(training: Training, device: str, devices: int, parts: int, callbacks: list[Callback]) -> Trainer:
    settings, (kind, _, number) = training.trainer, device.partition(":")
    return Trainer(
        accelerator=kind,
        devices=[int(number)] if number else devices,
        # Spawned, so that the rest of the command is not run once for each device.
        strategy="auto" if devices == 1 else "ddp_spawn",
        plugins=[LightningEnvironment()],  # or under SLURM it would take the job's tasks for its own
        precision=_PRECISIONS[fast_dtype(device)] if settings.precision == "auto" else settings.precision,
        max_epochs=1,
        accumulate_grad_batches=parts,
        use_distributed_sampler=False,
        callbacks=callbacks,
        logger=_loggers(training.logs, settings.tensorboard),
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )


def _loggers(folder: Path | None, tensorboard: bool) -> list[Logger]:
    if folder is None:
        return []
    board = [TensorBoardLogger(folder, "", "", default_hp_metric=False)] if tensorboard else []
    return [CSVLogger(folder, "", ""), *board]


class _Advance(Callback):
    def __init__(self, advance: Callable[[], None]) -> None:
        self.advance = advance

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        self.advance()


@contextmanager
def _quiet() -> Iterator[None]:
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
