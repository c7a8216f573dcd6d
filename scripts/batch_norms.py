"""Making batch norms fit for fine-tuning again, after a training that held them still."""

from collections import defaultdict
from collections.abc import Iterable

import torch
from torch import Tensor, nn

from ebia_dl.routes.unet.models.fine_resnet import FineResNet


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


@torch.no_grad()
def shrink_features(unet: FineResNet, factor: float) -> None:
    """The output stays the same. Features grow while norms are held still, and would then learn slowly."""
    first, last = (unet.whole[0][1], unet.true_colour[1]), unet.decoder[-1][1]
    for module in unet.modules():
        if isinstance(module, nn.Conv2d) and module.bias is not None:
            module.bias *= factor
        if isinstance(module, nn.BatchNorm2d) and module is not last:
            module.weight *= factor
            module.bias *= factor
        if isinstance(module, nn.BatchNorm2d) and module not in first:
            module.running_mean *= factor
            module.running_var = factor**2 * (module.running_var + module.eps) - module.eps
