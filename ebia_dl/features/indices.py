"""Spectral indices of reflectance."""

from collections.abc import Mapping, Sequence

import numpy as np

from ebia_dl.support.arrays import Array

INDICES = {
    "evi": ("nir", "red", "blue"),
    "ndwi": ("green", "nir"),
    "ndmi": ("nir", "swir1"),
    "nbr": ("nir", "swir2"),
}
TINY = np.float32(1e-6)


def normalised_difference(a: Array, b: Array) -> Array:
    """(a − b) / (a + b). Reflectance can dip below 0, so the result is held to ±1, and is 0 at 0 / 0."""
    return _ratio(a - b, a + b, 1)


def evi(nir: Array, red: Array, blue: Array) -> Array:
    """The enhanced vegetation index, held to ±2.5: haze can bring its denominator to 0."""
    return _ratio(2.5 * (nir - red), nir + 6 * red - 7.5 * blue + 1, 2.5)


def _ratio(top: Array, bottom: Array, limit: float) -> Array:
    bottom[np.abs(bottom) < TINY] = np.inf
    return np.asarray(np.clip(top / bottom, -limit, limit))


def possible_indices(roles: Sequence[str]) -> list[str]:
    return [name for name, needs in INDICES.items() if set(needs) <= set(roles)]


def index(name: str, bands: Mapping[str, Array]) -> Array:
    first, second, *third = (bands[role] for role in INDICES[name])
    return evi(first, second, third[0]) if third else normalised_difference(first, second)
