"""How likely each history of a patch of ground is: settled never, always, or from one year to another."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.special import logit, softmax

from ebia_dl.change_detection.evidence import Evidence
from ebia_dl.change_detection.quality import POOR_WEIGHT
from ebia_dl.common.arrays import Array


@dataclass(frozen=True)
class Weights:
    """Costs of a change, and slopes of each kind of evidence, in units of log odds."""

    building: float
    clearing: float
    growing: float  # of a part of a settlement
    shrinking: float
    score: float
    similarity: float
    comparison: float
    size_power: float  # evidence grows with the area


# Both were set on renderings of landscapes that are not scored. Losses are made dearer than they were there,
# by the false ones in real pairs of places that have only grown.
WITH_PAIRS = Weights(1.0, 1.0, 1.0, 4.0, score=0.5, similarity=3, comparison=1, size_power=0.3)
MAPS_ALONE = Weights(1.5, 2.0, 1.7, 4.0, score=0.55, similarity=4.5, comparison=0, size_power=0.55)
GONE, MAPPED = 0.5, 0.2  # nothing is lost without such a probability of the pair network, and such a score
SURELY_OPEN, SURELY_SETTLED = 0.35, 0.65  # mean scores of a sure loss, set on renderings too
SCORE_LIMIT = 4.0  # of a score's log odds: a model is now and then sure and wrong
# The pair network misses kinds of building that it never saw go up, such as an industrial quarter. So its
# log odds against a change count only this far, and sure maps with a new pattern outweigh them.
DOUBT_LIMIT = -0.5
NEUTRAL_SIMILARITY = 0.75  # as a share of what is usual for unchanged ground
SIMILARITY_LIMITS = (-0.5, 0.3)
SMALLEST_VILLAGE_HA, TYPICAL_HA, LARGEST_HA = 2, 5, 50


@dataclass(frozen=True)
class YearStatistics:
    """What holds for all patches."""

    weights: Array  # of each year's score
    settled_similarity: Array  # at each step from year to year: how alike lasting settlements look
    open_similarity: Array  # and open country


def possible_histories(years: int) -> Array:
    """(history, year): whether it is settled. The first two are never and always."""
    spans = [(0, 0), (0, years), *(span for span in combinations(range(years + 1), 2) if span != (0, years))]
    first, end = np.array(spans).T[..., None]
    return np.asarray((first <= np.arange(years)) & (np.arange(years) < end))


def history_probabilities(evidence: Evidence, is_whole: Array, years: YearStatistics) -> Array:
    """(patch, history), for `possible_histories`. `is_whole` marks settlements, as against parts of them."""
    weights = WITH_PAIRS if len(evidence.pairs) else MAPS_ALONE
    histories = possible_histories(len(years.weights))
    before, after = histories[:, :-1], histories[:, 1:]
    # The chance of a change is shared among the steps at which it may happen.
    sharing = np.log(len(years.weights) - 1)
    building = np.where(is_whole, weights.building, weights.growing)[:, None] + sharing
    # Shrinking is dear because rims waver. A village that went from beside a lasting one is no rim.
    is_cleared = is_whole | _is_sure_loss(evidence)
    clearing = np.where(is_cleared, weights.clearing, weights.shrinking)[:, None] + sharing
    prior = -building * (after & ~before).sum(1) - clearing * (before & ~after).sum(1)
    is_barred = ~_looks_gone(evidence, years) @ (before & ~after).T

    support = (
        weights.score * (_log_odds(evidence.score) * evidence.observed * years.weights) @ histories.T
        + weights.similarity * _by_similarity(evidence, years, histories)
        + weights.comparison * _by_comparison(evidence, years, histories)
    )
    size = (evidence.hectares.clip(1, LARGEST_HA) / TYPICAL_HA) ** weights.size_power
    return np.asarray(softmax(np.where(is_barred, -np.inf, prior + size[:, None] * support), axis=1))


def _is_sure_loss(evidence: Evidence) -> Array:
    was_settled = evidence.score[:, :-1].max(1) > SURELY_SETTLED
    is_open = (evidence.score[:, -1] < SURELY_OPEN) & (evidence.observed[:, -1] > 0.5)
    return np.asarray(was_settled & is_open & (evidence.hectares >= SMALLEST_VILLAGE_HA))


def _log_odds(probability: Array) -> Array:
    return np.asarray(logit(probability.clip(1e-3, 1 - 1e-3)).clip(-SCORE_LIMIT, SCORE_LIMIT))


def _looks_gone(evidence: Evidence, years: YearStatistics) -> Array:
    """(patch, step): whether the imagery shows a loss. A map that lacks a settlement is no such evidence."""
    if not len(evidence.pairs):
        return np.asarray(evidence.similarity < NEUTRAL_SIMILARITY * years.settled_similarity)
    steps = np.arange(len(years.weights) - 1)
    spans = (evidence.pairs[:, :1] <= steps) & (steps < evidence.pairs[:, 1:])
    is_poor = years.weights[evidence.pairs[:, 1]] < POOR_WEIGHT
    was_mapped = np.maximum.accumulate(evidence.score[:, :-1], 1) > MAPPED
    return np.asarray((((evidence.alone[..., 0] > GONE) & ~is_poor) @ spans) & was_mapped)


def _by_similarity(evidence: Evidence, years: YearStatistics, histories: Array) -> Array:
    def unchanged(usual: Array) -> Array:
        excess = (evidence.similarity - NEUTRAL_SIMILARITY * usual).clip(*SIMILARITY_LIMITS)
        return np.asarray(np.nan_to_num(excess))

    before, after = histories[:, :-1], histories[:, 1:]
    still_settled = unchanged(years.settled_similarity)
    # A lasting pattern speaks against change, and never for open country against a settlement.
    still_open = np.minimum(unchanged(years.open_similarity), still_settled.clip(min=0))
    return np.asarray(still_settled @ (before & after).T + still_open @ (~before & ~after).T)


def _by_comparison(evidence: Evidence, years: YearStatistics, histories: Array) -> Array:
    states = histories[:, evidence.pairs]
    is_alone = states & ~states[..., ::-1]
    counts = evidence.compared * years.weights[evidence.pairs].min(1)
    odds = _log_odds(evidence.alone).clip(min=DOUBT_LIMIT)
    return np.asarray(np.einsum("pc,pcy,hcy->ph", counts, odds, is_alone))
