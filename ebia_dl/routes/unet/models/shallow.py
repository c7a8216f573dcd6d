"""The shallow U-Net, from smp's parts."""

from collections.abc import Sequence
from itertools import pairwise

from segmentation_models_pytorch.base import SegmentationHead, SegmentationModel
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


class ShallowUnet(SegmentationModel):  # type: ignore[misc]
    """Takes and gives `widths[0]` channels."""

    requires_divisible_input_shape = False

    def __init__(self, widths: Sequence[int]) -> None:
        super().__init__()
        # First all of `smp.Unet`, in its order, so that a seed gives the weights that it gives there.
        self.encoder = ShallowEncoder(widths)
        self.decoder = UnetDecoder(self.encoder.out_channels, [*widths[-2::-1], widths[0]], len(widths))
        self.segmentation_head = SegmentationHead(widths[0], 1)
        self.classification_head = None
        self.initialize()
        self.segmentation_head = nn.Identity()
        del self.decoder.blocks[-1]  # it restores a resolution that was never lost
        for layer in self.decoder.modules():
            if isinstance(layer, nn.Conv2d):
                layer.reset_parameters()  # smp's larger weights learn too slowly in a short training
