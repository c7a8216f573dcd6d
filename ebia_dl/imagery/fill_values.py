"""Values that no surface has: fills that nobody declared."""

from collections.abc import Sequence

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.imagery.scene import Band

# Products clip reflectance at -0.2, and mark saturation with 2. A low sun brightens Level-1 further.
_REFLECTANCE, _TOP_OF_ATMOSPHERE = (-0.21, 2.01), (-0.21, 3.2)
_OTHERS = {"vv": (-90.0, 3e4), "radiance": (-90.0, 6e4)}  # in dB or power; in nW/cm²/sr


def out_of_range(raw: Array, band: Band, role: str, level1: bool) -> Array:
    """Where the stored values of a band, once scaled, cannot have been measured."""
    limits = _OTHERS.get(role) or (_TOP_OF_ATMOSPHERE if level1 else _REFLECTANCE)
    low, high = ((limit - band.offset) / band.scale for limit in limits)
    if band.saturated is None and raw.dtype == np.uint16:
        high = min(high, 65534)  # at Collection 2's scale, 65535 would pass as 1.6
    if low <= raw.min() and raw.max() <= high:
        return np.zeros(raw.shape[1:], bool)
    return np.asarray(((raw < low) | (raw > high)).any(0))


def flat_fill(raws: Sequence[Array], bands: Sequence[Band]) -> Array:
    """Where all bands store the same value, below black or over white: -999, a scaled 0; or 9999.

    In bytes that do not reach white, 255 is one too. White itself is no fill: clouds are often clipped to it.
    """
    black, white = ((limit - bands[0].offset) / bands[0].scale for limit in (0, 1.001))
    flat = np.zeros(raws[0].shape[1:], bool)
    if len(raws) < 3:
        return flat
    if raws[0].min() < black:
        darkest = raws[0].min(0)
        flat |= (darkest < black) & np.all([raw.min(0) == darkest for raw in raws[1:]], axis=0)
    usual = 255 if raws[0].dtype == np.uint8 and 255 * bands[0].scale + bands[0].offset < 0.99 else 9999
    if raws[0].max() >= min(white, usual):
        brightest = raws[0].max(0)
        is_fill = (brightest > white) | (brightest == usual)
        flat |= is_fill & np.all([raw.max(0) == brightest for raw in raws[1:]], axis=0)
    return flat
