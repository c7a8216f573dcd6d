"""Bringing the years into register. An old scene may lie several pixels off."""

import logging
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from skimage.registration import phase_cross_correlation

from ebia_dl.change_detection.detail import local_contrast
from ebia_dl.change_detection.years import naming
from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import Window
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.tiling.raster import Raster
from ebia_dl.tiling.runtime import Runtime
from ebia_dl.tiling.sampling import systematic_windows

log = logging.getLogger(__name__)

PLOT = 512  # pixels
# A correlation times the root of the number of pixels. Unrelated images reach about 9 at their best shift.
BEYOND_CHANCE = 16


def in_register(years: Mapping[int, SiteFeatures], runtime: Runtime) -> dict[int, SiteFeatures]:
    """Each year, moved by whole pixels onto the one that most agree with; of two, onto the later."""
    details = []
    for year, each in years.items():
        with naming(year):
            details.append(local_contrast(each.make_composite(), runtime))
    onto_last = np.array([*(estimate_shift(each, details[-1]) for each in details[:-1]), (0, 0)])
    anchor = min(onto_last[::-1], key=lambda shift: abs(onto_last - shift).sum())
    moved = dict(years)
    for (year, each), (down, across) in zip(years.items(), (onto_last - anchor).tolist(), strict=True):
        if down or across:
            log.warning(
                "The imagery of %d was moved %g m %s and %g m %s, into register with the other years.",
                year,
                abs(across) * each.grid.resolution,
                "east" if across > 0 else "west",
                abs(down) * each.grid.resolution,
                "south" if down > 0 else "north",
            )
            moved[year] = replace(each, imagery=replace(each.imagery, shift=(down, across)))
    return moved


def estimate_shift(moving: Raster, fixed: Raster) -> Array:
    """The whole rows and columns by which one year's detail must move to lie on another's."""

    def on_both(window: Window) -> Array:
        return np.asarray(~np.isnan(moving.read(window)[0] + fixed.read(window)[0]))

    shifts = []
    for plot in systematic_windows(fixed.grid, PLOT, on_both):
        # Signs alone, or the rim of one cloud that no mask marks would outweigh all the fields.
        target, image = (np.sign(np.nan_to_num(each.read(plot).mean(0))) for each in (fixed, moving))
        if target.any() and image.any():
            shift = phase_cross_correlation(target, image, normalization=None)[0].astype(int)
            agreement = target * np.roll(image, shift, (0, 1))
            if agreement.sum() > BEYOND_CHANCE * np.sqrt(np.count_nonzero(agreement)):
                shifts.append(shift)
    return np.asarray(np.median(shifts, 0) if shifts else np.zeros(2)).astype(int)
