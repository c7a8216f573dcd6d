"""Cutting the land into fields, which maps give only in blocks."""

import numpy as np
from scipy import ndimage

from ebia_dl.common.arrays import Array
from ebia_dl.simulate.landscape import Landscape, LandUse
from ebia_dl.simulate.noise import smooth_noise

PARCEL_NUMBERS = 1 << 16
_BLOCK_NUMBERS = 4096
_STEPS_A_FIELD = 4  # a field is a random run of steps, so widths differ
_BORDERS = (LandUse.WATER, LandUse.TRACK, LandUse.RAIL, LandUse.ROAD)


def cut_parcels(landscape: Landscape, field_m: float, random: np.random.Generator) -> Array:
    """A number under `PARCEL_NUMBERS` for each cell, shared by the cells of one field.

    Roads and streams bound blocks. Each block is cut into strips of its own direction, width and length.
    """
    shape, width = landscape.land_use.shape, field_m / landscape.grid.resolution
    between_borders = ndimage.label(~np.isin(landscape.land_use, _BORDERS))[0]
    block = (_districts(shape, 9 * width, random) * 31 + between_borders * 17) % _BLOCK_NUMBERS

    disorder = random.choice([0.03, 0.25, 1.0], p=[0.2, 0.4, 0.4])
    angles = random.uniform(0, np.pi) + disorder * random.standard_normal(_BLOCK_NUMBERS)
    angles += np.pi / 2 * random.integers(2, size=_BLOCK_NUMBERS)
    widths = width * random.lognormal(0, 0.4, _BLOCK_NUMBERS)
    lengths = widths * random.uniform(1.3, 4) * random.lognormal(0, 0.3, _BLOCK_NUMBERS)

    places: Array = np.indices(shape, np.float32)
    rows, cols = places
    if random.random() < 0.35:  # old fields bend with the land
        cols += smooth_noise(shape, 5 * width, random) * np.float32(0.5 * width)
    cos, sin = (each.astype(np.float32)[block] for each in (np.cos(angles), np.sin(angles)))
    runs = np.arange(PARCEL_NUMBERS, dtype=np.int32).repeat(random.integers(2, 9, PARCEL_NUMBERS))

    def strip(distance: Array, sizes: Array, start: Array) -> Array:
        steps = np.floor(distance * (_STEPS_A_FIELD / sizes).astype(np.float32)[block]).astype(np.int32)
        return np.asarray(runs[(steps + start * 101) % PARCEL_NUMBERS])

    along = strip(cols * sin - rows * cos, lengths, block)
    across = strip(cols * cos + rows * sin, widths, block + along)
    return np.asarray((block * 7919 + along * 263 + across) % PARCEL_NUMBERS)


def _districts(shape: tuple[int, ...], size: float, random: np.random.Generator) -> Array:
    """Voronoi cells about `size` across, worked out at half the resolution."""
    half = (shape[0] + 1) // 2, (shape[1] + 1) // 2
    elsewhere = np.ones(half, bool)
    elsewhere.flat[random.integers(elsewhere.size, size=int(shape[0] * shape[1] / size**2) + 2)] = False
    rows, cols = ndimage.distance_transform_edt(elsewhere, return_distances=False, return_indices=True)
    numbers = (rows * 1009 + cols) % _BLOCK_NUMBERS
    return np.asarray(numbers.repeat(2, 0).repeat(2, 1)[: shape[0], : shape[1]])


def parcel_edges(parcels: Array) -> tuple[Array, Array]:
    """The cells on an edge between fields, and for each of these a number that its whole edge shares."""
    right, below = np.roll(parcels, 1, 1), np.roll(parcels, 1, 0)
    other = np.where(right != parcels, right, below)
    return other != parcels, (other + parcels) % PARCEL_NUMBERS
