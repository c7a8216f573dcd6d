"""Making the statistics of batch norms true again, after a training that held them still."""

from collections import defaultdict
from collections.abc import Iterable

import torch
from torch import Tensor, nn


@torch.no_grad()
def measure_norms(network: nn.Module, batches: Iterable[object]) -> None:
    """The output stays the same. A fine-tuning measures each batch, and stale statistics would jolt it."""
    moments: dict[nn.BatchNorm2d, list[Tensor]] = defaultdict(list)

    def record(norm: nn.BatchNorm2d, inputs: tuple[Tensor]) -> None:
        moments[norm].append(torch.stack([(inputs[0] ** power).mean((0, 2, 3)) for power in (1, 2)]))

    norms = [each for each in network.modules() if isinstance(each, nn.BatchNorm2d)]
    hooks = [norm.register_forward_pre_hook(record) for norm in norms]
    for batch in batches:
        network(batch)
    for norm, hook in zip(norms, hooks, strict=True):
        hook.remove()
        mean, square = torch.stack(moments[norm]).mean(0)
        variance = (square - mean**2).clamp(min=0)
        slope = norm.weight / (norm.running_var + norm.eps).sqrt()
        norm.bias += slope * (mean - norm.running_mean)
        norm.weight.copy_(slope * (variance + norm.eps).sqrt())
        norm.running_mean, norm.running_var = mean, variance
