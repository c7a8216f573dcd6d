"""Samples, thresholds and rules (Xu 2021, §3.3 and §3.4)."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest
from ebia_dl.config import ThresholdConfig
from ebia_dl.errors import InputError
from ebia_dl.geo.grid import Window
from ebia_dl.imagery.features.ancillary import RADAR, mean_night_lights
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.imagery.selection import period_around
from ebia_dl.labels.land_cover import FULL_SHARE
from ebia_dl.labels.legends import Cover
from ebia_dl.labels.reference import Labels
from ebia_dl.routes.protocol import FitResult, LabelledSite, Model, Prediction, TrainingOptions
from ebia_dl.routes.threshold.ellipse import fit_ellipse
from ebia_dl.routes.threshold.features import BLOCK, NDBI, NDVI, SLOPE, Features, make_features
from ebia_dl.tiling.raster import Raster
from ebia_dl.tiling.runtime import Runtime
from ebia_dl.tiling.sampling import NOT_SAMPLED, stratified_sample

log = logging.getLogger(__name__)

IS_UPPER_LIMIT = {NDVI: True, NDBI: False, RADAR: False, SLOPE: True}
# A sample's class, and the share of its object that must be of that class.
SAMPLED = {"settlement": (Cover.BUILT, 0.8), "crops": (Cover.CROPS, 0.9), "bare": (Cover.BARE, 0.8)}
SHOWN = 200  # points of each class, kept for the report's figure


def fit(
    config: ThresholdConfig, examples: Sequence[LabelledSite], training: TrainingOptions, runtime: Runtime
) -> FitResult:
    features = [make_features(config, each.inputs, runtime) for each in examples]
    names = [name for name in features[0].names if all(name in other.names for other in features)]
    by_block = replace(runtime, tile_size=BLOCK)
    drawn = [
        stratified_sample(
            partial(_read_samples, own, names, each.labels), config.samples, each.grid, by_block
        )
        for own, each in zip(features, examples, strict=True)
    ]
    strata = np.concatenate([d.strata for d in drawn])
    values = np.concatenate([d.values for d in drawn])
    limits: dict[str, Array] = {}
    ellipses: dict[str, dict[str, Any]] = {name: {} for name in names}
    for index, name in enumerate(names):
        for stratum, kind in enumerate(SAMPLED):
            points = values[strata == stratum, 2 * index : 2 * index + 2]
            try:
                ellipse = fit_ellipse(points, config.level)
            except ValueError as error:
                if kind != "settlement":
                    continue  # the other classes are only drawn
                raise InputError(
                    f"The settlement samples of {name} make no ellipse: {error}. They are built pixels "
                    "in objects over 80 % built; check 'land_cover' or 'reference', or take a larger area."
                ) from None
            shown = {"points": points[:SHOWN], "outline": ellipse.outline()}
            ellipses[name][kind] = {key: xy.astype(float).round(4).tolist() for key, xy in shown.items()}
            limits.setdefault(name, ellipse.end(IS_UPPER_LIMIT[name]))
    details = {
        "limits": {
            name: {"object": float(pair[0]), "pixel": float(pair[1])} for name, pair in limits.items()
        },
        "left_out": [name for name in IS_UPPER_LIMIT if name not in names],
        "ellipses": ellipses,
    }
    return FitResult(Model(config, names, limits, details=details))


def _read_samples(
    features: Features, names: Sequence[str], labels: Labels, block: Window
) -> tuple[Array, Array]:
    pairs, _, objects = features.read(block)
    values = np.concatenate([pairs[name] for name in names])
    grid = features.raster.grid
    if labels.cover is not None:
        shares = labels.cover.read(block) / FULL_SHARE
    else:
        shares = np.zeros((len(Cover), *block.shape))
        shares[Cover.BUILT] = grid.rasterize(labels.settlements, block) > 0
    strata = np.full(block.shape, NOT_SAMPLED)
    sizes = np.maximum(np.bincount(objects.ravel()), 1)
    for stratum, (cover, least) in enumerate(SAMPLED.values()):
        of_object = np.bincount(objects.ravel(), shares[cover].ravel()) / sizes
        strata[(shares[cover] > 0.5) & (of_object[objects] > least) & ~np.isnan(values).any(0)] = stratum
    return strata, values


def predict(model: Model, inputs: SiteFeatures, runtime: Runtime) -> Prediction:
    config, site = model.config, inputs.imagery.site
    assert isinstance(config, ThresholdConfig)
    features, lights = make_features(config, inputs, runtime), None
    if site.night_lights and config.max_night_light:
        lights = mean_night_lights(site, inputs.grid, period_around(site.year, 12), runtime)
    else:
        lacking = "no 'max_night_light' is set" if site.night_lights else f"{site.name} has no night lights"
        log.warning("The threshold route does not mask towns: %s.", lacking)
    limits = {name: model.weights[name] for name in model.bands if name in features.names}
    key = digest(model.key, features.raster.key, lights and lights.key)
    score = runtime.compute(
        "rules", key, inputs.grid, partial(_apply_rules, config, features, limits, lights)
    )
    return Prediction(score, is_probability=False)


def _apply_rules(
    config: ThresholdConfig,
    features: Features,
    limits: Mapping[str, Array],
    lights: Raster | None,
    tile: Window,
) -> Array:
    pairs, mndwi, _ = features.read(tile)
    failed = mndwi > config.water_mndwi
    for name, limit in limits.items():  # a test fails nowhere that its feature is missing
        beyond = np.greater_equal if IS_UPPER_LIMIT[name] else np.less_equal
        failed |= beyond(pairs[name], limit[:, None, None]).any(0)
    if lights is not None:
        failed |= lights.read(tile) >= config.max_night_light
    return np.where(np.isnan(mndwi), np.float32(np.nan), ~failed)
