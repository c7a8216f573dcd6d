"""Training any route, and choosing its post-processing."""

from collections.abc import Sequence
from dataclasses import replace

from ebia_dl.config import ModelConfig, PostprocessConfig
from ebia_dl.routes.credits import credits_of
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
from ebia_dl.tiling.runtime import Runtime


def train_model(
    config: ModelConfig, examples: Sequence[LabelledSite], training: TrainingOptions, runtime: Runtime
) -> Bundle:
    route = route_for(config)
    fitted = route.fit(config, examples, training, runtime)
    thresholds = _thresholds(config, fitted, examples, runtime)
    sites = [describe_site(each, fitted.model.config) for each in examples]
    if fitted.parent:
        sites += fitted.parent.sites
    return Bundle(fitted.model, thresholds, runtime.seed, sites)


def describe_site(example: LabelledSite, config: ModelConfig) -> TrainingSite:
    site, size, ground = example.site, example.grid.resolution, labelled_ground(example)
    # A robust U-Net takes any calibration, so no imagery is far from what it knows.
    statistics = {} if uses_robust_normalisation(config) else example.inputs.measure_statistics()
    return TrainingSite(site.name, site.year, size, site.simulated, credits_of(site), statistics, ground)


def _thresholds(
    config: ModelConfig, fitted: FitResult, examples: Sequence[LabelledSite], runtime: Runtime
) -> PostprocessConfig:
    """Chosen on the training ground, out of sample where the route can.

    A few outlines cannot choose better than the pretraining did.
    """
    if not config.postprocess.open_choices:
        return config.postprocess
    if is_few_shot(fitted.parent, examples):
        inherited = {
            name: getattr(fitted.parent.thresholds, name) for name in config.postprocess.open_choices
        }
        return replace(config.postprocess, **inherited)
    scores = fitted.held_out_scores or [
        route_for(config).predict(fitted.model, each.inputs, runtime).score for each in examples
    ]
    labelled = [(score, each.labels) for score, each in zip(scores, examples, strict=True)]
    # A pretrained network does well over a broad range of settings, whose best is then a matter of chance.
    return tune_postprocessing(config.postprocess, labelled, runtime, cautious=is_pretrained(fitted.parent))
