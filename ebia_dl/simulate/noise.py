"""Random fields, which stand for all that a map leaves out."""

import numpy as np
from PIL import Image

from ebia_dl.common.arrays import Array


def smooth_noise(shape: tuple[int, ...], scale: float, random: np.random.Generator) -> Array:
    """A field of about unit variance, with features about `scale` cells wide."""
    if scale <= 1:
        return random.standard_normal(shape, np.float32)
    height, width = shape
    coarse = random.standard_normal((int(height / scale) + 4, int(width / scale) + 4), np.float32)
    return _upsample(coarse, shape, scale) / np.float32(0.82)


def fractal_noise(
    shape: tuple[int, ...], scale: float, random: np.random.Generator, roughness: float = 0.55
) -> Array:
    """Like `smooth_noise`, with ever finer detail on top. Each halving of size is `roughness` as strong."""
    if scale <= 4:
        return smooth_noise(shape, scale, random)
    half = (shape[0] // 2 + 4, shape[1] // 2 + 4)
    broad = _upsample(fractal_noise(half, scale / 2, random, roughness), shape, 2)
    detail = np.float32(roughness ** np.log2(scale / 2))
    return np.asarray((broad + detail * smooth_noise(shape, 2, random)) / np.sqrt(1 + detail**2))


def _upsample(coarse: Array, shape: tuple[int, ...], factor: float) -> Array:
    height, width = shape
    box = (1, 1, 1 + width / factor, 1 + height / factor)
    return np.array(Image.fromarray(coarse).resize((width, height), Image.Resampling.BICUBIC, box))


def log_uniform(low: float, high: float, random: np.random.Generator) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))
