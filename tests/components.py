"""What a user's config might name by `_target_`."""

import os
import signal

import torch
from lightning.pytorch import Callback
from torch import nn


class Tiny(nn.Sequential):
    def __init__(self, in_channels, classes):
        super().__init__(nn.Conv2d(in_channels, 4, 1), nn.Dropout(0.2), nn.Conv2d(4, classes, 3, padding=1))


class Signal(Callback):
    """Sends a signal in the step after `step`, to this process or to its parent. It does so once."""

    def __init__(self, step, name="SIGTERM", to_parent=False):
        self.step, self.signal, self.to_parent, self.sent = step, signal.Signals[name], to_parent, False

    def state_dict(self):
        return {"sent": self.sent}

    def load_state_dict(self, state):
        self.sent = state["sent"]

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == self.step and trainer.is_global_zero and not self.sent:
            self.sent, handler = True, signal.getsignal(self.signal)
            if self.to_parent:  # wait until it has been passed on
                arrived = []
                signal.signal(self.signal, lambda *given: arrived.append(handler(*given)))
                os.kill(os.getppid(), self.signal)
                while not arrived:
                    signal.pause()
            else:
                signal.raise_signal(self.signal)


class SmallDevice(Callback):
    """The last process runs out of memory on more than so many chips."""

    def __init__(self, chips):
        self.chips = chips

    def on_train_batch_start(self, trainer, task, batch, index):
        if trainer.global_rank == trainer.world_size - 1 and len(batch["image"]) > self.chips:
            raise torch.OutOfMemoryError


class FailsAndHangs(Callback):
    """The last process fails, and then waits without end while it clears up, as one does on NCCL."""

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_rank == trainer.world_size - 1:
            raise ValueError("the last process failed")

    def on_exception(self, *_):
        while True:
            signal.pause()
