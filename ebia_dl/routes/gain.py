"""What a training gained: its score on ground that it did not fit, beside that of its start."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.config import PostprocessConfig
from ebia_dl.evaluation.matching import Matching, match
from ebia_dl.evaluation.metrics import accuracies, counts
from ebia_dl.geo.polygons import clip, dissolve, polygon_parts
from ebia_dl.labels.reference import Labels
from ebia_dl.routes.inference import run_inference
from ebia_dl.routes.postprocessing.gaps import bridge_gaps
from ebia_dl.routes.postprocessing.vectoriser import extract_settlements
from ebia_dl.routes.protocol import FitResult, LabelledSite, knows_entity
from ebia_dl.routes.training_ground import seen_grounds, unseen_part
from ebia_dl.tiling.raster import Raster
from ebia_dl.tiling.runtime import Runtime

log = logging.getLogger(__name__)

CLEARLY = 0.05
Tuner = Callable[[Sequence[tuple[Raster, Labels]]], PostprocessConfig]


@dataclass(frozen=True)
class Score:
    f1_50: float  # strict
    area_iou: float

    def __str__(self) -> str:
        return f"a strict F1 of {self.f1_50:.2f} and an area IoU of {self.area_iou:.2f}"


@dataclass(frozen=True)
class Gain:
    """`details.held_out` of a bundle."""

    settlements: int  # that were scored
    trained: Score
    start: Score | None
    kept_start: bool


def measure_gain(
    fitted: FitResult, examples: Sequence[LabelledSite], tune: Tuner, runtime: Runtime
) -> Gain | None:
    """None if no ground was held out, or the start has learnt from all of it. The user is told."""
    seen = seen_grounds(fitted.parent.sites if fitted.parent else ())

    def matched(maps: Sequence[Array]) -> list[Matching]:
        matchings = []
        for polygons, example in zip(maps, examples, strict=True):
            labels, unseen = example.labels, unseen_part(example.labels.labelled_area, seen, example.grid.crs)
            matchings.append(match(polygons, labels.settlements, labels.min_area_ha, unseen))
        return matchings

    if not fitted.halves:
        return None
    matchings = matched(_held_out_maps(fitted, examples, tune, runtime))
    if not (count := int(sum(each.reference.large.sum() for each in matchings))):
        return None
    trained, start = _pooled(matchings), None
    if knows_entity(fitted.parent, examples):
        maps = [run_inference(fitted.parent, each.inputs, runtime)[1].polygons for each in examples]
        start = _pooled(matched(maps))
    gain = Gain(count, trained, start, start is not None and _is_clearly_worse(trained, start))
    _tell(gain)
    return gain


def _held_out_maps(
    fitted: FitResult, examples: Sequence[LabelledSite], tune: Tuner, runtime: Runtime
) -> list[Array]:
    """No label of a half has a part in its weights. Its thresholds are chosen on the other half."""
    sites = list(zip(fitted.held_out_scores or (), examples, fitted.halves, strict=True))
    pieces: list[list[Array]] = [[] for _ in sites]
    for number in range(2):
        thresholds = tune([(score, each.labels.without(halves[number])) for score, each, halves in sites])
        for own, (score, _, halves) in zip(pieces, sites, strict=True):
            found = extract_settlements(bridge_gaps(score), thresholds, runtime)
            own.append(polygon_parts(clip(found.polygons, halves[number])))
    return [dissolve(np.concatenate(own)) for own in pieces]


def _pooled(matchings: Sequence[Matching]) -> Score:
    shared = sum(each.shared.sum() for each in matchings)
    both = sum(each.mapped.area.sum() + each.reference.area.sum() for each in matchings)
    f1 = accuracies(*np.sum([counts(each) for each in matchings], 0))[2]
    return Score(round(float(f1), 3), round(float(shared / (both - shared)), 3))


def _is_clearly_worse(trained: Score, start: Score) -> bool:
    """By one measure, and no better by the other."""
    losses = start.f1_50 - trained.f1_50, start.area_iou - trained.area_iou
    return max(losses) >= CLEARLY and min(losses) >= 0


def _tell(gain: Gain) -> None:
    text = f"On {gain.settlements} settlements that it did not fit, the training has {gain.trained}."
    if gain.start:
        text += f" The model that it started from has {gain.start}."
    if gain.kept_start:
        log.warning("%s That is clearly better, so it is kept as it was. More outlines may help.", text)
    else:
        log.info("%s", text)
