"""The second phase: settlements from a forest of objects (Wang et al. 2025, §3.2.3)."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import LeaveOneOut, cross_val_score

from ebia_dl.arrays import Array
from ebia_dl.config import ForestConfig
from ebia_dl.errors import InputError
from ebia_dl.execution.runtime import Runtime
from ebia_dl.features.site_features import SiteFeatures
from ebia_dl.geo.grid import Window
from ebia_dl.hashing import digest
from ebia_dl.raster.base import LazyRaster, Raster
from ebia_dl.routes.protocol import FitResult, LabelledSite, Model, Prediction, TrainingOptions
from ebia_dl.routes.rf import samples
from ebia_dl.routes.rf.forest import Forest
from ebia_dl.routes.rf.objects import Objects, find_objects, stored
from ebia_dl.routes.rf.pixels import fit_pixels, land_cover
from ebia_dl.routes.rf.semantics import FEATURES, Semantics, describe_objects

AREA = FEATURES.index("area")


def fit(
    config: ForestConfig, examples: Sequence[LabelledSite], training: TrainingOptions, runtime: Runtime
) -> FitResult:
    for labels, site in ((each.labels, each.site) for each in examples):
        if not len(labels.settlements) and not len(labels.points):
            raise InputError(
                f"{site.name} has no settlement to learn from. Give it 'reference' or 'samples'."
            )
    model = fit_pixels(config, examples, runtime)
    surveys = [survey(model, each.inputs, runtime)[1:] for each in examples]
    chosen = [
        _training_objects(config, *found, each, runtime)
        for found, each in zip(surveys, examples, strict=True)
    ]
    values = np.concatenate([s.features[:, ids].T for (_, s), (ids, _) in zip(surveys, chosen, strict=True)])
    truth = np.concatenate([labels for _, labels in chosen])
    if truth.all() or not truth.any():
        raise InputError(
            f"All {len(truth)} training objects are {'inside' if truth.any() else 'outside'} settlements. "
            "Label both kinds, and check that the labels line up with the imagery."
        )
    fitted = RandomForestClassifier(
        config.trees, oob_score=True, random_state=runtime.seed, n_jobs=runtime.workers
    )
    with warnings.catch_warnings(action="ignore"):  # with very few trees, an object may be in every bag
        forest = Forest.of(fitted.fit(values, truth))
    details = {
        "objects": {"settlement": int(truth.sum()), "other": int((~truth).sum())},
        "object_importances": dict(zip(FEATURES, fitted.feature_importances_.tolist(), strict=True)),
        "out_of_bag_accuracy": float(fitted.oob_score_),
    }
    if config.leave_one_out:
        plain = RandomForestClassifier(config.trees, random_state=runtime.seed)
        details["leave_one_out_accuracy"] = float(
            cross_val_score(plain, values, truth, cv=LeaveOneOut(), n_jobs=runtime.workers).mean()
        )

    # A forest knows its training objects by heart; their out-of-bag votes show how it does on new ones.
    out_of_bag = np.split(fitted.oob_decision_function_[:, 1], np.cumsum([len(ids) for ids, _ in chosen]))
    honest = []
    for (objects, semantics), (ids, _), votes in zip(surveys, chosen, out_of_bag, strict=False):
        probability = forest.probability(semantics.features)
        probability[ids] = votes
        honest.append(_score(objects, semantics, probability, runtime))
    weights = {**model.weights, **forest.weights("objects")}
    return FitResult(replace(model, weights=weights, details={**model.details, **details}), honest)


def predict(model: Model, inputs: SiteFeatures, runtime: Runtime) -> Prediction:
    cover, objects, semantics = survey(model, inputs, runtime)
    probability = Forest.from_weights(model.weights, "objects").probability(semantics.features)
    return Prediction(_score(objects, semantics, probability, runtime), cover)


def survey(model: Model, inputs: SiteFeatures, runtime: Runtime) -> tuple[Raster, Objects, Semantics]:
    """Land cover, its objects, and their features."""
    assert isinstance(model.config, ForestConfig)
    cover, merged = land_cover(model, inputs, runtime)
    objects = find_objects(merged, model.config.connectivity, runtime)
    return cover, objects, describe_objects(objects, model.config.neighbour_m, runtime)


def _training_objects(
    config: ForestConfig, objects: Objects, semantics: Semantics, example: LabelledSite, runtime: Runtime
) -> tuple[Array, Array]:
    labels = example.labels
    if len(labels.points) and (config.objects_per_class or not len(labels.settlements)):
        return samples.label_by_points(objects, labels)
    ids, truth = samples.label_by_reference(objects, labels, runtime)
    if config.objects_per_class is None or not len(ids):
        return ids, truth
    weights = semantics.features[AREA, ids] if config.draw == "area" else np.ones(len(ids))
    drawn = samples.draw(truth, weights, config.objects_per_class, np.random.default_rng(runtime.seed))
    return ids[drawn], truth[drawn]


def add_back(probability: Array, semantics: Semantics) -> Array:
    """Step 8 for every threshold at once: a built object is as likely as any object that it lies beside."""
    raised = probability.copy()
    np.maximum.at(raised, semantics.neighbours, probability[semantics.owners])
    return raised


def _score(objects: Objects, semantics: Semantics, probability: Array, runtime: Runtime) -> Raster:
    table = add_back(probability, semantics).astype(np.float32)
    table[0] = np.nan
    path = stored(table, runtime)
    return LazyRaster(
        objects.ids.grid, digest(objects.ids.key, path.name), partial(_look_up, objects.ids, path)
    )


def _look_up(ids: Raster, table: Path, window: Window) -> Array:
    return np.asarray(np.load(table, mmap_mode="r")[ids.read(window)])
