"""Merging classes and removing roads (Wang et al. 2025, §3.2.2.2)."""

from functools import cache

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import trim_halo
from ebia_dl.labels.legends import Cover

HALO = 2
RIM = sorted(
    ((row, col) for row in range(-2, 3) for col in range(-2, 3) if 2 in (abs(row), abs(col))),
    key=lambda step: float(np.arctan2(*step)),
)
NATURAL_VEGETATION = Cover.TREES
UNBUILT = (Cover.WATER, NATURAL_VEGETATION, Cover.CROPS, Cover.BARE)


def merge_classes(cover: Array) -> Array:
    """Eight classes to five."""
    merged = np.arange(256, dtype=np.uint8)
    merged[[Cover.GRASS, Cover.SHRUB]] = NATURAL_VEGETATION
    merged[Cover.FLOODED_VEGETATION] = Cover.WATER
    return np.asarray(merged[cover])


@cache
def _road_patterns() -> Array:
    """For each pattern of built pixels on the rim, whether it leaves two gaps of over 90°."""
    # The rim has four pixels to each quarter turn, so a gap is over 90° where it skips four or more.
    built = (np.arange(1 << len(RIM))[:, None] >> np.arange(len(RIM)) & 1).astype(bool)
    followed = np.any([np.roll(built, -step, axis=1) for step in range(1, 5)], axis=0)
    return np.asarray((built & ~followed).sum(1) >= 2)


def remove_roads(cover: Array) -> Array:
    """Relabel built pixels that lie on a line (Fig. 5). The halo of two pixels is dropped."""
    centre = trim_halo(cover, HALO)

    def shifted(row: int, col: int) -> Array:
        return cover[HALO + row : HALO + row + centre.shape[0], HALO + col : HALO + col + centre.shape[1]]

    pattern = np.zeros(centre.shape, np.uint16)
    for bit, step in enumerate(RIM):
        pattern |= (shifted(*step) == Cover.BUILT).astype(np.uint16) << bit
    on_road = (centre == Cover.BUILT) & _road_patterns()[pattern]
    around = np.stack([shifted(row - 1, col - 1)[on_road] for row, col in np.ndindex(3, 3)])
    votes = np.stack([(around == kind).sum(0) for kind in UNBUILT])
    result = centre.copy()
    result[on_road] = np.where(votes.any(0), np.array(UNBUILT)[votes.argmax(0)], Cover.BUILT)
    return result
