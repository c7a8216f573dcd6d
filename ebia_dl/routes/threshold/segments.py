"""Seeded region growing (Xu 2021, §3.2). It follows the idea of Li et al. 2015, who publish no parameters."""

import numpy as np
from scipy import ndimage
from skimage.measure import label
from skimage.morphology import local_minima, reconstruction
from skimage.segmentation import watershed

from ebia_dl.common.arrays import Array
from ebia_dl.geo.polygons import connected_groups

MERGE_ROUNDS = 8
EDGE = 1.0  # a gradient this much steeper one way than the other is an edge


def segment(values: Array, seed_depth: float, merge_distance: float) -> Array:
    """Objects, numbered from 1, of (feature, y, x) values in comparable units; 0 where there is no data."""
    observed = ~np.isnan(values).any(0)
    if not observed.any():
        return np.zeros(observed.shape, int)
    nearest = ndimage.distance_transform_edt(~observed, return_distances=False, return_indices=True)
    values = values[:, *nearest]
    across, down = (
        np.linalg.norm(ndimage.morphological_gradient(values, size), axis=0)
        for size in ((1, 1, 3), (1, 3, 1))
    )
    seeds = _deep_minima(across, seed_depth) | _deep_minima(down, seed_depth)
    seeds &= np.abs(across - down) < EDGE  # a minimum of one direction runs on over edges of the other
    grown = watershed(np.maximum(across, down), label(seeds & observed, connectivity=1), mask=observed)
    # Flat ground has no minimum, and an island between clouds may hold no seed.
    unseeded = label(observed & (grown == 0), connectivity=1)
    return _merge_similar(np.where(unseeded, unseeded + grown.max(), grown), values, merge_distance)


def _deep_minima(gradient: Array, depth: float) -> Array:
    return np.asarray(local_minima(reconstruction(gradient + depth, gradient, "erosion"), connectivity=1))


def _merge_similar(objects: Array, values: Array, limit: float) -> Array:
    """Join neighbours that are each other's most alike, while their means differ by under `limit`."""
    for _ in range(MERGE_ROUNDS):
        count, flat = objects.max() + 1, objects.ravel()
        means = np.stack([np.bincount(flat, v.ravel(), count) for v in values]) / np.maximum(
            np.bincount(flat), 1
        )
        a = np.concatenate([objects[1:].ravel(), objects[:, 1:].ravel()])
        b = np.concatenate([objects[:-1].ravel(), objects[:, :-1].ravel()])
        border = (a != b) & (a > 0) & (b > 0)
        a, b = a[border], b[border]
        distance = np.linalg.norm(means[:, a] - means[:, b], axis=0)
        least = np.full(count, np.inf)
        np.minimum.at(least, np.concatenate([a, b]), np.tile(distance, 2))
        joined = (distance < limit) & (distance == least[a]) & (distance == least[b])
        if not joined.any():
            break
        objects = connected_groups(count, a[joined], b[joined])[objects]
    return objects


def medians(objects: Array, values: Array) -> Array:
    """For each pixel, the median of its object's (y, x) values; NaN where none has one."""
    known = (objects > 0) & ~np.isnan(values)
    ordered = values[known][np.lexsort((values[known], objects[known]))]
    sizes = np.bincount(objects[known], minlength=objects.max() + 1)
    starts = (np.cumsum(sizes) - sizes)[sizes > 0]
    result = np.full(len(sizes), np.nan, np.float32)
    result[sizes > 0] = (
        ordered[starts + (sizes[sizes > 0] - 1) // 2] + ordered[starts + sizes[sizes > 0] // 2]
    ) / 2
    return np.asarray(result[objects])
