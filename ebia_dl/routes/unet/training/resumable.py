"""A command's training: it resumes, and it goes on when memory runs out."""

import gc
import logging
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest
from ebia_dl.config import TrainerConfig, UNetConfig
from ebia_dl.config.models import schedule_needs_validation
from ebia_dl.errors import InputError
from ebia_dl.routes.devices import device_label, fast_dtype, is_out_of_memory
from ebia_dl.routes.protocol import VALIDATION_PICTURE, TrainingOptions
from ebia_dl.routes.unet.data.datamodules import ChipSource, SiteChips, SiteDataModule, SourceDataModule
from ebia_dl.routes.unet.data.samplers import as_list
from ebia_dl.routes.unet.training.callbacks import History, read_checkpoint
from ebia_dl.routes.unet.training.distributed import spawn_per_device
from ebia_dl.routes.unet.training.termination import Terminated
from ebia_dl.routes.unet.training.trainer import Job, fit
from ebia_dl.tiling.console import ONCE
from ebia_dl.tiling.runtime import Runtime

log = logging.getLogger(__name__)

EARLY_STOPPING_SHARE = 0.2  # of the ground, for validation, where the config sets none aside
_PRECISIONS: dict[torch.dtype, Any] = {
    torch.float32: "32-true",
    torch.bfloat16: "bf16-mixed",
    torch.float16: "16-mixed",
}


def train(
    config: UNetConfig,
    bands: Sequence[str],
    chips: SiteChips | ChipSource,
    training: TrainingOptions,
    runtime: Runtime,
) -> tuple[dict[str, Array], list[dict[str, float]]]:
    """The trained weights, and rows of losses and validation scores. An interrupted training is resumed."""
    settings, device = training.trainer, runtime.device
    start = training.start.model.trusted(runtime.trust_code) if training.start else None
    key = digest(config, settings, runtime.seed, start and start.key, chips.key)
    checkpoint = runtime.scratch / "training" / f"{key}.pt"
    if settings.precision == "auto":
        settings = replace(settings, precision=_PRECISIONS[fast_dtype(device)])
    data = _data_module(chips, settings, runtime.seed)
    job = Job(
        config,
        len(bands),
        start.weights if start else None,
        data,
        settings,
        _validates(data, settings),
        checkpoint,
        training.logs,
        runtime.seed,
        device,
        _device_count(settings.devices, device),
    )
    if not (saved := read_checkpoint(checkpoint)).get("finished"):
        _fit_within_memory(replace(job, parts=saved.get("parts", 1)))
        saved = read_checkpoint(checkpoint)
    if saved["step"] < settings.max_steps:
        log.info("The training stopped early, at step %d.", saved["step"])
    if training.logs and job.picture.exists():
        training.logs.mkdir(parents=True, exist_ok=True)
        shutil.copy(job.picture, training.logs / VALIDATION_PICTURE)
    return _finite_weights(saved["network"]), saved[History.__qualname__]["rows"]


def _data_module(
    chips: SiteChips | ChipSource, settings: TrainerConfig, seed: int
) -> SiteDataModule | SourceDataModule:
    batch_size, size, workers = settings.batch_size, settings.chip_size, settings.loader_workers
    if not isinstance(chips, SiteChips):
        return SourceDataModule(chips, batch_size, size, workers, seed)
    share = settings.validation_share or (EARLY_STOPPING_SHARE if settings.patience else 0)
    data = SiteDataModule(
        chips.datasets, batch_size, size, None, workers, val_share=share, test_share=0, seed=seed
    )
    data.setup("fit")  # once, for all processes
    return data


def _validates(data: SiteDataModule | SourceDataModule, settings: TrainerConfig) -> bool:
    sites = as_list(getattr(data, "val_dataset", None) or [])
    if settings.patience and not sites:
        raise InputError(
            "trainer.patience: there is no ground to validate on. It takes a site with settlements in two "
            "places or more; or set trainer.patience=null."
        )
    if not sites and schedule_needs_validation(settings):
        raise InputError("trainer.lr_scheduler: it needs validation. Set trainer.validation_share=0.2.")
    has_cover = (site.training_data.target.mapped["mask_cover"].any() for site in sites)
    if settings.patience and settings.monitor == "val_iou" and not any(has_cover):
        raise InputError("trainer.monitor: 'val_iou' needs land cover. Add 'land_cover' to the site.")
    return bool(sites)


def _fit_within_memory(job: Job) -> None:
    """Fit, with each step in twice as many parts whenever a device runs out of memory."""
    where = device_label(job.device) if job.devices == 1 else f"{job.devices} × {device_label(job.device)}"
    log.info("Training on %s with precision %s.", where, job.settings.precision, extra=ONCE)
    while True:
        if step := read_checkpoint(job.checkpoint).get("step"):
            log.info("Resuming the training from step %d.", step)
        try:
            if job.devices == 1:
                return fit(job)
            return spawn_per_device(partial(fit, job), job.devices, job.checkpoint.parent)
        except Terminated:
            step = read_checkpoint(job.checkpoint).get("step", 0)
            log.warning("SIGTERM ended the training at step %d. The same command resumes from there.", step)
            raise
        except RuntimeError as error:
            if not is_out_of_memory(error):
                raise
            job = replace(job, parts=2 * job.parts)
            if job.settings.batch_size // job.parts < 2:
                raise InputError(
                    "The device runs out of memory even with two chips. Lower 'trainer.chip_size'."
                ) from error
        log.warning("The device ran out of memory, so each step is now taken in %d parts.", job.parts)
        job.data.trainer = None
        gc.collect()  # the failed trainer's tensors are held in cycles


def _finite_weights(weights: Mapping[str, Tensor]) -> dict[str, Array]:
    if not all(tensor.isfinite().all() for tensor in weights.values()):
        raise InputError(
            "The training diverged. Lower 'trainer.learning_rate', or set trainer.precision=32-true."
        )
    return {name: tensor.contiguous().numpy() for name, tensor in weights.items()}


def _device_count(wanted: int | str, device: str) -> int:
    if device != "cuda":
        if isinstance(wanted, int) and wanted > 1 and device != "cpu":
            raise InputError(f"trainer.devices: {device} is one device. Use device=cuda for several.")
        return wanted if isinstance(wanted, int) else 1
    if isinstance(wanted, int) and wanted > torch.cuda.device_count():
        raise InputError(f"trainer.devices: this machine has {torch.cuda.device_count()} GPUs, not {wanted}.")
    return wanted if isinstance(wanted, int) else torch.cuda.device_count()
