"""Training with the statistics of the batch norms held still.

Ten chips from all over the world differ so much that the statistics of one batch shift every score by
chance. A network that has learnt much already gains more without that noise.
"""

from collections import defaultdict
from dataclasses import replace

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor, nn

from ebia_dl.config import TrainerConfig
from ebia_dl.routes.protocol import Model
from ebia_dl.routes.unet.models.loading import load_network, weights_of
from ebia_dl.routes.unet.pretraining.chips import PretrainingChips
from ebia_dl.routes.unet.pretraining.fit import first_batches
from ebia_dl.tiling.runtime import Runtime


class FreezeNorms(Callback):
    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for norm in _norms_of(pl_module):
            norm.eval()


@torch.no_grad()
def with_measured_norms(
    model: Model, chips: PretrainingChips, trainer: TrainerConfig, runtime: Runtime
) -> Model:
    """The same output, from batch norms whose statistics are true again, as a later training expects."""
    network = load_network(model).to(runtime.device)
    moments: dict[nn.Module, list[Tensor]] = defaultdict(list)

    def record(norm: nn.Module, inputs: tuple[Tensor]) -> None:
        moments[norm].append(torch.stack([(inputs[0] ** power).mean((0, 2, 3)) for power in (1, 2)]))

    for norm in _norms_of(network):
        norm.register_forward_pre_hook(record)
    for batch in first_batches(chips, trainer, runtime):
        network(batch)
    for norm in _norms_of(network):
        mean, square = torch.stack(moments[norm]).mean(0)
        variance = (square - mean**2).clamp(min=0)
        slope = norm.weight / (norm.running_var + norm.eps).sqrt()
        norm.bias += slope * (mean - norm.running_mean)
        norm.weight.copy_(slope * (variance + norm.eps).sqrt())
        norm.running_mean, norm.running_var = mean, variance
    return replace(model, weights=weights_of(network))


def _norms_of(network: nn.Module) -> list[nn.BatchNorm2d]:
    return [each for each in network.modules() if isinstance(each, nn.BatchNorm2d)]
