"""The shipped network: a U-Net on the first stages of a ResNet-18, with a path at full resolution."""

import timm
import torch
from torch import Tensor, nn
from torch.nn import functional

from ebia_dl.errors import InputError
from ebia_dl.routes.unet.data.robust import COLOUR_CHANNELS
from ebia_dl.routes.unet.models.encoder_weights import is_external, load_encoder_weights
from ebia_dl.routes.unet.models.shallow import convolution

FEATURES = 16  # that it gives for each pixel
STRIDE = 8
HALO = 48  # pixels: as far as it sees
NEAR_HALO = 32  # likewise, if it is near-sighted
_TRUE_COLOUR = [COLOUR_CHANNELS.index(f"{role}_p50") for role in ("red", "green", "blue")]


class FineResNet(nn.Module):
    """Takes `robust.COLOUR_CHANNELS`.

    The ResNet's own stem sees true colour, as it did on ImageNet. All channels pass beside it, and join it
    through a convolution that starts at zero, so the pretrained features are intact at the first step.
    Skips are added, which costs half as much as joining them. If it is `near_sighted`, it lacks the stage at
    an eighth of the resolution.
    """

    def __init__(self, weights: str | None, near_sighted: bool = False) -> None:
        super().__init__()
        resnet = _resnet(weights)
        self.true_colour = nn.Sequential(resnet["conv1"], resnet["bn1"])
        self.quarter = resnet["layer1"]
        self.eighth = nn.Identity() if near_sighted else resnet["layer2"]
        self.whole = nn.Sequential(convolution(len(COLOUR_CHANNELS), 32, 1), convolution(32, 32))
        self.halved = nn.Sequential(nn.Conv2d(32, 64, 4, 2, 1, bias=False), nn.BatchNorm2d(64), nn.ReLU(True))
        self.join = nn.Conv2d(64, 64, 1)
        for parameter in self.join.parameters():
            nn.init.zeros_(parameter)
        self.narrow = nn.ModuleList([nn.Conv2d(128, 64, 1), nn.Identity(), nn.Conv2d(64, 32, 1)])
        self.decoder = nn.ModuleList([convolution(64, 64), convolution(64, 64), convolution(32, FEATURES)])
        if near_sighted:
            self.narrow[0] = nn.Identity()

    @torch.no_grad()
    def widen(self) -> None:
        """Three times the filters inside each block at a quarter of the resolution, where they cost least.

        The new filters are the old ones turned. Nothing reads them at first, so the output stays the same.
        """
        for block in self.quarter.children():
            first, norm, second = (block.get_submodule(name) for name in ("conv1", "bn1", "conv2"))
            filters, mixing = first.get_parameter("weight"), second.get_parameter("weight")
            width = len(filters)
            block.conv1 = nn.Conv2d(width, 3 * width, 3, padding=1, bias=False)
            block.conv1.weight.copy_(torch.cat([filters, filters.transpose(2, 3), filters.flip(2, 3)]))
            block.bn1 = nn.BatchNorm2d(3 * width)
            block.bn1.load_state_dict(
                {name: each.repeat(3) if each.ndim else each for name, each in norm.state_dict().items()}
            )
            block.conv2 = nn.Conv2d(3 * width, width, 3, padding=1, bias=False)
            block.conv2.weight.zero_()[:, :width] = mixing

    def forward(self, image: Tensor) -> Tensor:
        height, width = image.shape[-2:]
        if height % STRIDE or width % STRIDE:
            image = functional.pad(image, (0, -width % STRIDE, 0, -height % STRIDE))
        whole = self.whole(image)
        half, quarter, eighth = self.encode(image, whole)
        return self.decode(eighth, quarter, half, whole)[..., :height, :width]

    def encode(self, image: Tensor, whole: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The features at a half, a quarter and an eighth of the resolution."""
        half = self.halved(whole)
        stem = self.join(half).add_(self.true_colour(image[:, _TRUE_COLOUR])).relu_()
        quarter = self.quarter(functional.max_pool2d(stem, 3, 2, 1))
        return half, quarter, self.eighth(quarter)

    def decode(self, features: Tensor, *skips: Tensor) -> Tensor:
        for narrow, block, skip in zip(self.narrow, self.decoder, skips, strict=True):
            if features is not skip:
                features = functional.interpolate(narrow(features), scale_factor=2.0).add_(skip)
            features = block(features)
        return features


def _resnet(weights: str | None) -> nn.ModuleDict:
    is_imagenet = weights == "imagenet"
    if weights and not (is_imagenet or is_external(weights)):
        raise InputError(f"model.encoder_weights: give imagenet, torchgeo's or a file, not '{weights}'.")
    try:
        whole = timm.create_model("resnet18.a1_in1k", pretrained=is_imagenet)
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"model.encoder_weights: cannot download timm/resnet18.a1_in1k ({str(error)[:80].rstrip('.')}). "
            "Give a file with its weights."
        ) from error
    resnet = nn.ModuleDict({name: whole.get_submodule(name) for name in ("conv1", "bn1", "layer1", "layer2")})
    if weights and not is_imagenet:
        load_encoder_weights(resnet, weights)
    return resnet
