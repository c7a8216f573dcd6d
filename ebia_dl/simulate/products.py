"""Other people's products of a surface: night lights, and a land-cover map with the usual faults."""

import numpy as np
from scipy import ndimage

from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import stack_subpixels
from ebia_dl.labels.legends import Cover
from ebia_dl.simulate.noise import smooth_noise
from ebia_dl.simulate.surface import ROOFS, Surface

COVER_M = 10
LIGHTS_M = 450
_MISTAKEN_FOR = {
    Cover.WATER: Cover.FLOODED_VEGETATION,
    Cover.TREES: Cover.SHRUB,
    Cover.GRASS: Cover.CROPS,
    Cover.FLOODED_VEGETATION: Cover.GRASS,
    Cover.CROPS: Cover.GRASS,
    Cover.SHRUB: Cover.TREES,
    Cover.BUILT: Cover.BARE,
    Cover.BARE: Cover.BUILT,
}


def land_cover(surface: Surface, random: np.random.Generator) -> Array:
    """On pixels of `COVER_M`: blurred, with a built class that spreads, and with wrong patches."""
    cells = stack_subpixels(surface.cover(), round(COVER_M / surface.grid.resolution))
    votes = [ndimage.uniform_filter((cells == each).mean(0, np.float32), 3) for each in Cover]
    votes[Cover.BUILT] *= 1.3
    product = np.argmax(votes, axis=0)
    mistaken = np.array([_MISTAKEN_FOR[each] for each in Cover])[product]
    return np.asarray(np.where(smooth_noise(product.shape, 14, random) > 1.6, mistaken, product), np.uint8)


def night_lights(surface: Surface) -> Array:
    """Radiance on pixels of `LIGHTS_M`. It grows faster than the roofs do, so towns outshine villages."""
    size = round(LIGHTS_M / surface.grid.resolution)
    roofs = ndimage.uniform_filter(np.isin(surface.material, ROOFS).astype(np.float32), size)
    glow = ndimage.uniform_filter(900 * roofs**2, size)
    return np.asarray(glow[size // 2 :: size, size // 2 :: size])
