"""The pair network: it sees two years at once, and gives the ground that is settlement in one alone."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from ebia_dl.imagery.scene import ROLES
from ebia_dl.routes.unet.data.robust import COLOUR_CHANNELS
from ebia_dl.routes.unet.models.fine_resnet import FEATURES, FineResNet
from ebia_dl.routes.unet.models.shallow import convolution

HALO = 64  # pixels: as far as it sees
_DETAIL = slice(COLOUR_CHANNELS.index("blue_detail"), COLOUR_CHANNELS.index("swir2_detail") + 1)


class PairNetwork(nn.Module):
    """Takes `robust.COLOUR_CHANNELS` of the first year's chips, then those of the other's, as one batch.

    It gives each chip two logits: of being settlement, and of being so in its own year alone. Both years
    pass the same `FineResNet`, and are shown each other at three places, so their order does not matter.
    """

    def __init__(self) -> None:
        super().__init__()
        self.unet = FineResNet(None)
        self.settled = nn.Conv2d(FEATURES, 1, 1)
        self.at_whole, self.at_eighth = _Comparison(32, len(ROLES)), _Comparison(128)
        self.alone = nn.Sequential(
            convolution(2 * FEATURES + 32, 32, 1), convolution(32, 16), nn.Conv2d(16, 1, 1)
        )

    def forward(self, image: Tensor) -> Tensor:
        """The sides of `image` are multiples of `fine_resnet.STRIDE`."""
        detail = image[:, _DETAIL]
        whole = self.at_whole(self.unet.whole(image), (detail * other_year(detail)).clamp(-4, 4))
        half, quarter, eighth = self.unet.encode(image, whole)
        features = self.unet.decode(self.at_eighth(eighth), quarter, half, whole)
        settled = self.settled(features)
        # What two separate maps would say, and a correction.
        both_maps = functional.logsigmoid(settled) + functional.logsigmoid(-other_year(settled))
        alone = 0.5 * both_maps + self.alone(torch.cat([features, other_year(features), whole], 1))
        return torch.cat([settled, alone], 1)


def other_year(values: Tensor) -> Tensor:
    return torch.cat(values.chunk(2)[::-1])


class _Comparison(nn.Module):
    """Adds what the other year says to a year's features. It starts at zero, and so leaves them intact."""

    def __init__(self, width: int, further: int = 0) -> None:
        super().__init__()
        self.mix = convolution(3 * width + further, inner := min(width, 64), 1)
        self.spread = nn.Conv2d(inner, width, 3, padding=1)
        for parameter in self.spread.parameters():
            nn.init.zeros_(parameter)

    def forward(self, own: Tensor, *further: Tensor) -> Tensor:
        other = other_year(own)
        mixed: Tensor = self.spread(self.mix(torch.cat([own, other, (own - other).abs(), *further], 1)))
        return own + mixed
