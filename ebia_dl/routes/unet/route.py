"""Fit and predict."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest
from ebia_dl.config import TrainerConfig, UNetConfig
from ebia_dl.errors import InputError
from ebia_dl.geo.grid import Window
from ebia_dl.imagery.features.composite import Composite
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.labels.legends import NO_COVER
from ebia_dl.routes.protocol import (
    Bundle,
    FitResult,
    LabelledSite,
    Model,
    Prediction,
    TrainingOptions,
    count_outlines,
    knows_entity,
)
from ebia_dl.routes.unet.data.images import network_input
from ebia_dl.routes.unet.data.normalisation import bands_and_normalisation
from ebia_dl.routes.unet.data.targets import make_training_data
from ebia_dl.routes.unet.inference.predictor import TILE, Predictor, on_site_grid, stride_of
from ebia_dl.routes.unet.training import fine_tuning
from ebia_dl.routes.unet.training.cross_fitting import held_out_scores, trainer_for_half
from ebia_dl.tiling.raster import LazyRaster, Raster
from ebia_dl.tiling.resample import reframe
from ebia_dl.tiling.runtime import Runtime

RIM_M = 900  # around the area: a village that its edge cuts is judged whole


def fit(
    config: UNetConfig, examples: Sequence[LabelledSite], training: TrainingOptions, runtime: Runtime
) -> FitResult:
    # Predicting needs neither Lightning nor torchgeo.
    from ebia_dl.routes.unet.data.datamodules import SiteChips
    from ebia_dl.routes.unet.training.resumable import train

    for example in examples:
        if not len(example.labels.settlements):
            raise InputError(f"{example.site.name} has no outline to learn from. Give it a 'reference'.")
    config, parent = fine_tuning.choose_initial_weights(
        config, training.start, [each.inputs.imagery for each in examples]
    )
    if parent is None:
        bands, normalisation = bands_and_normalisation(config, examples)
    else:
        bands, normalisation = parent.model.bands, parent.model.normalisation
    images = [network_input(config, bands, normalisation, each.inputs) for each in examples]
    is_new_entity = not knows_entity(parent, examples)
    jitter = config.jitter * (fine_tuning.NEW_ENTITY_JITTER if parent and is_new_entity else 1)
    trainer = fine_tuning.fine_tuning_schedule(
        training.trainer, parent, count_outlines(examples), is_new_entity
    )
    kept = fine_tuning.share_kept(parent, examples, trainer.max_steps)

    def trained_on(sites: Sequence[LabelledSite], trainer: TrainerConfig, logs: Path | None = None) -> Model:
        data = [
            make_training_data(config, each.labels, image, each.inputs.imagery.selection.period, runtime)
            for each, image in zip(sites, images, strict=True)
            if len(each.labels.settlements)
        ]
        options = TrainingOptions(trainer, parent, logs)
        chips = SiteChips(data, bands, replace(config, jitter=jitter))
        weights, losses = train(config, bands, chips, options, runtime)
        if parent and kept:
            weights = fine_tuning.average_weights(parent, weights, kept)
        maps_cover = config.cover_weight > 0 and any(each.labels.cover for each in sites)
        return Model(
            config, bands, weights, normalisation, training_details(trainer, losses, maps_cover, parent)
        )

    model = trained_on(examples, trainer, training.logs)
    if parent is None and not config.postprocess.open_choices:
        return FitResult(model, parent=parent)

    def fit_and_score(halves: Sequence[LabelledSite]) -> list[Raster]:
        half = trained_on(halves, trainer_for_half(trainer, model.details["steps"]))
        return [predict(half, each.inputs, runtime).score for each in halves]

    scores, halves = held_out_scores(examples, fit_and_score, runtime)
    return FitResult(model, scores, parent, halves)


def training_details(
    trainer: TrainerConfig, losses: Sequence[Mapping[str, float]], maps_cover: bool, parent: Bundle | None
) -> dict[str, Any]:
    """What a bundle records of its training: the settings as they were run, and the steps that were taken."""
    return {
        "trainer": trainer,
        "steps": int(losses[-1]["step"]),
        "losses": losses,
        "maps_cover": maps_cover,
        "fine_tuned": parent is not None,
    }


def predict(model: Model, inputs: SiteFeatures, runtime: Runtime) -> Prediction:
    model = model.trusted(runtime.trust_code)
    assert isinstance(model.config, UNetConfig)
    image = network_input(model.config, model.bands, model.normalisation, inputs)
    has_rim = inputs.imagery.is_cut_out and not model.config.temporal
    rim = round(RIM_M / image.raster.grid.resolution) if has_rim else 0
    # The network's strides are counted from a corner that is fixed on the ground.
    raster = reframe(image.raster, image.raster.grid.grow(rim).aligned(stride_of(model.config)))
    key = digest(model.key, raster.key, runtime.device)
    predictor = Predictor(model, model.config, replace(image, raster=raster), runtime.device)
    function = partial(_predict_if_observed, predictor, inputs.make_composite(), rim)
    stored = runtime.with_tile_size(TILE).compute("prediction", key, raster.grid, function)
    probability, classes = (
        LazyRaster(stored.grid, digest(key, band), partial(stored.read_band, band)) for band in range(2)
    )
    score = LazyRaster(inputs.grid, key, partial(on_site_grid, probability, inputs.make_composite(), True))
    cover = wide = None
    if model.details.get("maps_cover"):
        cover = LazyRaster(inputs.grid, classes.key, partial(_read_cover, classes, inputs.make_composite()))
    if has_rim:
        uncut = replace(score, read=partial(on_site_grid, probability, inputs.make_wide_composite(), True))
        wide = reframe(uncut, inputs.grid.grow(round(RIM_M / inputs.grid.resolution)))
    return Prediction(score, cover, wide_score=wide)


def _predict_if_observed(predictor: Predictor, composite: Composite, rim: int, tile: Window) -> Array:
    if composite.observed(composite.grid.around(predictor.image.raster.grid.bounds(tile.grow(rim)))).any():
        return predictor(tile)
    return np.full((2, *tile.shape), np.nan, np.float32)


def _read_cover(classes: Raster, composite: Composite, window: Window) -> Array:
    values = on_site_grid(classes, composite, False, window)
    return np.asarray(np.nan_to_num(values, nan=NO_COVER).astype(np.uint8))
