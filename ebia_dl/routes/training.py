"""Training any route, and choosing its post-processing."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from ebia_dl.config import ModelConfig, PostprocessConfig, ThresholdConfig
from ebia_dl.config.schema import to_json
from ebia_dl.errors import InputError
from ebia_dl.labels.reference import Labels
from ebia_dl.routes.credits import credits_of
from ebia_dl.routes.gain import measure_gain
from ebia_dl.routes.postprocessing.tuning import tune_postprocessing
from ebia_dl.routes.protocol import (
    Bundle,
    FitResult,
    LabelledSite,
    TrainingOptions,
    TrainingSite,
    is_few_shot,
    is_pretrained,
    uses_robust_normalisation,
)
from ebia_dl.routes.registry import route_for
from ebia_dl.routes.training_ground import labelled_ground
from ebia_dl.tiling.raster import Raster
from ebia_dl.tiling.runtime import Runtime


def train_model(
    config: ModelConfig, examples: Sequence[LabelledSite], training: TrainingOptions, runtime: Runtime
) -> Bundle:
    if len({each.site.entity for each in examples}) > 1:
        raise InputError("The sites differ in their 'entity'. Train a model for each.")
    if examples[0].site.entity:
        config = _for_other_entity(config)
    fitted = route_for(config).fit(config, examples, training, runtime)
    sites = [describe_site(each, fitted.model.config) for each in examples]
    sites += fitted.parent.sites if fitted.parent else ()
    tune = partial(_thresholds, config, fitted, examples, runtime)
    model, gain = fitted.model, measure_gain(fitted, examples, tune, runtime)
    if gain:
        model = replace(model, details={**model.details, "held_out": to_json(gain)})
    if gain and gain.kept_start and (start := fitted.parent):
        details = {**model.details, "maps_cover": start.model.details.get("maps_cover")}
        kept = replace(start.model, details=details)
        return Bundle(kept, _inherited(config, start), runtime.seed, sites)
    return Bundle(model, tune(None), runtime.seed, sites)


def _for_other_entity(config: ModelConfig) -> ModelConfig:
    """A pond is part of a village, but an island is no part of a lake."""
    if isinstance(config, ThresholdConfig):
        raise InputError(
            "The threshold route has rules for roofs alone. For an 'entity', take another model."
        )
    if config.postprocess.max_hole_ha != PostprocessConfig().max_hole_ha:  # the user has set it
        return config
    return replace(config, postprocess=replace(config.postprocess, max_hole_ha=0))


def describe_site(example: LabelledSite, config: ModelConfig) -> TrainingSite:
    site, size, ground = example.site, example.grid.resolution, labelled_ground(example)
    # A robust U-Net takes any calibration, so no imagery is far from what it knows.
    statistics = {} if uses_robust_normalisation(config) else example.inputs.measure_statistics()
    credits = credits_of(site)
    return TrainingSite(
        site.name, site.year, size, site.simulated, credits, statistics, ground, entity=site.entity
    )


def _thresholds(
    config: ModelConfig,
    fitted: FitResult,
    examples: Sequence[LabelledSite],
    runtime: Runtime,
    labelled: Sequence[tuple[Raster, Labels]] | None,
) -> PostprocessConfig:
    """Chosen on `labelled`; by default on all the training ground, out of sample where the route can.

    A few outlines cannot choose better than the pretraining did.
    """
    if not config.postprocess.open_choices:
        return config.postprocess
    if is_few_shot(fitted.parent, examples):
        return _inherited(config, fitted.parent)
    if labelled is None:
        scores = fitted.held_out_scores or [
            route_for(config).predict(fitted.model, each.inputs, runtime).score for each in examples
        ]
        labelled = [(score, each.labels) for score, each in zip(scores, examples, strict=True)]
    # A pretrained network does well over a broad range of settings, whose best is then a matter of chance.
    return tune_postprocessing(config.postprocess, labelled, runtime, cautious=is_pretrained(fitted.parent))


def _inherited(config: ModelConfig, start: Bundle) -> PostprocessConfig:
    choices = {name: getattr(start.thresholds, name) for name in config.postprocess.open_choices}
    return replace(config.postprocess, **choices)
