"""How likely each history of a patch of ground is: settled never, always, or from one year to another."""

from itertools import combinations

import numpy as np
from scipy.special import logit, softmax

from ebia_dl.change.evidence import Evidence
from ebia_dl.support.arrays import Array

# All are in units of log odds.
BUILDING_COST = 3.0
CLEARING_COST = 4.0
SHRINKING_COST = 6.0  # of clearing only a part: the edge of a settlement is where a model wavers most
SCORE_LIMIT = 4.5  # of one year's score: a model is now and then sure and wrong
LIKENESS_SLOPE = 8.0
LIKENESS_LIMIT = 4.0

NEUTRAL_LIKENESS = 0.5  # as a share of that of lasting settlements
CLEAR_LIKENESS = 0.4  # where lasting settlements correlate less, the imagery counts for less


def possible_histories(years: int) -> Array:
    """(history, year): whether it is settled. The first two are never and always."""
    spans = [(0, 0), (0, years), *(span for span in combinations(range(years + 1), 2) if span != (0, years))]
    first, end = np.array(spans).T[..., None]
    return np.asarray((first <= np.arange(years)) & (np.arange(years) < end))


def probabilities(
    evidence: Evidence, is_whole: Array, weights: Array, lasting_likeness: Array, threshold: float
) -> Array:
    """(patch, history), for `possible_histories`.

    `is_whole` marks the patches that are a settlement, not a part of one. `weights` has one value a year, and
    `lasting_likeness` one for each step from year to year: how alike an unchanged settlement looks.
    """
    histories = possible_histories(len(weights))
    before, after = histories[:, :-1], histories[:, 1:]
    built, cleared = (after & ~before).sum(1), (before & ~after).sum(1)
    clearing_cost = np.where(is_whole, CLEARING_COST, SHRINKING_COST)[:, None]
    # The chance of a change is shared among the steps at which it may happen.
    prior = -BUILDING_COST * built - clearing_cost * cleared - np.log(len(weights) - 1) * (built + cleared)

    settled = (logit(evidence.score.clip(1e-3, 1 - 1e-3)) - logit(threshold)).clip(-SCORE_LIMIT, SCORE_LIMIT)
    by_score = (settled * evidence.seen * weights) @ histories.T

    # A village keeps its pattern. Fields need not, so a new pattern does not speak against open country.
    relative = evidence.likeness / np.maximum(lasting_likeness, 0.1)
    alike = np.nan_to_num(LIKENESS_SLOPE * (relative - NEUTRAL_LIKENESS)).clip(
        -LIKENESS_LIMIT, LIKENESS_LIMIT
    )
    alike *= (lasting_likeness / CLEAR_LIKENESS).clip(0, 1)
    by_image = alike @ (before & after).T + alike.clip(min=0) @ (~before & ~after).T
    return np.asarray(softmax(prior + by_score + by_image, axis=1))
