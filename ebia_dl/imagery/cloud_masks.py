"""Which pixels each kind of quality band calls clear."""

from collections.abc import Callable

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.config import CompositeConfig


def _none_of(values: Array, *bits: int) -> Array:
    return np.asarray(values & sum(1 << bit for bit in bits) == 0)


def _no_snow(qa: Array, bit: int, config: CompositeConfig) -> Array | bool:
    return _none_of(qa, bit) if config.mask_snow else True


def _qa_pixel(qa: Array, config: CompositeConfig) -> Array:
    """Collection 2: fill, dilated cloud, cirrus, cloud, shadow, snow. Exports pad with 0, which is fill."""
    return np.asarray((qa != 0) & _none_of(qa, 0, 1, 2, 3, 4) & _no_snow(qa, 5, config))


def _pixel_qa(qa: Array, config: CompositeConfig) -> Array:
    """Collection 1: fill, shadow, cloud, terrain occlusion, snow, and confident cirrus."""
    return np.asarray((qa != 0) & _none_of(qa, 0, 3, 5, 10) & _no_snow(qa, 4, config) & (qa >> 8 & 3 != 3))


def _bqa(qa: Array, config: CompositeConfig) -> Array:
    """Collection 1 Level-1: fill, cloud, and confident shadow, cirrus and snow."""
    first_bits = (7, 11, 9) if config.mask_snow else (7, 11)
    confident = [qa >> bit & 3 == 3 for bit in first_bits]
    return np.asarray((qa != 0) & _none_of(qa, 0, 4) & ~np.any(confident, axis=0))


def _cfmask(mask: Array, config: CompositeConfig) -> Array:
    return np.isin(mask, [0, 1] if config.mask_snow else [0, 1, 3])


def _radsat_tm(qa: Array, config: CompositeConfig) -> Array:
    """Dropped pixels, and saturation in the six bands that are used."""
    return _none_of(qa, 9, 0, 1, 2, 3, 4, 6) if config.mask_saturation else _none_of(qa, 9)


def _radsat_oli(qa: Array, config: CompositeConfig) -> Array:
    """Terrain occlusion, and saturation in the six bands that are used."""
    return _none_of(qa, 11, 1, 2, 3, 4, 5, 6) if config.mask_saturation else _none_of(qa, 11)


def _scl(classes: Array, config: CompositeConfig) -> Array:
    """Sentinel-2. Dark features and unclassified pixels stay: many are roofs."""
    kept = [2, 4, 5, 6, 7]
    if not config.mask_snow:
        kept.append(11)
    if not config.mask_saturation:
        kept.append(1)
    return np.isin(classes, kept)


def _fmask(qa: Array, config: CompositeConfig) -> Array:
    """HLS: cloud, next to cloud, shadow, snow. Its fill, 255, sets them all."""
    return np.asarray(_none_of(qa, 1, 2, 3) & _no_snow(qa, 4, config))


def _udm2(clear: Array, _: CompositeConfig) -> Array:
    """PlanetScope's first band, which calls snow not clear."""
    return np.asarray(clear == 1)


def _qa60(qa: Array, _: CompositeConfig) -> Array:
    """Sentinel-2 in Earth Engine: opaque cloud and cirrus."""
    return _none_of(qa, 10, 11)


def _qai(qa: Array, config: CompositeConfig) -> Array:
    """FORCE: no data, cloud of any kind, shadow, snow and saturation."""
    bits = (0, 1, 2, 3, 9) if config.mask_saturation else (0, 1, 2, 3)
    return np.asarray(_none_of(qa, *bits) & _no_snow(qa, 4, config))


def _unflagged(flags: Array, _: CompositeConfig) -> Array:
    """Theia's masks of clouds with their shadows, and of the swath's edge."""
    return np.asarray(flags == 0)


def _theia_mg2(flags: Array, config: CompositeConfig) -> Array:
    """Snow."""
    return _none_of(flags, 2) | (not config.mask_snow)


def _theia_sat(flags: Array, config: CompositeConfig) -> Array:
    """Saturation, a bit a band."""
    return np.asarray((flags == 0) | (not config.mask_saturation))


OWN_MASK = "cloud_mask"  # the user's, which is clear at its `clear_values`
_CLOUDS: dict[str, Callable[[Array, CompositeConfig], Array]] = {
    "qa_pixel": _qa_pixel,
    "pixel_qa": _pixel_qa,
    "bqa": _bqa,
    "cfmask": _cfmask,
    "scl": _scl,
    "fmask": _fmask,
    "udm2": _udm2,
    "qa60": _qa60,
    "qai": _qai,
    "theia_clm": _unflagged,
}
CLOUD_RULES = frozenset([*_CLOUDS, OWN_MASK])
RULES = _CLOUDS | {
    "radsat_tm": _radsat_tm,
    "radsat_oli": _radsat_oli,
    "theia_edg": _unflagged,
    "theia_mg2": _theia_mg2,
    "theia_sat_r1": _theia_sat,
    "theia_sat_r2": _theia_sat,
}
