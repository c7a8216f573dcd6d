"""Fit and predict."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ebia_dl.config import UNetConfig
from ebia_dl.features.composite import Composite
from ebia_dl.features.inputs import Inputs
from ebia_dl.geo.grid import Window
from ebia_dl.geo.layer import Layer, Raster, View
from ebia_dl.geo.pyramid import refined
from ebia_dl.geo.runtime import Runtime
from ebia_dl.labels.legends import NO_COVER
from ebia_dl.routes.protocol import Example, Fit, Model, Prediction, Training, stays_close
from ebia_dl.routes.unet.images import bands_and_normalisation, image_of
from ebia_dl.routes.unet.inference import TILE, Predictor
from ebia_dl.routes.unet.start import fine_tuning, halfway, starting_point
from ebia_dl.routes.unet.targets import make_lesson
from ebia_dl.support.arrays import Array
from ebia_dl.support.errors import InputError
from ebia_dl.support.files import digest


def fit(config: UNetConfig, examples: Sequence[Example], training: Training, runtime: Runtime) -> Fit:
    # Predicting needs neither Lightning nor torchgeo.
    from ebia_dl.routes.unet.data import SiteChips
    from ebia_dl.routes.unet.training import train

    for example in examples:
        if not len(example.labels.settlements):
            raise InputError(
                f"{example.inputs.site.name} has no outline to learn from. Give it a 'reference'."
            )
    config, parent = starting_point(config, training.start, [each.inputs for each in examples])
    if parent is None:
        bands, normalisation = bands_and_normalisation(config, examples)
    else:
        bands, normalisation = parent.model.bands, parent.model.normalisation
    lessons = [
        make_lesson(config, each, image_of(config, bands, normalisation, each.inputs), runtime)
        for each in examples
    ]
    chips = SiteChips(lessons, bands, config)
    trainer = fine_tuning(training.trainer, parent, sum(len(each.labels.settlements) for each in examples))
    weights, losses = train(config, bands, chips, Training(trainer, parent, training.logs), runtime)
    if stays_close(parent, examples):
        weights = halfway(parent, weights)
    has_cover_labels = config.cover_weight > 0 and any(each.labels.cover for each in examples)
    details = {
        "trainer": training.trainer,
        "losses": losses,
        "maps_cover": has_cover_labels,
        "fine_tuned": parent is not None,
    }
    return Fit(Model(config, bands, weights, normalisation, details), parent=parent)


def predict(model: Model, inputs: Inputs, runtime: Runtime) -> Prediction:
    model = model.trusted(runtime.trust_code)
    assert isinstance(model.config, UNetConfig)
    image = image_of(model.config, model.bands, model.normalisation, inputs)
    key = digest(model.key, image.raster.key, runtime.device)
    predictor = Predictor(model, model.config, image, runtime.device)
    function = partial(_predict_if_seen, predictor, inputs.composite)
    layer = runtime.with_tile_size(TILE).compute("prediction", key, image.raster.grid, function)
    probability, classes = (
        View(layer.grid, digest(key, band), partial(_band, layer, band)) for band in range(2)
    )
    score = View(inputs.grid, key, partial(_on_site_grid, probability, inputs.composite, True))
    if not model.details.get("maps_cover"):
        return Prediction(score)
    return Prediction(score, View(inputs.grid, classes.key, partial(_cover, classes, inputs.composite)))


def _predict_if_seen(predictor: Predictor, composite: Composite, tile: Window) -> Array:
    factor = round(predictor.image.raster.grid.resolution / composite.grid.resolution)
    if composite.seen(tile.finer(factor)).any():
        return predictor(tile)
    return np.full((2, *tile.shape), np.nan, np.float32)


def _band(layer: Layer, band: int, window: Window) -> Array:
    return np.asarray(layer.read(window, slice(band, band + 1))[0])


def _on_site_grid(raster: Raster, composite: Composite, bilinear: bool, window: Window) -> Array:
    if (factor := round(raster.grid.resolution / composite.grid.resolution)) == 1:
        return raster.read(window)
    values = refined(raster, factor, window, bilinear=bilinear)
    return np.where(composite.seen(window), values, np.float32(np.nan))


def _cover(classes: Raster, composite: Composite, window: Window) -> Array:
    values = _on_site_grid(classes, composite, False, window)
    return np.asarray(np.nan_to_num(values, nan=NO_COVER).astype(np.uint8))
