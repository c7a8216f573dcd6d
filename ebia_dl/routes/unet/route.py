"""Fit and predict."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ebia_dl.config import UNetConfig
from ebia_dl.features.inputs import Inputs
from ebia_dl.geo.grid import Window
from ebia_dl.geo.layer import Layer, View
from ebia_dl.geo.runtime import Runtime
from ebia_dl.labels.legends import NO_COVER
from ebia_dl.routes.protocol import Example, Fit, Model, Prediction, Training, shared_features
from ebia_dl.routes.unet.images import Normalisation, image_of, statistics
from ebia_dl.routes.unet.inference import TILE, Predictor
from ebia_dl.routes.unet.targets import make_lesson
from ebia_dl.support.arrays import Array
from ebia_dl.support.errors import InputError
from ebia_dl.support.files import digest

_STRUCTURE = ("encoder", "widths", "temporal", "radar")


def fit(config: UNetConfig, examples: Sequence[Example], training: Training, runtime: Runtime) -> Fit:
    from ebia_dl.routes.unet.training import train  # predicting needs neither Lightning nor torchgeo

    for example in examples:
        if not len(example.labels.settlements):
            raise InputError(
                f"{example.inputs.site.name} has no outline to learn from. Give it a 'reference'."
            )
    if (start := training.start) is None:
        bands: Sequence[str] = shared_features(examples, config.radar)
        if config.temporal:
            bands = [name.removesuffix("_p50") for name in bands if name.endswith("_p50")]
        normalisation = _pooled(bands, [statistics(config, bands, each.inputs) for each in examples])
    elif isinstance(start.config, UNetConfig):
        config = replace(config, **{name: getattr(start.config, name) for name in (*_STRUCTURE, "normalise")})
        bands, normalisation = start.bands, start.normalisation
    else:
        raise InputError(
            f"Only a U-Net can be fine-tuned, and this bundle is of the route '{start.config.route}'."
        )

    lessons = [
        make_lesson(config, each, image_of(config, bands, normalisation, each.inputs), runtime)
        for each in examples
    ]
    network, losses = train(config, bands, lessons, training, runtime)
    weights = {name: tensor.contiguous().numpy() for name, tensor in network.state_dict().items()}
    if not all(np.isfinite(array).all() for array in weights.values()):
        raise InputError(
            "The training diverged. Lower 'trainer.learning_rate', or set trainer.precision=32-true."
        )
    maps_cover = config.cover_weight > 0 and any(each.labels.cover for each in examples)
    details = {
        "trainer": training.trainer,
        "losses": losses,
        "maps_cover": maps_cover,
        "fine_tuned": start is not None,
    }
    return Fit(Model(config, bands, weights, normalisation, details))


def _pooled(bands: Sequence[str], sites: Sequence[Normalisation]) -> Normalisation:
    means, spreads = np.array([[site[band] for band in bands] for site in sites]).T
    spread = np.sqrt((spreads**2).mean(1) + means.var(1))
    return {band: (float(m), float(s)) for band, m, s in zip(bands, means.mean(1), spread, strict=True)}


def predict(model: Model, inputs: Inputs, runtime: Runtime) -> Prediction:
    assert isinstance(model.config, UNetConfig)
    image = image_of(model.config, model.bands, model.normalisation, inputs)
    key, predictor = (
        digest(model.key, image.raster.key, runtime.device),
        Predictor(model, model.config, image, runtime.device),
    )
    layer = replace(runtime, tile_size=TILE).compute("prediction", key, inputs.grid, predictor)
    cover = (
        View(inputs.grid, digest(key, "cover"), partial(_cover, layer))
        if model.details.get("maps_cover")
        else None
    )
    return Prediction(View(inputs.grid, key, partial(_probability, layer)), cover)


def _probability(layer: Layer, window: Window) -> Array:
    return np.asarray(layer.read(window, slice(1))[0])


def _cover(layer: Layer, window: Window) -> Array:
    return np.asarray(np.nan_to_num(layer.read(window, slice(1, 2))[0], nan=NO_COVER).astype(np.uint8))
