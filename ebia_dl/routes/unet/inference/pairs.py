"""Comparing two years of a site with the shipped pair network."""

import json
import math
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import safetensors.torch
import torch

from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest, size_and_mtime
from ebia_dl.common.resources import resource_path
from ebia_dl.geo.grid import Window, trim_halo
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.routes.devices import device_lock, fast_dtype, fast_memory_format, finite_result
from ebia_dl.routes.unet.data.images import robust_image
from ebia_dl.routes.unet.data.robust import COLOUR_CHANNELS
from ebia_dl.routes.unet.inference.predictor import TILE, on_site_grid
from ebia_dl.routes.unet.models.fine_resnet import STRIDE
from ebia_dl.routes.unet.models.loading import fold_batch_norms
from ebia_dl.routes.unet.models.pair_network import HALO, PairNetwork
from ebia_dl.tiling.raster import LazyRaster, Raster
from ebia_dl.tiling.resample import reframe


def pair_weights() -> Path:
    return resource_path("checkpoints") / "pairs" / "weights.safetensors"


def pair_credits() -> list[str]:
    """Of the data that the network learnt from."""
    with safetensors.safe_open(pair_weights(), "pt") as file:
        return list(json.loads(file.metadata()["credits"]))


def compare_years(before: SiteFeatures, after: SiteFeatures) -> tuple[Raster, Raster]:
    """The probability that a pixel is settlement in `before` alone, and in `after` alone.

    Both are NaN where either year did not see.
    """
    runtime, grid = after.imagery.runtime, after.grid
    images = [robust_image(each, COLOUR_CHANNELS).raster for each in (before, after)]
    first, second = (reframe(image, image.grid.aligned(STRIDE)) for image in images)
    key = digest(first.key, second.key, size_and_mtime(pair_weights()), runtime.device)
    comparer = _Comparer(first, second, runtime.device)
    stored = runtime.with_tile_size(TILE).compute("comparison", key, second.grid, comparer)

    def layer(band: int) -> Raster:
        raster = LazyRaster(stored.grid, digest(key, band), partial(stored.read_band, band))
        return LazyRaster(grid, raster.key, partial(on_site_grid, raster, after.make_composite(), True))

    return layer(0), layer(1)


@dataclass(frozen=True)
class _Comparer:
    before: Raster
    after: Raster
    device: str

    def __call__(self, tile: Window) -> Array:
        height, width = (math.ceil(side / STRIDE) * STRIDE for side in tile.shape)
        padded = tile._replace(height=height, width=width)
        window = padded.grow(HALO)
        images = np.stack([self.before.read(window), self.after.read(window)])
        images[..., np.isnan(images[:, 0]).any(0)] = np.nan  # a cloud in one year must not look like a change
        unseen = trim_halo(np.isnan(images[0, 0]), HALO)[tile.within(padded)]
        if unseen.all():
            return np.full((2, *tile.shape), np.nan, np.float32)
        with device_lock, torch.inference_mode():
            pixels = torch.from_numpy(images).nan_to_num_().to(self.device)
            logits = finite_result(partial(_both_views, pixels, self.device), fast_dtype(self.device))
            alone = logits.sigmoid().mean(0).cpu().numpy()
        return np.where(unseen, np.float32(np.nan), trim_halo(alone, HALO)[:, *tile.within(padded)])


def _both_views(pixels: torch.Tensor, device: str, dtype: torch.dtype) -> torch.Tensor:
    """(view, year, y, x) logits of being settlement in one year alone: as it is, and turned by 180°."""
    pixels = pixels.to(dtype).contiguous(memory_format=fast_memory_format(pixels.device))
    network = _network(device, dtype)
    return torch.stack([network(pixels), network(pixels.flip(2, 3)).flip(2, 3)])[:, :, 1].float()


@cache
def _network(device: str, dtype: torch.dtype) -> torch.nn.Module:
    with torch.random.fork_rng([]):
        network = PairNetwork()
    network.load_state_dict(safetensors.torch.load_file(pair_weights()))
    fold_batch_norms(network.eval()).to(device, dtype)
    return network.to(memory_format=fast_memory_format(torch.device(device)))
