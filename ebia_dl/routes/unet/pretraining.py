"""Training on renderings alone."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ebia_dl.config import UNetConfig
from ebia_dl.entities.tuning import tune_postprocessing
from ebia_dl.execution.runtime import Runtime
from ebia_dl.geo.polygons import geometry_array
from ebia_dl.labels.reference import Labels
from ebia_dl.raster.base import Raster, in_memory
from ebia_dl.routes.protocol import Bundle, Model, TrainingOptions
from ebia_dl.routes.unet.fine_tuning import choose_initial_weights, fine_tuning_schedule
from ebia_dl.routes.unet.images import NetworkInput
from ebia_dl.routes.unet.inference import Predictor
from ebia_dl.routes.unet.rendered import RenderedChips, read_views
from ebia_dl.routes.unet.robust import CHANNELS
from ebia_dl.routes.unet.training import train

MIN_AREA_HA = 2  # OpenStreetMap outlines smaller places only here and there


def fit_to_renderings(
    config: UNetConfig,
    files: Sequence[Path],
    kept_back: Sequence[Path],
    training: TrainingOptions,
    runtime: Runtime,
) -> Bundle:
    """Weights from `files`, and post-processing from those `kept_back`. Its sites are those of its parent."""
    config, parent = choose_initial_weights(config, None, [])
    chips = RenderedChips(files, config)
    trainer = fine_tuning_schedule(training.trainer, parent)
    weights, losses = train(config, CHANNELS, chips, TrainingOptions(trainer, parent, training.logs), runtime)
    details = {
        "trainer": training.trainer,
        "losses": losses,
        "maps_cover": True,
        "fine_tuned": parent is not None,
    }
    model = Model(config, CHANNELS, weights, details=details)
    thresholds = tune_postprocessing(config.postprocess, list(scores_of(model, kept_back, runtime)), runtime)
    return Bundle(model, thresholds, runtime.seed, parent.sites if parent else [])


def scores_of(model: Model, files: Sequence[Path], runtime: Runtime) -> Iterator[tuple[Raster, Labels]]:
    """The model's score of each view in `files`, with the true labels."""
    assert isinstance(model.config, UNetConfig)
    random = np.random.default_rng(runtime.seed)
    for file in files:
        for image, settlements in read_views(file, model.config.jitter, random):
            grid = image.grid
            score = Predictor(model, model.config, NetworkInput(image, None), runtime.device)(grid.window)[0]
            labels = Labels(settlements, grid.box(), MIN_AREA_HA, None, geometry_array([]), np.empty(0, bool))
            yield in_memory(score, grid), labels
