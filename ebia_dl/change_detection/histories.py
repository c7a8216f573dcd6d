"""How likely each history of a patch of ground is: settled never, always, or from one year to another."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.special import logit, softmax

from ebia_dl.arrays import Array
from ebia_dl.change_detection.evidence import Evidence

# Set on renderings of landscapes that are not scored, with clearing made dearer than it was there.
# Costs and slopes are in units of log odds.
BUILDING_COST, CLEARING_COST = 1.5, 2.0
GROWING_COST, SHRINKING_COST = 1.7, 4.0  # of a part: the edge of a settlement is where a model wavers most
SCORE_SLOPE = 0.55
SCORE_LIMIT = 4.0  # of a score's log odds: a model is now and then sure and wrong
SIMILARITY_SLOPE = 4.5
NEUTRAL_SIMILARITY = 0.75  # as a share of what is usual for unchanged ground
SIMILARITY_LIMITS = (-0.5, 0.3)
TYPICAL_HA, LARGEST_HA, SIZE_POWER = 5, 50, 0.55  # evidence grows with the area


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
    histories = possible_histories(len(years.weights))
    before, after = histories[:, :-1], histories[:, 1:]
    # The chance of a change is shared among the steps at which it may happen.
    sharing = np.log(len(years.weights) - 1)
    building = np.where(is_whole, BUILDING_COST, GROWING_COST)[:, None] + sharing
    clearing = np.where(is_whole, CLEARING_COST, SHRINKING_COST)[:, None] + sharing
    prior = -building * (after & ~before).sum(1) - clearing * (before & ~after).sum(1)

    log_odds = logit(evidence.score.clip(1e-3, 1 - 1e-3)).clip(-SCORE_LIMIT, SCORE_LIMIT)
    by_score = (SCORE_SLOPE * log_odds * evidence.observed * years.weights) @ histories.T

    def unchanged(usual: Array) -> Array:
        excess = (evidence.similarity - NEUTRAL_SIMILARITY * usual).clip(*SIMILARITY_LIMITS)
        return np.asarray(SIMILARITY_SLOPE * np.nan_to_num(excess))

    still_settled = unchanged(years.settled_similarity)
    # A lasting pattern speaks against change, and never for open country against a settlement.
    still_open = np.minimum(unchanged(years.open_similarity), still_settled.clip(min=0))
    by_image = still_settled @ (before & after).T + still_open @ (~before & ~after).T

    size = (evidence.hectares.clip(1, LARGEST_HA) / TYPICAL_HA) ** SIZE_POWER
    return np.asarray(softmax(prior + size[:, None] * (by_score + by_image), axis=1))
