"""The shallow U-Net, rearranged for inference. It gives the same logits with under half the work.

- Convolutions are unpadded, so each level computes only as much of the halo as the next one needs.
- A 3 × 3 convolution of pixels that were just doubled sees only 2 × 2 of the coarse ones, and runs on them.
- Turning the kernels by 180° is the same as turning the image, and then the result back.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

# The sums of a 3-tap kernel that fall on each of two coarse pixels, for the even and the odd fine pixel.
_TAPS = (((1.0, 1.0, 0.0), (0.0, 0.0, 1.0)), ((1.0, 0.0, 0.0), (0.0, 1.0, 1.0)))


def needed_halo(levels: int) -> int:
    """Pixels around a patch on which its logits depend."""
    return 3 * 2**levels - 2 if levels > 2 else 8  # the decoder of two levels needs one pixel less


class CroppedUnet(nn.Module):
    """Takes the stem's output with `needed_halo` around a patch, and gives the logits of the patch.

    `unet` is a `ShallowUnet` whose batch norms are folded. With `turned`, the logits are those of the image
    turned by 180°, and of settlements only.
    """

    def __init__(self, unet: nn.Module, heads: nn.Conv2d, *, turned: bool) -> None:
        super().__init__()
        stages = [_kernels(stage, turned) for stage in unet.get_submodule("encoder.stages").children()]
        blocks = [_kernels(block, turned) for block in unet.get_submodule("decoder.blocks").children()]
        self.encoder = nn.ModuleList(nn.Sequential(*map(_with_relu, stage)) for stage in stages)
        skips = [len(second[0]) for _, second in stages[-2::-1]]
        self.decoder = nn.ModuleList(
            _DecoderBlock(first, second, channels)
            for (first, second), channels in zip(blocks, skips, strict=True)
        )
        ((weight, bias),) = _kernels(heads, turned)
        self.heads = _convolution(weight[:1], bias[:1]) if turned else _convolution(weight, bias)

    def forward(self, pixels: Tensor) -> Tensor:
        height = pixels.shape[-2] - 2 * needed_halo(len(self.encoder))
        skips = [self.encoder[0](pixels)]
        for stage in list(self.encoder)[1:]:
            skips.append(stage(functional.max_pool2d(skips[-1], 2)))
        features = skips.pop()
        for block in self.decoder:
            level = len(skips) - 1
            # Two convolutions take two pixels, so level 0 leaves no margin, level 1 one, and all others two.
            features = block(features, skips.pop(), (height >> level) + 2 * min(level, 2))
        return self.heads(features)  # type: ignore[no-any-return]


class _DecoderBlock(nn.Module):
    def __init__(
        self, first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor], skip_channels: int
    ) -> None:
        super().__init__()
        weight, bias = first
        taps = torch.tensor(_TAPS)
        coarse = torch.einsum("pia,qjb,ocab->opqcij", taps, taps, weight[:, :-skip_channels])
        self.of_coarse = _convolution(coarse.flatten(0, 2), None)
        self.of_skip = _convolution(weight[:, -skip_channels:], bias)
        self.second = _with_relu(second)

    def forward(self, coarse: Tensor, skip: Tensor, height: int) -> Tensor:
        doubled = functional.pixel_shuffle(self.of_coarse(coarse), 2)
        features = self.of_skip(_centre(skip, height + 4)).add_(_centre(doubled, height + 2))
        return self.second(features.relu_())  # type: ignore[no-any-return]


def _centre(image: Tensor, height: int) -> Tensor:
    """`image` less the same margin on all sides."""
    margin = (image.shape[-2] - height) // 2
    return image[..., margin : margin + height, margin : image.shape[-1] - margin]


def _kernels(module: nn.Module, turned: bool) -> list[tuple[Tensor, Tensor]]:
    kernels = []
    for layer in module.modules():
        if isinstance(layer, nn.Conv2d):
            assert layer.bias is not None
            weight = layer.weight.detach()
            kernels.append((weight.flip(2, 3) if turned else weight, layer.bias.detach()))
    return kernels


def _with_relu(kernel: tuple[Tensor, Tensor]) -> nn.Module:
    return nn.Sequential(_convolution(*kernel), nn.ReLU(inplace=True))


def _convolution(weight: Tensor, bias: Tensor | None) -> nn.Conv2d:
    outputs, inputs, size, _ = weight.shape
    layer = nn.Conv2d(inputs, outputs, size, bias=False, device="meta")  # which draws no random weights
    layer.weight = nn.Parameter(weight.clone(), requires_grad=False)
    if bias is not None:
        layer.bias = nn.Parameter(bias.clone(), requires_grad=False)
    return layer
