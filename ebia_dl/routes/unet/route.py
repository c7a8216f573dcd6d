"""Fit and predict."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ebia_dl.arrays import Array
from ebia_dl.config import UNetConfig
from ebia_dl.errors import InputError
from ebia_dl.execution.runtime import Runtime
from ebia_dl.execution.tiled_raster import TiledRaster
from ebia_dl.features.composite import Composite
from ebia_dl.features.site_features import SiteFeatures
from ebia_dl.geo.grid import Window
from ebia_dl.hashing import digest
from ebia_dl.labels.legends import NO_COVER
from ebia_dl.raster.base import LazyRaster, Raster
from ebia_dl.raster.resample import upsample
from ebia_dl.routes.protocol import FitResult, LabelledSite, Model, Prediction, TrainingOptions, is_few_shot
from ebia_dl.routes.unet.fine_tuning import average_weights, choose_initial_weights, fine_tuning_schedule
from ebia_dl.routes.unet.images import bands_and_normalisation, network_input
from ebia_dl.routes.unet.inference import TILE, Predictor
from ebia_dl.routes.unet.targets import make_training_data


def fit(
    config: UNetConfig, examples: Sequence[LabelledSite], training: TrainingOptions, runtime: Runtime
) -> FitResult:
    # Predicting needs neither Lightning nor torchgeo.
    from ebia_dl.routes.unet.datamodules import SiteChips
    from ebia_dl.routes.unet.training import train

    for example in examples:
        if not len(example.labels.settlements):
            raise InputError(f"{example.site.name} has no outline to learn from. Give it a 'reference'.")
    config, parent = choose_initial_weights(
        config, training.start, [each.inputs.imagery for each in examples]
    )
    if parent is None:
        bands, normalisation = bands_and_normalisation(config, examples)
    else:
        bands, normalisation = parent.model.bands, parent.model.normalisation
    training_data = []
    for example in examples:
        image = network_input(config, bands, normalisation, example.inputs)
        period = example.inputs.imagery.selection.period
        training_data.append(make_training_data(config, example.labels, image, period, runtime))
    chips = SiteChips(training_data, bands, config)
    trainer = fine_tuning_schedule(
        training.trainer, parent, sum(len(each.labels.settlements) for each in examples)
    )
    weights, losses = train(config, bands, chips, TrainingOptions(trainer, parent, training.logs), runtime)
    if is_few_shot(parent, examples):
        weights = average_weights(parent, weights)
    has_cover_labels = config.cover_weight > 0 and any(each.labels.cover for each in examples)
    details = {
        "trainer": training.trainer,
        "losses": losses,
        "maps_cover": has_cover_labels,
        "fine_tuned": parent is not None,
    }
    return FitResult(Model(config, bands, weights, normalisation, details), parent=parent)


def predict(model: Model, inputs: SiteFeatures, runtime: Runtime) -> Prediction:
    model = model.trusted(runtime.trust_code)
    assert isinstance(model.config, UNetConfig)
    image = network_input(model.config, model.bands, model.normalisation, inputs)
    key = digest(model.key, image.raster.key, runtime.device)
    predictor = Predictor(model, model.config, image, runtime.device)
    function = partial(_predict_if_observed, predictor, inputs.composite)
    stored = runtime.with_tile_size(TILE).compute("prediction", key, image.raster.grid, function)
    probability, classes = (
        LazyRaster(stored.grid, digest(key, band), partial(_read_band, stored, band)) for band in range(2)
    )
    score = LazyRaster(inputs.grid, key, partial(_on_site_grid, probability, inputs.composite, True))
    if not model.details.get("maps_cover"):
        return Prediction(score)
    return Prediction(
        score, LazyRaster(inputs.grid, classes.key, partial(_read_cover, classes, inputs.composite))
    )


def _predict_if_observed(predictor: Predictor, composite: Composite, tile: Window) -> Array:
    factor = round(predictor.image.raster.grid.resolution / composite.grid.resolution)
    if composite.observed(tile.finer(factor)).any():
        return predictor(tile)
    return np.full((2, *tile.shape), np.nan, np.float32)


def _read_band(stored: TiledRaster, band: int, window: Window) -> Array:
    return np.asarray(stored.read(window, slice(band, band + 1))[0])


def _on_site_grid(raster: Raster, composite: Composite, bilinear: bool, window: Window) -> Array:
    if (factor := round(raster.grid.resolution / composite.grid.resolution)) == 1:
        return raster.read(window)
    values = upsample(raster, factor, window, bilinear=bilinear)
    return np.where(composite.observed(window), values, np.float32(np.nan))


def _read_cover(classes: Raster, composite: Composite, window: Window) -> Array:
    values = _on_site_grid(classes, composite, False, window)
    return np.asarray(np.nan_to_num(values, nan=NO_COVER).astype(np.uint8))
