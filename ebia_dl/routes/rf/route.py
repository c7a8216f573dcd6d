"""The second phase: settlements from a forest of objects (Wang et al. 2025, §3.2.3)."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import LeaveOneOut, cross_val_score

from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest
from ebia_dl.common.npy import memory_mapped
from ebia_dl.config import ForestConfig
from ebia_dl.errors import InputError
from ebia_dl.geo.grid import Window
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.routes.protocol import FitResult, LabelledSite, Model, Prediction, TrainingOptions
from ebia_dl.routes.rf import samples
from ebia_dl.routes.rf.forest import Forest
from ebia_dl.routes.rf.object_features import FEATURES, ObjectFeatures, describe_objects
from ebia_dl.routes.rf.objects import Objects, find_objects, save_lookup_table
from ebia_dl.routes.rf.pixels import fit_pixels, land_cover
from ebia_dl.tiling.raster import LazyRaster, Raster
from ebia_dl.tiling.runtime import Runtime

AREA = FEATURES.index("area")


class _ObjectSample(NamedTuple):
    """A site's objects, and those of them to learn from."""

    objects: Objects
    described: ObjectFeatures
    ids: Array
    is_settlement: Array


def fit(
    config: ForestConfig, examples: Sequence[LabelledSite], training: TrainingOptions, runtime: Runtime
) -> FitResult:
    for example in examples:
        if not len(example.labels.settlements) and not len(example.labels.points):
            raise InputError(
                f"{example.site.name} has no settlement to learn from. Give it 'reference' or 'samples'."
            )
    model = fit_pixels(config, examples, runtime)
    drawn = [_sample_objects(config, model, example, runtime) for example in examples]
    classifier, details = _fit_objects(config, drawn, runtime)
    forest = Forest.of(classifier)
    model = replace(
        model, weights={**model.weights, **forest.weights("objects")}, details={**model.details, **details}
    )
    return FitResult(model, _out_of_bag_scores(forest, classifier.oob_decision_function_, drawn, runtime))


def _sample_objects(
    config: ForestConfig, model: Model, example: LabelledSite, runtime: Runtime
) -> _ObjectSample:
    _, objects, described = segment_objects(model, example.inputs, runtime)
    return _ObjectSample(objects, described, *_training_objects(config, objects, described, example, runtime))


def _fit_objects(
    config: ForestConfig, drawn: Sequence[_ObjectSample], runtime: Runtime
) -> tuple[RandomForestClassifier, dict[str, Any]]:
    """Classifier 2, and its accuracy."""
    values = np.concatenate([each.described.features[:, each.ids].T for each in drawn])
    truth = np.concatenate([each.is_settlement for each in drawn])
    if truth.all() or not truth.any():
        raise InputError(
            f"All {len(truth)} training objects are {'inside' if truth.any() else 'outside'} settlements. "
            "Label both kinds, and check that the labels line up with the imagery."
        )
    classifier = RandomForestClassifier(
        config.trees, oob_score=True, random_state=runtime.seed, n_jobs=runtime.workers
    )
    with warnings.catch_warnings(action="ignore"):  # with very few trees, an object may be in every bag
        classifier.fit(values, truth)
    details = {
        "objects": {"settlement": int(truth.sum()), "other": int((~truth).sum())},
        "object_importances": dict(zip(FEATURES, classifier.feature_importances_.tolist(), strict=True)),
        "out_of_bag_accuracy": float(classifier.oob_score_),
    }
    if config.leave_one_out:
        without_oob = RandomForestClassifier(config.trees, random_state=runtime.seed)
        hits = cross_val_score(without_oob, values, truth, cv=LeaveOneOut(), n_jobs=runtime.workers)
        details["leave_one_out_accuracy"] = float(hits.mean())
    return classifier, details


def _out_of_bag_scores(
    forest: Forest, votes: Array, drawn: Sequence[_ObjectSample], runtime: Runtime
) -> list[Raster]:
    """Each site's score, with out-of-bag votes for the training objects, which the forest has memorised."""
    by_site = np.split(votes[:, 1], np.cumsum([len(each.ids) for each in drawn])[:-1])
    scores = []
    for each, out_of_bag in zip(drawn, by_site, strict=True):
        probability = forest.probability(each.described.features)
        probability[each.ids] = out_of_bag
        scores.append(_score(each.objects, each.described, probability, runtime))
    return scores


def predict(model: Model, inputs: SiteFeatures, runtime: Runtime) -> Prediction:
    cover, objects, described = segment_objects(model, inputs, runtime)
    probability = Forest.from_weights(model.weights, "objects").probability(described.features)
    return Prediction(_score(objects, described, probability, runtime), cover)


def segment_objects(
    model: Model, inputs: SiteFeatures, runtime: Runtime
) -> tuple[Raster, Objects, ObjectFeatures]:
    """Land cover, its objects, and their features."""
    assert isinstance(model.config, ForestConfig)
    cover, merged = land_cover(model, inputs, runtime)
    objects = find_objects(merged, model.config.connectivity, runtime)
    return cover, objects, describe_objects(objects, model.config.neighbour_m, runtime)


def _training_objects(
    config: ForestConfig, objects: Objects, described: ObjectFeatures, example: LabelledSite, runtime: Runtime
) -> tuple[Array, Array]:
    labels = example.labels
    if len(labels.points) and (config.objects_per_class or not len(labels.settlements)):
        return samples.label_by_points(objects, labels)
    ids, truth = samples.label_by_reference(objects, labels, runtime)
    if config.objects_per_class is None or not len(ids):
        return ids, truth
    weights = described.features[AREA, ids] if config.draw == "area" else np.ones(len(ids))
    drawn = samples.weighted_sample(
        truth, weights, config.objects_per_class, np.random.default_rng(runtime.seed)
    )
    return ids[drawn], truth[drawn]


def include_adjacent_built(probability: Array, described: ObjectFeatures) -> Array:
    """Step 8 for every threshold at once: a built object is as likely as any object that it lies beside."""
    raised = probability.copy()
    np.maximum.at(raised, described.neighbours, probability[described.owners])
    return raised


def _score(objects: Objects, described: ObjectFeatures, probability: Array, runtime: Runtime) -> Raster:
    table = include_adjacent_built(probability, described).astype(np.float32)
    table[0] = np.nan
    path = save_lookup_table(table, runtime)
    return LazyRaster(
        objects.ids.grid, digest(objects.ids.key, path.name), partial(_look_up, objects.ids, path)
    )


def _look_up(ids: Raster, table: Path, window: Window) -> Array:
    return np.asarray(memory_mapped(table)[ids.read(window)])
