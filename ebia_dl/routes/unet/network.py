"""The network."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import segmentation_models_pytorch as smp
import torch
from segmentation_models_pytorch.encoders._base import EncoderMixin
from torch import Tensor, nn

from ebia_dl.config import UNetConfig
from ebia_dl.labels.legends import Cover
from ebia_dl.routes.unet.temporal import CHANNELS, TemporalEncoder
from ebia_dl.support.errors import InputError

SHALLOW = "shallow"
Batch = Mapping[str, Tensor]


def _convolution(inputs: int, outputs: int, size: int = 3) -> nn.Sequential:
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, size, padding=size // 2, bias=False),
        nn.BatchNorm2d(outputs),
        nn.ReLU(True),
    )


class ShallowEncoder(nn.Module, EncoderMixin):  # type: ignore[misc]
    """An encoder whose first stage keeps the full resolution: a hamlet is a few pixels wide."""

    def __init__(self, depth: int, widths: Sequence[int], output_stride: int) -> None:
        super().__init__()
        self._depth, self._in_channels, self._output_stride = depth, widths[0], output_stride
        self._out_channels = [widths[0], *widths]
        self.stages = nn.ModuleList(
            nn.Sequential(nn.MaxPool2d(2) if level else nn.Identity(), _convolution(a, b), _convolution(b, b))
            for level, (a, b) in enumerate(pairwise(self._out_channels))
        )

    def set_in_channels(self, in_channels: int, pretrained: bool = True) -> None:
        """The stem before this encoder already gives its first width."""

    def forward(self, image: Tensor) -> list[Tensor]:
        features = [image]
        for stage in self.stages:
            features.append(stage(features[-1]))
        return features


def _registered(widths: Sequence[int]) -> str:
    """smp builds an encoder from its name alone."""
    name = f"{SHALLOW}{list(widths)}"
    smp.encoders.encoders[name] = {"encoder": ShallowEncoder, "params": {"widths": widths}}
    return name


class SettlementNet(nn.Module):
    """Gives (chip, 9, y, x) logits: settlement, then the land-cover classes."""

    def __init__(self, config: UNetConfig, bands: int, *, pretrained: bool = False) -> None:
        super().__init__()
        widths = config.widths
        self.temporal = TemporalEncoder(bands) if config.temporal else None
        self.stem = _convolution(CHANNELS if config.temporal else bands, widths[0], 1)
        own = config.encoder == SHALLOW
        try:
            self.unet = smp.Unet(
                _registered(widths) if own else config.encoder,
                encoder_depth=len(widths),
                encoder_weights=config.encoder_weights if pretrained else None,
                decoder_channels=[*widths[-2::-1], widths[0]] if own else widths[::-1],
                in_channels=widths[0],
            )
        except (KeyError, RuntimeError, OSError) as error:
            raise InputError(
                f"model.encoder: cannot build '{config.encoder}' with the weights '{config.encoder_weights}' "
                f"({str(error)[:80]}). Use '{SHALLOW}', or an encoder of timm such as 'tu-resnet18'."
            ) from error
        if own:
            del self.unet.decoder.blocks[-1]  # it restores a resolution that was never lost
            for layer in self.unet.decoder.modules():
                if isinstance(layer, nn.Conv2d):
                    layer.reset_parameters()  # smp's larger weights learn too slowly in a short training
        self.unet.segmentation_head = nn.Identity()
        self.heads = nn.Conv2d(widths[0], 1 + len(Cover), 1)
        assert self.heads.bias is not None
        nn.init.constant_(self.heads.bias[:1], -2)  # settlements are rare

    def encode(self, batch: Batch) -> Tensor:
        """What each pixel is by itself."""
        image = (
            batch["image"]
            if self.temporal is None
            else self.temporal(batch["image"], batch["seasons"], batch["valid"])
        )
        return self.stem(image.contiguous(memory_format=torch.channels_last))  # type: ignore[no-any-return]

    def segment(self, pixels: Tensor) -> Tensor:
        return self.heads(self.unet.decoder(self.unet.encoder(pixels)))  # type: ignore[no-any-return]

    def forward(self, batch: Batch) -> Tensor:
        return self.segment(self.encode(batch))
