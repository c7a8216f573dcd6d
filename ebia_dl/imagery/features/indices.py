"""Spectral indices of reflectance."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ebia_dl.common.arrays import Array

TINY = np.float32(1e-6)  # a denominator under this gives an index of 0


class Ratio(NamedTuple):
    """The index `gain` (a − b) / (a + `b_weight` b + `c_weight` c + `constant`), held to ±`limit`."""

    gain: float
    b_weight: float
    c_weight: float
    constant: float
    limit: float

    def of(self, a: Array, b: Array, c: Array) -> Array:
        denominator = a + self.b_weight * b + self.c_weight * c + self.constant
        denominator[np.abs(denominator) < TINY] = np.inf
        return np.asarray(np.clip(self.gain * (a - b) / denominator, -self.limit, self.limit))


# Reflectance can dip below 0, and haze can bring EVI's denominator to 0, so both need their limit.
NORMALISED_DIFFERENCE = Ratio(gain=1, b_weight=1, c_weight=0, constant=0, limit=1)
EVI = Ratio(gain=2.5, b_weight=6, c_weight=-7.5, constant=1, limit=2.5)

INDICES = {  # each with the roles of a, b and c; a normalised difference gives its c no weight
    "evi": (EVI, ("nir", "red", "blue")),
    "ndwi": (NORMALISED_DIFFERENCE, ("green", "nir", "nir")),
    "ndmi": (NORMALISED_DIFFERENCE, ("nir", "swir1", "swir1")),
    "nbr": (NORMALISED_DIFFERENCE, ("nir", "swir2", "swir2")),
}


def normalised_difference(a: Array, b: Array) -> Array:
    """(a − b) / (a + b), held to ±1; 0 at 0 / 0."""
    return NORMALISED_DIFFERENCE.of(a, b, b)


def possible_indices(roles: Sequence[str]) -> list[str]:
    return [name for name, (_, needs) in INDICES.items() if set(needs) <= set(roles)]


def index(name: str, bands: Mapping[str, Array]) -> Array:
    ratio, roles = INDICES[name]
    return ratio.of(*(bands[role] for role in roles))
