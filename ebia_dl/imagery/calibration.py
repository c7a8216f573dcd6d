"""Looking at pixels before trusting a scale or an offset."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ebia_dl.config import CompositeConfig
from ebia_dl.geo.grid import Grid
from ebia_dl.geo.sampling import Sampler
from ebia_dl.imagery.products.sentinel2 import SHIFT
from ebia_dl.imagery.reading import Series
from ebia_dl.imagery.scene import Scene
from ebia_dl.imagery.selection import Selection
from ebia_dl.support.arrays import Array
from ebia_dl.support.errors import InputError

log = logging.getLogger(__name__)

_SCALES = "Landsat Collection 2 needs scale 0.0000275 and offset -0.2; most other products, scale 0.0001."


def peek(scene: Scene, selection: Selection, grid: Grid) -> Array:
    """(band, pixel): clear values from a few places spread over the scene."""
    series = Series([], list(scene.bands), selection.headers, grid, CompositeConfig(harmonise=False))
    tiles = grid.around(selection.coarsest(scene).bounds_in(grid.crs)).overlap(grid.window).split(96, 96)
    found = [np.empty((len(scene.bands), 0), np.float32)]
    for index in np.random.default_rng(0).permutation(len(tiles))[:100]:
        with Sampler(grid, tiles[index]) as sampler:
            if (values := series.read_scene(scene, sampler)) is not None:
                found.append(values[:, ~np.isnan(values[0])])
        if len(found) > 6:
            break
    return np.concatenate(found, axis=1)


def calibrated(selection: Selection, grid: Grid) -> Selection:
    """The selection with doubts settled from the pixels. Values that cannot be reflectance are refused."""
    used, floors = [], defaultdict(list)
    vouched_for = set()
    for scene in selection.used:
        header = selection.coarsest(scene)
        kind = scene.overpass, header.dtype, scene.level1
        in_doubt = scene.offset_in_doubt or scene.maybe_scaled or scene.scale_stated or scene.offset_stated
        if in_doubt or kind not in vouched_for:
            scene = _settled(scene, selection, grid)
            if (values := peek(scene, selection, grid)).size:
                _check_range(scene, values)
                vouched_for.add(kind)
                if scene.scale_stated and not scene.offset_stated:
                    floors[next(iter(scene.bands.values())).scale].append((_floor(values), scene.name))
        used.append(scene)
    for found in floors.values():
        _check_floor(*min(found))
    return replace(selection, used=used)


def _settled(scene: Scene, selection: Selection, grid: Grid) -> Scene:
    if not (scene.maybe_scaled or scene.offset_in_doubt):
        return scene
    if not (counts := peek(scene.rescaled(1, 0), selection, grid)).size:
        return scene
    if scene.maybe_scaled and np.median(counts) < 2:
        return scene.rescaled(1, 0)
    # With 1000 added, hardly a count lies under it; without, water, shadow or leaves always do.
    if scene.offset_in_doubt and _floor(counts) >= 950:
        log.warning(
            "%s: no pixel is dark, so Sentinel-2's offset of 1000 was removed. 'offset' overrules this.",
            scene.name,
        )
        return scene.rescaled(offset=SHIFT)
    return scene


def _floor(values: Array) -> float:
    return float(np.percentile(values, 0.5, axis=1).min())


def _check_range(scene: Scene, values: Array) -> None:
    medians = np.median(values, axis=1)
    brightest = 2 if scene.level1 else 1.3  # clouds under a low sun
    if medians.max() > brightest or medians.min() < -0.08 or np.percentile(values, 99) < 0.003:
        raise InputError(
            f"{scene.name} cannot be reflectance, which runs from 0 to 1: the medians of its bands run from "
            f"{medians.min():.4g} to {medians.max():.4g}. "
            f"Set 'scale', 'offset' and 'nodata' under 'imagery'. {_SCALES}"
        )


def _check_floor(floor: float, name: str) -> None:
    message = (
        f"{name} is nowhere darker than {floor:.2f} in any band, which points to a missing 'imagery.offset'"
    )
    if floor >= 0.195:
        raise InputError(f"{message}. {_SCALES} If the values are right, set the offset to 0.")
    if floor >= 0.095:
        log.warning("%s: Sentinel-2 since 2022 needs -0.1. If the values are right, set it to 0.", message)


def check_radar_units(scenes: Sequence[Scene], units: str, selection: Selection, grid: Grid) -> None:
    for scene in scenes:
        if not (values := peek(scene, selection, grid)).size:
            continue
        median = float(np.median(values))
        seems = "db" if -50 < median < 0 else "power" if 0 <= median < 2 else None
        if seems != units:
            remedy = f"Set 'radar.units: {seems}'." if seems else "Calibrate it, or set 'radar.scale'."
            raise InputError(
                f"{scene.name} has a median of {median:.3g}, which is not VV in {units}. {remedy}"
            )
