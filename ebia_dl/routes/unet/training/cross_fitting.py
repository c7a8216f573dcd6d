"""Scores of the training ground from networks that did not fit it, to tune and to score on.

A network is surer of the villages that it has learnt than of any others, so thresholds that are chosen on
its own training ground are too strict elsewhere.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

import shapely

from ebia_dl.config import TrainerConfig
from ebia_dl.config.models import schedule_needs_validation
from ebia_dl.labels.folds import FOLDS, Folds
from ebia_dl.routes.protocol import LabelledSite
from ebia_dl.tiling.console import ONCE
from ebia_dl.tiling.raster import Raster
from ebia_dl.tiling.runtime import Runtime

log = logging.getLogger(__name__)

HALVES = (range(FOLDS // 2), range(FOLDS // 2, FOLDS))


def held_out_scores(
    examples: Sequence[LabelledSite],
    fit_and_score: Callable[[Sequence[LabelledSite]], Sequence[Raster]],
    runtime: Runtime,
) -> tuple[list[Raster] | None, list[list[shapely.Geometry]]]:
    """Each example's score, each half from a network that learnt from the other halves; and those halves.

    None if the settlements cannot be split so.
    """
    folds = [Folds.around(e.labels.settlements, e.labels.labelled_area, e.grid) for e in examples]
    areas = [each.areas(runtime) for each in folds]
    halves = [[shapely.union_all([own[fold] for fold in half]) for half in HALVES] for own in areas]
    rests = [
        [
            replace(each, labels=each.labels.without(own[n]))
            for each, own in zip(examples, halves, strict=True)
        ]
        for n in range(len(HALVES))
    ]
    if not all(any(len(each.labels.settlements) for each in rest) for rest in rests):
        log.info("The outlines lie too close together to keep some apart, so the training has no score.")
        return None, []
    log.info("Two shorter trainings, each on half of the ground, show what is gained.", extra=ONCE)
    scores = [fit_and_score(rest) for rest in rests]
    mosaics = [
        own.mosaic([score[number] for half, score in zip(HALVES, scores, strict=True) for _ in half])
        for number, own in enumerate(folds)
    ]
    return mosaics, halves


def trainer_for_half(trainer: TrainerConfig, steps_run: int) -> TrainerConfig:
    """Half the steps for half the ground, so that it is learnt as well as the whole. Nothing is logged."""
    return replace(
        trainer,
        max_steps=max(steps_run // 2, 1),
        lr_scheduler=None if schedule_needs_validation(trainer) else trainer.lr_scheduler,
        validation_share=0,
        patience=None,
        callbacks=None,
    )
