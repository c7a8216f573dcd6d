"""Self-training: adapting a pretrained model to an unlabelled site with its own confident predictions."""

from dataclasses import replace

import numpy as np
import shapely

from ebia_dl.common.arrays import Array
from ebia_dl.config import PostprocessConfig, TrainerConfig, UNetConfig
from ebia_dl.geo.polygons import as_multipolygon, clip, drop_empty, geometry_array
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.labels.land_cover import FULL_SHARE
from ebia_dl.labels.legends import Cover
from ebia_dl.labels.reference import Labels
from ebia_dl.routes.postprocessing.vectoriser import extract_settlements
from ebia_dl.routes.protocol import Bundle, TrainingOptions
from ebia_dl.routes.unet.data.datamodules import SiteChips
from ebia_dl.routes.unet.data.images import NetworkInput, robust_image
from ebia_dl.routes.unet.data.targets import make_training_data
from ebia_dl.routes.unet.inference.predictor import Predictor
from ebia_dl.routes.unet.training.fine_tuning import average_weights
from ebia_dl.routes.unet.training.resumable import train
from ebia_dl.tiling.raster import Raster, in_memory
from ebia_dl.tiling.runtime import Runtime
from ebia_dl.tiling.sampling import systematic_windows

PLOT = 768  # pixels; it learns from a few plots, so that a country adapts as quickly as a district
TRAINER = TrainerConfig(max_steps=60, learning_rate=7e-4, precision="32-true", tensorboard=False)
THRESHOLD = 0.3  # low, so that the parts of a settlement that the model doubts are learnt with the rest
CONFIDENT, DOUBTFUL = 0.7, 0.5  # a polygon's confidence: under the second it counts as open country
MARGIN_M = 60


def self_train(bundle: Bundle, inputs: SiteFeatures, runtime: Runtime) -> Bundle:
    """The adapted bundle; or `bundle` itself, where it is confident of no settlement."""
    model = bundle.model.trusted(runtime.trust_code)
    config = bundle.model.config
    assert isinstance(config, UNetConfig)
    image, training_data = robust_image(inputs, model.bands), []
    predictor = Predictor(model, replace(config, flips=False), image, runtime.device)
    for plot in systematic_windows(
        image.raster.grid,
        PLOT,
        lambda tile: inputs.make_composite().observed(inputs.grid.around(image.raster.grid.bounds(tile))),
    ):
        grid = image.raster.grid.crop(plot)
        score, classes = predictor(plot)
        labels = pseudo_labels(in_memory(score, grid), classes, bundle.thresholds, runtime)
        if len(labels.settlements):
            part = NetworkInput(in_memory(image.raster.read(plot), grid), None)
            training_data.append(
                make_training_data(config, labels, part, inputs.imagery.selection.period, runtime)
            )
    if not training_data:
        return bundle
    chips = SiteChips(training_data, model.bands, config)
    weights, _ = train(config, model.bands, chips, TrainingOptions(TRAINER, bundle), runtime)
    return replace(bundle, model=replace(model, weights=average_weights(bundle, weights)))


def pseudo_labels(score: Raster, classes: Array, thresholds: PostprocessConfig, runtime: Runtime) -> Labels:
    """The settlements that `score` is sure of, and its land cover. Those that it doubts are unlabelled."""
    found = extract_settlements(
        score, replace(thresholds, threshold=THRESHOLD, min_confidence=DOUBTFUL), runtime
    )
    is_confident = found.confidence >= CONFIDENT
    doubtful = shapely.union_all(shapely.buffer(found.polygons[~is_confident], MARGIN_M, quad_segs=2))
    labelled_area = as_multipolygon(score.grid.box().difference(doubtful))
    shares = FULL_SHARE * (classes == np.arange(len(Cover))[:, None, None]).astype(np.uint8)
    settlements = drop_empty(clip(found.polygons[is_confident], labelled_area))
    cover = in_memory(shares, score.grid, 0)
    return Labels(settlements, labelled_area, 0, cover, geometry_array([]), np.empty(0, bool))
