"""The shallow U-Net, from smp's parts."""

from collections.abc import Sequence
from itertools import pairwise

from segmentation_models_pytorch.decoders.unet.decoder import UnetDecoder
from torch import Tensor, nn


def convolution(inputs: int, outputs: int, size: int = 3) -> nn.Sequential:
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, size, padding=size // 2, bias=False),
        nn.BatchNorm2d(outputs),
        nn.ReLU(True),
    )


class ShallowEncoder(nn.Module):
    """An encoder whose first stage keeps the full resolution: a hamlet is a few pixels wide."""

    def __init__(self, widths: Sequence[int]) -> None:
        super().__init__()
        self.out_channels = [widths[0], *widths]
        self.stages = nn.ModuleList(
            nn.Sequential(nn.MaxPool2d(2) if level else nn.Identity(), convolution(a, b), convolution(b, b))
            for level, (a, b) in enumerate(pairwise(self.out_channels))
        )

    def forward(self, image: Tensor) -> list[Tensor]:
        features = [image]
        for stage in self.stages:
            features.append(stage(features[-1]))
        return features


class ShallowUnet(nn.Module):
    """Takes and gives `widths[0]` channels."""

    def __init__(self, widths: Sequence[int]) -> None:
        super().__init__()
        self.encoder = ShallowEncoder(widths)
        self.decoder = UnetDecoder(self.encoder.out_channels, [*widths[-2::-1], widths[0]], len(widths))
        del self.decoder.blocks[-1]  # it restores a resolution that was never lost

    def forward(self, image: Tensor) -> Tensor:
        features: Tensor = self.decoder(self.encoder(image))
        return features
