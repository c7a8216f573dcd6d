"""Spatial cross-validation: each part of a site is mapped by a model that saw none of its labels."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.config import ModelConfig
from ebia_dl.errors import InputError
from ebia_dl.evaluation.bootstrap import differences, metrics_by_map
from ebia_dl.evaluation.matching import match
from ebia_dl.evaluation.metrics import accuracies, counts, error_matrix
from ebia_dl.geo.grid import HECTARE, Window
from ebia_dl.geo.polygons import canonical_form, clip, dissolve, drop_empty, polygon_parts
from ebia_dl.labels.folds import FOLDS, Folds
from ebia_dl.labels.land_cover import pure_class
from ebia_dl.labels.legends import CLASSES, NO_COVER
from ebia_dl.labels.reference import Labels
from ebia_dl.routes import inference
from ebia_dl.routes.credits import credits_of
from ebia_dl.routes.postprocessing.attributes import settlement_table
from ebia_dl.routes.postprocessing.gaps import bridge_gaps
from ebia_dl.routes.postprocessing.vectoriser import Settlements, confidence
from ebia_dl.routes.protocol import (
    VALIDATION_PICTURE,
    LabelledSite,
    Prediction,
    TrainingOptions,
    TrainingSite,
)
from ebia_dl.routes.results import ScoredMaps, SettlementMap
from ebia_dl.routes.training import train_model
from ebia_dl.routes.training_ground import reaching, seen_grounds, training_ground, unseen_part
from ebia_dl.tiling.raster import Raster
from ebia_dl.tiling.runtime import Runtime
from ebia_dl.tiling.sampling import stratified_sample

log = logging.getLogger(__name__)

COVER_PIXELS = 1000  # of each class, in the error matrix


def without_seen_ground(example: LabelledSite, sites: Sequence[TrainingSite]) -> tuple[Labels, list[str]]:
    """The labels that can be scored on, and the names of the `sites` whose ground is left out of them.

    `sites` are those of the model that a training starts from. No fold can unteach what it has learnt.
    """
    labels, crs = example.labels, example.grid.crs
    if not (grounds := reaching(seen_grounds(sites), labels.labelled_area, crs)):
        return labels, []
    unseen = unseen_part(labels.labelled_area, grounds, crs)
    names = list(dict.fromkeys(name for name, _ in grounds))
    settlements = drop_empty(clip(labels.settlements, unseen))
    return replace(labels, settlements=settlements, labelled_area=unseen), names


def out_of_fold(
    name: str,
    config: ModelConfig,
    example: LabelledSite,
    training: TrainingOptions,
    runtime: Runtime,
    folds: Folds | None = None,
) -> SettlementMap:
    """Each fold's model maps and post-processes the whole site; the parts in its own fold are joined."""
    inputs, grid = example.inputs, example.grid
    folds = folds or Folds.around(example.labels.settlements, example.labels.labelled_area, grid)
    bundles, predictions, pieces = [], [], []
    for fold, held_out in enumerate(folds.areas(runtime)):
        log.info("%s: fold %d of %d", name, fold + 1, FOLDS)
        if not len((labels := example.labels.without(held_out)).settlements):
            raise InputError(
                f"All reference settlements of {example.site.name} lie in one fold. Label more of the area."
            )
        logs = training.logs and training.logs / f"fold{fold + 1}"
        bundles.append(
            train_model(config, [LabelledSite(inputs, labels)], replace(training, logs=logs), runtime)
        )
        prediction, found = inference.run_inference(bundles[-1], inputs, runtime)
        predictions.append(prediction)
        pieces.append(polygon_parts(clip(found.polygons, held_out)))

    # With no land cover to learn from, only a fold that kept its start maps any.
    covers = [each.cover for each in predictions if each.cover]
    mosaic = Prediction(
        folds.mosaic([each.score for each in predictions]),
        folds.mosaic(covers) if len(covers) == FOLDS else None,
        prediction.is_probability,
    )
    polygons = canonical_form(dissolve(np.concatenate(pieces)))
    settlements = Settlements(polygons, confidence(polygons, bridge_gaps(mosaic.score), runtime))
    pictures = sorted(training.logs.glob(f"fold*/{VALIDATION_PICTURE}")) if training.logs else []
    return SettlementMap(
        settlement_table(settlements, mosaic.cover, grid, runtime), mosaic, bundles, pictures=pictures
    )


def score(
    maps: Mapping[str, SettlementMap], example: LabelledSite, town: Sequence[float] | None, runtime: Runtime
) -> ScoredMaps:
    inherited = [each for mapped in maps.values() for each in mapped.seen_sites]
    site = example.site
    labels, seen_sites = without_seen_ground(example, inherited)
    truth = labels.settlements, labels.min_area_ha, labels.labelled_area
    matchings = {name: match(mapped.table.geometry.to_numpy(), *truth) for name, mapped in maps.items()}
    models: dict[str, dict[str, Any]] = metrics_by_map(matchings, town, example.grid.crs)
    for name, mapped in maps.items():
        if labels.cover and mapped.prediction and mapped.prediction.cover:
            read = partial(_true_and_mapped, labels.cover, mapped.prediction.cover)
            drawn = stratified_sample(read, COVER_PIXELS, example.grid, runtime)
            models[name]["land_cover"] = error_matrix(drawn.strata, drawn.values[:, 0], CLASSES)
        if not labels.doubtful_area.is_empty:
            models[name]["with_unoutlined_ground"] = _with_doubtful_ground(mapped, labels)
    metrics = {
        "site": site.name,
        "year": site.year,
        "simulated": site.simulated,
        "min_area_ha": labels.min_area_ha,
        "credits": credits_of(site),
        "reference_derived_from": labels.derived_from,
        "unoutlined_ground_ha": labels.doubtful_area.area / HECTARE,
        "training_ground": training_ground(seen_sites, example.labels.settlements, labels.settlements),
        "models": models,
        "differences": differences(matchings),
    }
    return ScoredMaps(maps, matchings, metrics)


def _with_doubtful_ground(mapped: SettlementMap, labels: Labels) -> dict[str, float]:
    """The strict score if built ground without an outline counts as open country, and is scored too."""
    area = labels.labelled_area.union(labels.doubtful_area)
    found = counts(match(mapped.table.geometry.to_numpy(), labels.settlements, labels.min_area_ha, area))
    return {**dict(zip(("tp", "fp", "fn"), found, strict=True)), "f1_50": float(accuracies(*found)[2])}


def _true_and_mapped(truth: Raster, cover: Raster, tile: Window) -> tuple[Array, Array]:
    mapped = cover.read(tile)
    return np.where(mapped == NO_COVER, mapped, pure_class(truth, tile)), mapped[None]
