"""Training and applying any route, with the steps that all share."""

import importlib
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

from ebia_dl.config import ModelConfig, PostprocessConfig, Site
from ebia_dl.entities.outlines import Settlements, outline
from ebia_dl.entities.tuning import tune
from ebia_dl.features.inputs import Inputs
from ebia_dl.geo.grid import Grid
from ebia_dl.geo.runtime import Runtime
from ebia_dl.labels import osm
from ebia_dl.routes.protocol import (
    Bundle,
    Example,
    Fit,
    Prediction,
    Route,
    Training,
    TrainingSite,
    is_robust,
    stays_close,
)
from ebia_dl.support.errors import InputError

# Imported when needed: the U-Net's libraries take seconds to load.
_MODULES = {
    "rf": "rf.route",
    "built_buffer": "rf.buffer",
    "unet": "unet.route",
    "threshold": "threshold.route",
}
RESOLUTION_TOLERANCE = 1.2


def _route(config: ModelConfig) -> Route:
    return cast(Route, importlib.import_module(f"ebia_dl.routes.{_MODULES[config.route]}"))


def credits_of(site: Site) -> list[str]:
    return [
        *site.credits,
        *[f"Settlement outlines {osm.CREDIT}"] * bool(site.reference and osm.is_osm(site.reference)),
    ]


def fit(config: ModelConfig, examples: Sequence[Example], training: Training, runtime: Runtime) -> Bundle:
    route = _route(config)
    fitted = route.fit(config, examples, training, runtime)
    thresholds = _thresholds(config, fitted, examples, runtime)
    sites = [
        TrainingSite(
            site.name, site.year, inputs.grid.resolution, site.simulated, credits_of(site), inputs.statistics
        )
        for inputs, site in ((each.inputs, each.inputs.site) for each in examples)
    ]
    return Bundle(
        fitted.model, thresholds, runtime.seed, [*sites, *(fitted.parent.sites if fitted.parent else ())]
    )


def _thresholds(
    config: ModelConfig, fitted: Fit, examples: Sequence[Example], runtime: Runtime
) -> PostprocessConfig:
    """Chosen on the training ground. A few outlines cannot choose better than the pretraining did."""
    if stays_close(fitted.parent, examples):
        stated = {name: value for name, value in vars(config.postprocess).items() if value is not None}
        return replace(fitted.parent.thresholds, **stated)
    scores = fitted.honest_scores or [
        _route(config).predict(fitted.model, each.inputs, runtime).score for each in examples
    ]
    return tune(config.postprocess, [(s, e.labels) for s, e in zip(scores, examples, strict=True)], runtime)


def inputs_for(bundle: Bundle, site: Site, runtime: Runtime, grid: Grid | None = None) -> Inputs:
    """A site's inputs, without those that the model never reads."""
    return Inputs(site, runtime, grid, with_indices=not is_robust(bundle.model.config))


def apply(bundle: Bundle, inputs: Inputs, runtime: Runtime) -> tuple[Prediction, Settlements]:
    check_resolution(bundle, inputs)
    prediction = _route(bundle.model.config).predict(bundle.model, inputs, runtime)
    return prediction, outline(prediction.score, bundle.thresholds, runtime)


def check_resolution(bundle: Bundle, inputs: Inputs) -> None:
    sizes, size = [site.resolution for site in bundle.sites], inputs.grid.resolution
    finest = 0 if is_robust(bundle.model.config) else min(sizes) / RESOLUTION_TOLERANCE
    if not finest <= size <= max(sizes) * RESOLUTION_TOLERANCE:
        nearest = min(sizes, key=lambda trained: abs(trained - size))
        raise InputError(
            f"The model was trained on pixels of {nearest:g} m, and {inputs.site.name} has {size:g} m. "
            f"Set site.resolution={nearest:g}, or train at this resolution."
        )
