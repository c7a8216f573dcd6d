"""Training any route, and choosing its post-processing."""

from collections.abc import Sequence
from dataclasses import replace

from ebia_dl.config import ModelConfig, PostprocessConfig
from ebia_dl.entities.tuning import tune_postprocessing
from ebia_dl.execution.runtime import Runtime
from ebia_dl.routes.credits import credits_of
from ebia_dl.routes.protocol import (
    Bundle,
    FitResult,
    LabelledSite,
    TrainingOptions,
    TrainingSite,
    is_few_shot,
)
from ebia_dl.routes.registry import route_for


def train_model(
    config: ModelConfig, examples: Sequence[LabelledSite], training: TrainingOptions, runtime: Runtime
) -> Bundle:
    route = route_for(config)
    fitted = route.fit(config, examples, training, runtime)
    thresholds = _thresholds(config, fitted, examples, runtime)
    sites = [_describe_site(each) for each in examples]
    if fitted.parent:
        sites += fitted.parent.sites
    return Bundle(fitted.model, thresholds, runtime.seed, sites)


def _describe_site(example: LabelledSite) -> TrainingSite:
    site, resolution = example.site, example.grid.resolution
    return TrainingSite(
        site.name, site.year, resolution, site.simulated, credits_of(site), example.inputs.statistics
    )


def _thresholds(
    config: ModelConfig, fitted: FitResult, examples: Sequence[LabelledSite], runtime: Runtime
) -> PostprocessConfig:
    """Chosen on the training ground. A few outlines cannot choose better than the pretraining did."""
    if is_few_shot(fitted.parent, examples):
        stated = {name: value for name, value in vars(config.postprocess).items() if value is not None}
        return replace(fitted.parent.thresholds, **stated)
    scores = fitted.held_out_scores or [
        route_for(config).predict(fitted.model, each.inputs, runtime).score for each in examples
    ]
    return tune_postprocessing(
        config.postprocess, [(s, e.labels) for s, e in zip(scores, examples, strict=True)], runtime
    )
