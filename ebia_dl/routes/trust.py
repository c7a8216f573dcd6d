"""How far to trust a map that has no reference to be scored against."""

import logging
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
import shapely

from ebia_dl.arrays import Array
from ebia_dl.geo.grid import HECTARE, Window
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.routes.postprocessing.vectoriser import SCORE_STEPS, Settlements, read_quantised
from ebia_dl.routes.protocol import Bundle, Prediction, TrainingSite, uses_robust_normalisation
from ebia_dl.tiling.raster import Raster
from ebia_dl.tiling.runtime import Runtime

log = logging.getLogger(__name__)

Level = Literal["high", "medium", "low", "unknown"]
HIGH, LOW = 0.7, 0.55
NEARLY_EMPTY = 0.001  # of the ground seen
FAR = 1.0  # in standard deviations of the training imagery, as a root mean square over the features


@dataclass(frozen=True)
class Trust:
    """The content of `trust.json`."""

    trust: float | None  # from 0 to 1; None where the route gives no probability
    level: Level
    settlements: int
    settled_share: float  # of the ground seen
    doubts: list[str]


def assess_trust(
    bundle: Bundle, inputs: SiteFeatures, prediction: Prediction, found: Settlements, runtime: Runtime
) -> Trust:
    """Also tells the user, and warns of each doubt."""
    grid, site = inputs.grid, inputs.imagery.site
    name = f"{site.name} in {site.year}"
    observed_ha = sum(inputs.composite.observed(tile).sum() for tile in grid.tiles(runtime.tile_size))
    observed_ha *= grid.resolution**2 / HECTARE
    share = float(shapely.area(found.polygons).sum() / HECTARE / observed_ha)
    value = round(certainty(prediction.score, runtime), 3) if prediction.is_probability else None

    is_unsure, distance = value is not None and value < LOW, _distance_from_training(bundle, inputs)
    doubts = []
    if share < NEARLY_EMPTY:
        doubts.append(
            f"The map of {name} is {'nearly ' if share else ''}empty: {len(found.polygons)} settlements, on "
            f"{share:.2%} of the ground. If it has more, the model does not recognise them."
        )
    if share and is_unsure:
        doubts.append(f"The model is unsure of the settlements that it maps in {name}.")
    if distance > FAR:
        doubts.append(
            f"The imagery of {name} lies far from what the model was trained on "
            f"({distance:.1f} standard deviations)."
        )
    # A region may really have few villages, so that doubt alone lowers no level.
    level = _level(value, is_poor=is_unsure or distance > FAR or not share)
    if value is not None:
        log.info("Trust in the map of %s: %.2f of 1, %s.", name, value, level)
    if doubts:
        log.warning(
            "%s Check the imagery and the map, or train on twenty or more outlines from here.",
            " ".join(doubts),
        )
    return Trust(value, level, len(found.polygons), round(share, 5), doubts)


def certainty(score: Raster, runtime: Runtime) -> float:
    """How sure the model is of the ground that it takes for settlement: 0 for a toss-up, and 1 for certain.

    It is the mean of 2p − 1 over the pixels with p > 0.5. Open country takes no part, however much there is.
    """
    tiles = score.grid.tiles(runtime.tile_size)
    pixels, total = np.sum(list(runtime.map(partial(_count_and_sum, score), tiles, "Trust")), axis=0)
    return float(2 * total / SCORE_STEPS / pixels - 1) if pixels else 0.0


def _count_and_sum(score: Raster, tile: Window) -> Array:
    levels = read_quantised(score, tile).astype(np.int64)
    settled = levels[2 * levels > SCORE_STEPS]
    return np.array([len(settled), settled.sum()])


def _level(value: float | None, is_poor: bool) -> Level:
    if is_poor:
        return "low"
    if value is None:
        return "unknown"
    return "high" if value >= HIGH else "medium"


def _distance_from_training(bundle: Bundle, inputs: SiteFeatures) -> float:
    """From the nearest training site. A model that is bound to its calibration can be sure and wrong."""

    def distance(site: TrainingSite) -> float:
        steps = [
            (inputs.statistics[name][0] - mean) / spread
            for name, (mean, spread) in site.statistics.items()
            if name in inputs.statistics
        ]
        return float(np.sqrt(np.mean(np.square(steps))))

    return 0.0 if uses_robust_normalisation(bundle.model.config) else min(map(distance, bundle.sites))
