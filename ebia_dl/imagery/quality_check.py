"""Checking that a quality band still holds flags. Exports scale or average it along with the other bands."""

import logging
from dataclasses import replace

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import Grid
from ebia_dl.imagery.cloud_masks import OWN_MASK
from ebia_dl.imagery.offset_witnesses import places_in
from ebia_dl.imagery.products.landsat import COLLECTION_2
from ebia_dl.imagery.scene import Band, Scene
from ebia_dl.imagery.selection import Selection
from ebia_dl.io.rasters.nodata import is_usual_fill
from ebia_dl.io.rasters.warp import WarpedReader

log = logging.getLogger(__name__)

_PLACES = 16  # windows to look at
_LARGEST = {"scl": 11}
_SCALINGS = ((1e-4, 0), (COLLECTION_2.scale, COLLECTION_2.offset), (COLLECTION_2.scale, 0), (1e-4, -0.1))


def check_quality(scene: Scene, selection: Selection, grid: Grid) -> Scene:
    """The scene with its quality bands scaled back to flags, and without those that hold none."""
    for rule, band in scene.quality.items():
        header = selection.headers[band.path]
        if rule == OWN_MASK or not (scene.maybe_scaled or header.dtype.startswith("float")):
            continue
        values = _sample(band, scene, selection, grid)
        if _are_flags(values, rule):
            continue
        own = header.scales[band.index - 1], header.offsets[band.index - 1]
        undone = [own, *((1 / scale, -offset / scale) for scale, offset in _SCALINGS)]
        name = header.bands[band.index] or rule.upper()
        quality = {key: each for key, each in scene.quality.items() if key != rule}
        if found := [each for each in undone if _are_flags(values * each[0] + each[1], rule)]:
            quality[rule] = replace(band, scale=found[0][0], offset=found[0][1])
            scene = scene.with_assumption(f"by its values, {rule.upper()} was scaled with the other bands")
        else:
            log.warning(
                "%s: %s holds no flags, but values such as %g, as after a mean. It masks nothing.",
                scene.name,
                name,
                next(each for each in values if not _are_flags(np.array([each]), rule)),
            )
        scene = replace(scene, quality=quality)
    return scene


def _sample(band: Band, scene: Scene, selection: Selection, grid: Grid) -> Array:
    """The band's distinct values, without fills."""
    found = [np.empty(0)]
    for place in places_in(scene, selection, grid)[:_PLACES]:
        with WarpedReader(grid, place) as reader:
            values, valid = reader.read_valid(selection.headers[band.path], band.index)
        found.append(np.unique(values[valid & (values != 0) & ~is_usual_fill(values)]))
    return np.unique(np.concatenate(found))


def _are_flags(values: Array, rule: str) -> bool:
    whole = np.rint(values)
    is_whole = abs(values - whole) < 0.02
    if (abs(values) > 1e-5).any() and not whole.any() and values.min() > 0:  # classes that were divided
        return False
    if not (is_whole & (whole >= 0) & (whole <= _LARGEST.get(rule, 65535))).all():
        return False
    if rule != "qa_pixel":
        return True
    # Collection 2 never flags cloud, shadow or snow with a low confidence. A rounded mean may.
    flags = whole.astype(np.int64)
    confidences = [flags >> first & 3 for first in (8, 10, 12)]
    stray = [(flags >> bit & 1 == 1) & (each == 1) for bit, each in zip((3, 4, 5), confidences, strict=True)]
    return not np.any(stray)
