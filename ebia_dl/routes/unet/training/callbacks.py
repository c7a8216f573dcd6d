"""What a command's training does besides its steps: keep curves, save itself, and show progress."""

import io
import pickle
from contextlib import ExitStack
from pathlib import Path
from typing import Any, cast

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from ebia_dl.common.atomic import atomic_write
from ebia_dl.errors import InputError
from ebia_dl.routes.unet.training.task import SettlementTask
from ebia_dl.routes.unet.training.termination import Terminated, Termination
from ebia_dl.tiling.console import progress

HEADS = ("settlement", "land_cover")


class StepCallback(Callback):
    """Counts optimiser steps from the start of the whole training, which may have been resumed."""

    def __init__(self, first_step: int) -> None:
        self.first_step = first_step

    def step(self, trainer: Trainer) -> int:
        return self.first_step + trainer.global_step

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if (batch_idx + 1) % trainer.accumulate_grad_batches == 0:
            self.on_step_end(trainer, pl_module)

    def on_step_end(self, trainer: Trainer, task: LightningModule) -> None: ...


class History(StepCallback):
    """Rows of mean losses and of each validation's scores, for the loggers and the bundle."""

    def __init__(self, first_step: int, every: int, picture: Path) -> None:
        super().__init__(first_step)
        self.every, self.picture = every, picture
        self.rows: list[dict[str, float]] = []
        self._recent: list[Tensor] = []

    def state_dict(self) -> dict[str, Any]:
        return {"rows": self.rows}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.rows = state_dict["rows"]

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for row in self.rows:  # an interrupted run leaves no logs
            _log(trainer, {name: value for name, value in row.items() if name != "step"}, int(row["step"]))

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self._recent.append(torch.stack([outputs[head] for head in HEADS]))
        super().on_train_batch_end(trainer, pl_module, outputs, batch, batch_idx)

    def on_step_end(self, trainer: Trainer, task: LightningModule) -> None:
        if (step := self.step(trainer)) % self.every == 0 or trainer.is_last_batch or trainer.should_stop:
            losses = dict(zip(HEADS, torch.stack(self._recent).mean(0).tolist(), strict=True))
            self._recent.clear()
            self.rows.append({"step": step, **losses})
            _log(trainer, losses, step)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        task = cast(SettlementTask, pl_module)
        scores = {name: float(v) for name, v in trainer.callback_metrics.items() if name.startswith("val_")}
        self.rows[-1] |= scores
        _log(trainer, scores, self.step(trainer))
        if task.picture:
            task.picture.suptitle(f"Validation ground at step {self.step(trainer)}")
            with atomic_write(self.picture) as partial:
                task.picture.savefig(partial, dpi=110)
            task.log_picture(self.step(trainer))


def _log(trainer: Trainer, metrics: dict[str, float], step: int) -> None:
    for logger in trainer.loggers:
        logger.log_metrics(metrics, step)


class BestWeights(Callback):
    """Ends the training with the weights of its best validation."""

    def __init__(self, monitor: str, mode: str) -> None:
        self.monitor = monitor
        self.sign = 1 if mode == "max" else -1
        self.best: dict[str, Any] = {}

    def state_dict(self) -> dict[str, Any]:
        return self.best

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best = state_dict

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        merit = self.sign * float(trainer.callback_metrics[self.monitor])
        if merit >= self.best.get("merit", -torch.inf):
            weights = {name: each.to("cpu", copy=True) for name, each in pl_module.state_dict().items()}
            self.best = {"merit": merit, "weights": weights}

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.best:
            pl_module.load_state_dict(self.best["weights"])


class ResumeCheckpoint(StepCallback):
    """Saves the training every so many steps, on SIGTERM and at its end, and takes it up from `saved`.

    Lightning's own checkpoints count batches, so they cannot resume with each step in more parts.
    """

    def __init__(
        self, path: Path, saved: dict[str, Any], every: int, seed: int, termination: Termination
    ) -> None:
        super().__init__(saved.get("step", 0))
        self.path, self.saved, self.every, self.seed, self.termination = path, saved, every, seed, termination

    def _stateful(self, trainer: Trainer) -> dict[str, Any]:
        return {
            "network": cast(SettlementTask, trainer.lightning_module).network,
            "losses": cast(SettlementTask, trainer.lightning_module).losses,
            "optimizer": trainer.optimizers[0],
            "schedule": trainer.lr_scheduler_configs[0].scheduler,
            type(trainer.precision_plugin).__name__: trainer.precision_plugin,
            **{callback.state_key: callback for callback in trainer.callbacks},  # type: ignore[attr-defined]
        }

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for name, part in self._stateful(trainer).items():
            if self.saved.get(name):
                part.load_state_dict(self.saved[name])

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.termination.listen()  # in place of Lightning, which would save nothing and exit with status 0

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        if batch_idx % trainer.accumulate_grad_batches == 0:  # so that dropout resumes too
            torch.default_generator.manual_seed(hash((self.seed, self.step(trainer), trainer.global_rank)))

    def on_step_end(self, trainer: Trainer, task: LightningModule) -> None:
        if not trainer.is_last_batch:  # an epoch is saved once it has been validated
            self._save_or_stop(trainer, self.step(trainer) % self.every == 0)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._save_or_stop(trainer, trainer.current_epoch > 0)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._save(trainer, finished=True)

    def _save_or_stop(self, trainer: Trainer, is_due: bool) -> None:
        stop = trainer.strategy.reduce_boolean_decision(self.termination.received, all=False)
        if is_due or stop:
            self._save(trainer, finished=False)
        if stop:
            trainer.strategy.barrier()  # until the first process has saved
            raise Terminated

    def _save(self, trainer: Trainer, finished: bool) -> None:
        if trainer.is_global_zero:
            state = {name: part.state_dict() for name, part in self._stateful(trainer).items()}
            buffer = io.BytesIO()  # torch reports a full disk as a RuntimeError
            where = {"step": self.step(trainer), "parts": trainer.accumulate_grad_batches}
            torch.save({**state, **where, "finished": finished}, buffer)
            with atomic_write(self.path) as partial:
                partial.write_bytes(buffer.getvalue())


def read_checkpoint(path: Path) -> dict[str, Any]:
    """What `ResumeCheckpoint` saved, if anything."""
    try:
        return torch.load(path, "cpu", weights_only=True) if path.exists() else {}
    except pickle.UnpicklingError as error:
        raise InputError(
            "trainer: the training's state cannot be read back. The 'state_dict' of a callback, optimiser or "
            "scheduler of your own may hold only tensors and plain values."
        ) from error


class Progress(StepCallback):
    """A bar, which the first process draws."""

    def __init__(self, first_step: int, last_step: int) -> None:
        super().__init__(first_step)
        self.total, self._bar = last_step - first_step, ExitStack()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._advance = self._bar.enter_context(
            progress("Training", self.total if trainer.is_global_zero else 0)
        )

    def on_step_end(self, trainer: Trainer, task: LightningModule) -> None:
        self._advance()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar.close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._bar.close()
