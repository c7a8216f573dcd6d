"""A bundle from a network that the user has trained with a plain `Trainer`."""

import logging
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from ebia_dl.common.arrays import Array
from ebia_dl.config import UNetConfig
from ebia_dl.config.components import Component
from ebia_dl.errors import InputError
from ebia_dl.geo.grid import Window
from ebia_dl.labels.legends import NO_COVER
from ebia_dl.routes.postprocessing.tuning import tune_postprocessing
from ebia_dl.routes.protocol import Bundle, Model
from ebia_dl.routes.unet.data.datamodules import SiteDataModule
from ebia_dl.routes.unet.data.datasets import SiteDataset, read_batch
from ebia_dl.routes.unet.data.images import NetworkInput
from ebia_dl.routes.unet.data.samplers import as_list
from ebia_dl.routes.unet.inference.predictor import Predictor
from ebia_dl.routes.unet.models.loading import load_network, weights_of
from ebia_dl.routes.unet.models.network import SettlementNet
from ebia_dl.tiling.raster import LazyRaster, Raster

log = logging.getLogger(__name__)


def make_bundle(
    network: SettlementNet, config: UNetConfig, data: SiteDataModule, own: Component | None
) -> Bundle:
    """`own` describes a network that was given as a module."""
    if not isinstance(data, SiteDataModule) or not all(site.learnt_from for site in data.sites):
        raise InputError("data: give the SiteDataModule that the task was trained on.")
    if any(site.transforms for site in data.sites):
        log.warning(
            "A bundle does not hold your 'transforms'. Its maps are right only if these just augment."
        )
    first = data.sites[0]
    config = replace(
        config,
        normalise=first.config.normalise,
        radar=first.config.radar,
        network=own or config.network,
        pretrained=False,
        encoder_weights=None,
    )
    # Sites that were each standardised by their own statistics store none, and a new site then is too.
    is_shared = all(site.normalisation == first.normalisation for site in data.sites)
    normalisation = first.normalisation if is_shared else {}
    maps_cover = config.cover_weight > 0 and any(map(_has_land_cover, data.sites))
    model = Model(config, first.bands, weights_of(network), normalisation, {"maps_cover": maps_cover})
    _check_rebuilt(model, network, first)

    data.setup("fit")
    if not data.val_dataset and config.postprocess.open_choices:
        log.warning("With no ground for validation, the thresholds are chosen on the training ground.")
    ground = as_list(data.val_dataset or data.train_dataset)  # type: ignore[arg-type]
    scores = [(_score(model, config, site), site.training_data.labels) for site in ground]
    runtime = first.training_data.runtime
    thresholds = tune_postprocessing(config.postprocess, scores, runtime, cautious=True)
    own_sites = [site.learnt_from[0] for site in data.sites]
    return Bundle(model, thresholds, data.seed, [*own_sites, *first.learnt_from[1:]])


def _has_land_cover(site: SiteDataset) -> bool:
    return bool((site.training_data.target.mapped["mask"] != NO_COVER).any())


@torch.no_grad()
def _check_rebuilt(model: Model, network: SettlementNet, site: SiteDataset) -> None:
    """A bundle holds no code, so its config must build the very network that was trained."""
    row, col = site.training_data.centres[0][0].tolist()
    batch = read_batch([site], [site.query(Window(row, col, 0, 0).grow(32))])
    device, was_training = next(network.parameters()).device, network.training
    try:
        expected = network.eval().cpu()(batch)
    finally:
        network.train(was_training).to(device)
    try:
        is_same = torch.allclose(load_network(model)(batch), expected, atol=1e-3)
    except InputError:
        is_same = False
    if not is_same:
        raise InputError(
            "network: the bundle would not build the network that was trained. Name its class and all its "
            "arguments, as in network={'_target_': 'my_models.MyNet', 'width': 24}."
        )


def _score(model: Model, config: UNetConfig, site: SiteDataset) -> Raster:
    image = LazyRaster(site.grid, site.training_data.image.key, partial(_read_image, site))
    predictor = Predictor(model, config, NetworkInput(image, site.training_data.seasons), "cpu")
    return LazyRaster(site.grid, model.key, lambda window: predictor(window)[0])


def _read_image(site: SiteDataset, window: Window) -> Array:
    layers = site.training_data.image.read(window)
    return np.where(layers["mask_valid"][..., None, :, :], layers["image"], np.float32(np.nan))
