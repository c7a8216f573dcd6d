"""The training, and the choice of its post-processing on ground that it left out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch.optim.swa_utils import update_bn

from ebia_dl.config import TrainerConfig, UNetConfig
from ebia_dl.geo.grid import Grid
from ebia_dl.geo.polygons import geometry_array
from ebia_dl.labels.reference import Labels
from ebia_dl.routes.postprocessing.tuning import tune_postprocessing
from ebia_dl.routes.protocol import Bundle, LabelledSite, Model, TrainingOptions
from ebia_dl.routes.training import describe_site
from ebia_dl.routes.unet import route
from ebia_dl.routes.unet.data.datamodules import SourceDataModule
from ebia_dl.routes.unet.data.images import NetworkInput
from ebia_dl.routes.unet.data.loader import ChipNumbers
from ebia_dl.routes.unet.data.robust import HALO, channels_of
from ebia_dl.routes.unet.data.standardising import standardise_image
from ebia_dl.routes.unet.inference.predictor import Predictor
from ebia_dl.routes.unet.models.loading import load_network, weights_of
from ebia_dl.routes.unet.pretraining.chips import PretrainingChips, Renderings
from ebia_dl.routes.unet.pretraining.real_tiles import write_real_tiles
from ebia_dl.routes.unet.pretraining.tiles import read_settlements, read_tile
from ebia_dl.routes.unet.training.fine_tuning import choose_initial_weights, fine_tuning_schedule
from ebia_dl.routes.unet.training.resumable import train
from ebia_dl.tiling.raster import Raster, in_memory
from ebia_dl.tiling.runtime import Runtime

BATCH_NORM_STEPS = 400
MIN_AREA_HA = 2  # OpenStreetMap outlines smaller places only here and there


@dataclass(frozen=True)
class Sources:
    renderings: Renderings
    sites: Sequence[LabelledSite]
    real_share: float  # of the chips, if there are sites
    # The post-processing is chosen on these sites; or, where there are none, on these renderings.
    tuning_sites: Sequence[LabelledSite]
    tuning_renderings: Sequence[Path]


def fit(config: UNetConfig, sources: Sources, training: TrainingOptions, runtime: Runtime) -> Bundle:
    """The bundle lists the real sites, and those of the model that it started from."""
    config, parent = choose_initial_weights(config, training.start, [])
    tiles = [tile for each in sources.sites for tile in write_real_tiles(each, config.small_weight, runtime)]
    chips = PretrainingChips(sources.renderings, tiles, sources.real_share, config)
    trainer = fine_tuning_schedule(training.trainer, parent)
    bands = channels_of(config)
    weights, losses = train(config, bands, chips, TrainingOptions(trainer, parent, training.logs), runtime)
    model = Model(config, bands, weights, details=route.training_details(trainer, losses, True, parent))
    model = with_steady_batch_norms(model, chips, trainer, runtime)
    scores = [
        (route.predict(model, each.inputs, runtime).score, each.labels) for each in sources.tuning_sites
    ]
    scores += [each for file in sources.tuning_renderings for each in _scores_of(model, file, runtime)]
    sites = [
        *(describe_site(each, config) for each in sources.sites),
        *(replace(describe_site(each, config), tuning_only=True) for each in sources.tuning_sites),
        *(parent.sites if parent else []),
    ]
    thresholds = tune_postprocessing(config.postprocess, scores, runtime, for_other_ground=True)
    return Bundle(model, thresholds, runtime.seed, sites)


def with_steady_batch_norms(
    model: Model, chips: PretrainingChips, trainer: TrainerConfig, runtime: Runtime
) -> Model:
    """The batch norms' statistics from many batches.

    A training leaves those of its last few, and chips from all over the world differ so much that these
    would shift every map by chance.
    """
    network, device = load_network(model.trusted(runtime.trust_code)), torch.device(runtime.device)
    data = SourceDataModule(
        chips, trainer.batch_size, trainer.chip_size, trainer.loader_workers, runtime.seed
    )
    data.numbers = ChipNumbers(min(trainer.max_steps, BATCH_NORM_STEPS) * trainer.batch_size)
    batches = (
        chips.prepare({name: values.to(device) for name, values in batch.items()})
        for batch in data.train_dataloader()
    )
    network.to(device).lay_out_for(device)
    update_bn(batches, network)
    return replace(model, weights=weights_of(network))


def _scores_of(model: Model, rendering: Path, runtime: Runtime) -> Iterator[tuple[Raster, Labels]]:
    """The model's score of each view, with the true labels."""
    assert isinstance(model.config, UNetConfig)
    tile = read_tile(rendering)
    grid = Grid("EPSG:32631", 0, 0, tile.resolution, *tile.labels.shape[:2])
    settlements = grid.to_map(read_settlements(rendering))
    labels = Labels(settlements, grid.box(), MIN_AREA_HA, None, geometry_array([]), np.empty(0, bool))
    for view, quantiles in zip(tile.views, tile.quantiles, strict=True):
        composite = in_memory(view.transpose(2, 3, 0, 1).astype(np.float32), grid)
        image = in_memory(
            standardise_image(
                composite.read(grid.window.grow(HALO)),
                quantiles[..., None, None],
                grid.resolution,
                model.bands,
            ),
            grid,
        )
        score = Predictor(model, model.config, NetworkInput(image, None), runtime.device)(grid.window)[0]
        yield in_memory(score, grid), labels
