"""A picture of a sample."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from torch import Tensor

from ebia_dl.common.arrays import Array
from ebia_dl.labels.legends import CLASSES, COLOURS

_PALETTE = np.ones((256, 3))
_PALETTE[list(COLOURS)] = np.array(list(COLOURS.values())) / 255


def plot_sample(
    sample: Mapping[str, Any], bands: Sequence[str], show_titles: bool = True, suptitle: str | None = None
) -> Figure:
    """The image, the labels and any predictions, side by side. What is unknown is white."""
    layers = {name: v.detach().cpu().float().numpy() for name, v in sample.items() if isinstance(v, Tensor)}
    panels = {"image": _true_colour(layers["image"], layers["mask_valid"] > 0, bands)}
    panels["settlements"] = np.where(layers["mask_weight"] > 0, layers["mask_settlement"], np.nan)
    if "probability" in layers:
        panels["predicted settlements"] = layers["probability"]
    for title, name in (("land cover", "mask"), ("predicted land cover", "prediction")):
        if name in layers:
            panels[title] = _PALETTE[layers[name].astype(int)]

    figure = Figure((2.2 * len(panels), 3.1))  # laid out by hand, which is faster to draw
    figure.subplots_adjust(left=0.01, bottom=0.15, right=0.99, top=0.83, wspace=0.04)
    for axes, (title, values) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.imshow(values, "cividis", vmin=0, vmax=1, interpolation="nearest")
        axes.set(xticks=[], yticks=[])
        if show_titles:
            axes.set_title(title, fontsize="medium")
    keys = [Patch(color=tuple(_PALETTE[n]), label=name.replace("_", " ")) for n, name in enumerate(CLASSES)]
    figure.legend(handles=keys, loc="lower center", ncols=4, frameon=False, fontsize="small")
    if suptitle:
        figure.suptitle(suptitle)
    return figure


def _true_colour(image: Array, valid: Array, bands: Sequence[str]) -> Array:
    """(y, x, 3) of the median, or of the mean over the dates. Without those colours, of the first band."""
    names = [band.removesuffix("_p50") for band in bands]
    image = image[..., [names.index(c) if c in names else 0 for c in ("red", "green", "blue")], :, :]
    if image.ndim == 4:
        image = image.sum(0) / np.maximum(valid.sum(0), 1)
        valid = np.asarray(valid.any(0))
    low, high = np.percentile(image[:, valid], [2, 98]) if valid.any() else (0, 1)
    return np.moveaxis(np.where(valid, ((image - low) / max(high - low, 1e-6)).clip(0, 1), 1), 0, -1)
