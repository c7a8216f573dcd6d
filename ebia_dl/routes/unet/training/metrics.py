"""Scores of whole settlements, while training."""

import shapely
import torch
from torch import Tensor
from torchmetrics import Metric

from ebia_dl.common.arrays import Array
from ebia_dl.evaluation.matching import match
from ebia_dl.evaluation.metrics import accuracies, counts
from ebia_dl.geo.grid import HECTARE, Window
from ebia_dl.tiling.vectorise import polygonize


class EntityF1(Metric):
    """Strict F1 at IoU 0.5 of the connected regions of each chip, before any post-processing."""

    higher_is_better, full_state_update = True, False
    outcomes: Tensor  # TP, FP and FN

    def __init__(self) -> None:
        super().__init__()
        self.add_state("outcomes", torch.zeros(3, dtype=torch.long), "sum")

    def update(self, mapped: Tensor, reference: Tensor, min_pixels: Tensor) -> None:
        """Of (chip, y, x) masks, and for each chip the area of the smallest settlement that is scored."""
        for ours, theirs, smallest in zip(mapped, reference, min_pixels.flatten().tolist(), strict=True):
            found = counts(match(_regions(ours), _regions(theirs), smallest * (1 - 1e-6)))
            self.outcomes += torch.tensor(found, device=self.device)

    def compute(self) -> Tensor:
        return torch.tensor(float(accuracies(*self.outcomes.tolist())[2]), device=self.device)


def _regions(mask: Tensor) -> Array:
    """As polygons in which a pixel is a hectare."""
    polygons = polygonize(mask.cpu().numpy(), Window(0, 0, *mask.shape))
    return shapely.transform(polygons, lambda xy: xy * HECTARE**0.5)  # type: ignore[no-any-return]
