"""The simple baseline: built pixels plus a buffer (Wang et al. 2025, §5.1)."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import ndimage

from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest
from ebia_dl.config import BufferConfig
from ebia_dl.geo.grid import Window, trim_halo
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.labels.legends import NO_COVER, Cover
from ebia_dl.routes.protocol import FitResult, LabelledSite, Model, Prediction, TrainingOptions
from ebia_dl.routes.rf.pixels import fit_pixels, land_cover
from ebia_dl.tiling.raster import LazyRaster, Raster
from ebia_dl.tiling.runtime import Runtime


def fit(
    config: BufferConfig, examples: Sequence[LabelledSite], training: TrainingOptions, runtime: Runtime
) -> FitResult:
    return FitResult(fit_pixels(config, examples, runtime))


def predict(model: Model, inputs: SiteFeatures, runtime: Runtime) -> Prediction:
    assert isinstance(model.config, BufferConfig)
    cover, merged = land_cover(model, inputs, runtime)
    reach = round(model.config.buffer_m / inputs.grid.resolution)
    score = LazyRaster(inputs.grid, digest(merged.key, reach), partial(_read_buffered, merged, reach))
    return Prediction(score, cover, is_probability=False)


def _read_buffered(cover: Raster, reach: int, window: Window) -> Array:
    classes = cover.read(window.grow(reach))
    disc = np.hypot(*np.ogrid[-reach : reach + 1, -reach : reach + 1]) <= reach + 0.5
    near = ndimage.binary_dilation(classes == Cover.BUILT, disc)
    return trim_halo(np.where(classes == NO_COVER, np.float32(np.nan), near), reach)
