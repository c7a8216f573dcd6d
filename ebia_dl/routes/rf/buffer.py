"""The simple baseline: built pixels plus a buffer (Wang et al. 2025, §5.1)."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import ndimage

from ebia_dl.config import BufferConfig
from ebia_dl.features.inputs import Inputs
from ebia_dl.geo.grid import Window, trim
from ebia_dl.geo.layer import Raster, View
from ebia_dl.geo.runtime import Runtime
from ebia_dl.labels.legends import NO_COVER, Cover
from ebia_dl.routes.protocol import Example, Fit, Model, Prediction, Training
from ebia_dl.routes.rf.pixels import fit_pixels, land_cover
from ebia_dl.support.arrays import Array
from ebia_dl.support.files import digest


def fit(config: BufferConfig, examples: Sequence[Example], training: Training, runtime: Runtime) -> Fit:
    return Fit(fit_pixels(config, examples, runtime))


def predict(model: Model, inputs: Inputs, runtime: Runtime) -> Prediction:
    assert isinstance(model.config, BufferConfig)
    cover, merged = land_cover(model, inputs, runtime)
    reach = round(model.config.buffer_m / inputs.grid.resolution)
    score = View(inputs.grid, digest(merged.key, reach), partial(_buffered, merged, reach))
    return Prediction(score, cover, is_probability=False)


def _buffered(cover: Raster, reach: int, window: Window) -> Array:
    classes = cover.read(window.grow(reach))
    disc = np.hypot(*np.ogrid[-reach : reach + 1, -reach : reach + 1]) <= reach + 0.5
    near = ndimage.binary_dilation(classes == Cover.BUILT, disc)
    return trim(np.where(classes == NO_COVER, np.float32(np.nan), near), reach)
