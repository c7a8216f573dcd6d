"""The network: the shipped one, the shallow U-Net, any of smp's, or the user's own."""

from collections.abc import Mapping
from typing import Any

import segmentation_models_pytorch as smp
import torch
from torch import Tensor, nn
from torch.nn import functional

from ebia_dl.config import UNetConfig
from ebia_dl.config.components import instantiate
from ebia_dl.config.models import AUTO, FINE_RESNET, RESNETS, SHALLOW, WIDE_RESNET
from ebia_dl.errors import InputError, suggest
from ebia_dl.labels.legends import Cover
from ebia_dl.routes.devices import fast_memory_format
from ebia_dl.routes.unet.models.encoder_weights import is_external, load_encoder_weights
from ebia_dl.routes.unet.models.fine_resnet import FEATURES, FineResNet
from ebia_dl.routes.unet.models.shallow import ShallowUnet, convolution
from ebia_dl.routes.unet.models.temporal import CHANNELS, TemporalEncoder

Batch = Mapping[str, Tensor]
OUTPUTS = 1 + len(Cover)
STRIDE = 32  # networks other than U-Nets get images that are padded to a multiple of it


class SettlementNet(nn.Module):
    """Gives (chip, 9, y, x) logits: settlement, then the land-cover classes.

    `pretrained` loads the config's `encoder_weights`. `own` takes the place of the config's `network`.
    """

    def __init__(
        self, config: UNetConfig, bands: int, *, pretrained: bool = False, own: nn.Module | None = None
    ) -> None:
        super().__init__()
        self.bands = bands
        self.temporal = TemporalEncoder(bands) if config.temporal else None
        channels = CHANNELS if config.temporal else bands
        is_fine = config.encoder in RESNETS
        width = FEATURES if is_fine else config.widths[0]
        if own is None and config.network:
            sizes = {"in_channels": channels, "classes": OUTPUTS, "num_classes": OUTPUTS}
            own = instantiate(config.network, nn.Module, "model.network", **sizes)
        # Only a U-Net is known to take any size, channels-last and weights in half precision.
        self.is_unet = own is None and config.architecture == "unet"
        self.stem: nn.Module = (
            nn.Identity() if own is not None or is_fine else convolution(channels, width, 1)
        )
        self.unet = own if own is not None else _segmenter(config, pretrained)
        self.heads: nn.Module = nn.Identity()
        if own is None:
            self.heads = heads = nn.Conv2d(width, OUTPUTS, 1)
            assert heads.bias is not None
            nn.init.constant_(heads.bias[:1], -2)  # settlements are rare

    def memory_format(self, device: torch.device) -> torch.memory_format:
        return fast_memory_format(device) if self.is_unet else torch.contiguous_format

    def lay_out_for(self, device: torch.device) -> None:
        """Give the weights the memory format that is fastest on `device`."""
        if self.is_unet:
            self.to(memory_format=self.memory_format(device))

    def encode(self, batch: Batch) -> Tensor:
        """What each pixel is by itself."""
        image = batch["image"]
        if (image.ndim == 5) != (self.temporal is not None):
            raise InputError(
                f"The image has {image.ndim} axes. Give the data and the network the same 'model': "
                "both temporal, or neither."
            )
        if image.shape[-3] != self.bands:
            raise InputError(
                f"The image has {image.shape[-3]} bands, and the network takes {self.bands}. For a task "
                "from a bundle, name that for the data too, as in SiteDataModule(site, checkpoint='world')."
            )
        if self.temporal is not None:
            image = self.temporal(image, batch["seasons"], batch["mask_valid"])
        return self.stem(image.contiguous(memory_format=self.memory_format(image.device)))  # type: ignore[no-any-return]

    def segment(self, pixels: Tensor) -> Tensor:
        if self.is_unet:
            return self.heads(self.unet(pixels))  # type: ignore[no-any-return]
        height, width = pixels.shape[-2:]
        padded = functional.pad(pixels, (0, -width % STRIDE, 0, -height % STRIDE))
        logits = self.heads(self.unet(padded))
        if not isinstance(logits, Tensor) or logits.shape[1:] != (OUTPUTS, *padded.shape[2:]):
            raise InputError(
                f"model.network: it must give (chip, {OUTPUTS}, y, x) logits, as large as its input: "
                f"settlement, then the land covers. For {tuple(padded.shape)} it gave "
                f"{tuple(logits.shape) if isinstance(logits, Tensor) else type(logits).__name__}."
            )
        return logits[..., :height, :width]

    def forward(self, batch: Batch) -> Tensor:
        return self.segment(self.encode(batch))


def _segmenter(config: UNetConfig, pretrained: bool) -> nn.Module:
    """All between the stem and the heads. But for `FineResNet`, it takes and gives `widths[0]` channels."""
    widths = config.widths
    weights = config.encoder_weights if pretrained else None
    if config.encoder in RESNETS:
        resnet = FineResNet(weights, near_sighted=config.encoder != FINE_RESNET)
        if config.encoder == WIDE_RESNET:
            resnet.widen()
        return resnet
    if config.encoder in (AUTO, SHALLOW):
        return ShallowUnet(widths)
    if config.architecture not in smp.MODEL_ARCHITECTURES_MAPPING:
        hint = suggest(config.architecture, smp.MODEL_ARCHITECTURES_MAPPING)
        raise InputError(f"model.architecture: '{config.architecture}' is none of smp's. {hint}")
    is_unet = config.architecture == "unet"
    external = weights if weights and is_external(weights) else None
    arguments: dict[str, Any] = {"classes": widths[0]}
    if is_unet:
        arguments = {"encoder_depth": len(widths), "decoder_channels": widths[::-1]}
    try:
        model: nn.Module = smp.create_model(
            config.architecture,
            config.encoder,
            None if external else weights,
            widths[0],
            **{**arguments, **(config.architecture_args or {})},
        )
    except (KeyError, RuntimeError, OSError, ValueError, TypeError) as error:
        raise InputError(
            f"model.encoder: cannot build a {config.architecture} on '{config.encoder}' with the weights "
            f"'{config.encoder_weights}' ({str(error)[:80]}). Use '{SHALLOW}', or an encoder of timm such as "
            "'tu-resnet18', and check 'model.architecture_args'."
        ) from error
    if is_unet:
        model.segmentation_head = nn.Identity()
    if external:
        load_encoder_weights(model.get_submodule("encoder"), external)
    return model
