"""How far to trust a map that has no reference to be scored against."""

import logging
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
import shapely

from ebia_dl.arrays import Array
from ebia_dl.entities.postprocess import SCORE_STEPS, Settlements, read_quantised
from ebia_dl.execution.runtime import Runtime
from ebia_dl.features.site_features import SiteFeatures
from ebia_dl.geo.grid import HECTARE, Window
from ebia_dl.raster.base import Raster
from ebia_dl.routes.protocol import Bundle, Prediction, TrainingSite, uses_robust_normalisation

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
    value = round(expected_precision(prediction.score, runtime), 3) if prediction.is_probability else None

    doubts = []
    if share < NEARLY_EMPTY:
        doubts.append(
            f"The map of {name} is {'nearly ' if share else ''}empty: {len(found.polygons)} settlements, on "
            f"{share:.2%} of the ground. If it has more, the model does not recognise them."
        )
    elif value is not None and value < LOW:
        doubts.append(f"The model is unsure of {name}: much ground is neither clearly settled nor open.")
    if (distance := _distance_from_training(bundle, inputs)) > FAR:
        doubts.append(
            f"The imagery of {name} lies far from what the model was trained on "
            f"({distance:.1f} standard deviations)."
        )
    level = _level(value, bool(doubts))
    if value is not None:
        log.info("Trust in the map of %s: %.2f of 1, %s.", name, value, level)
    if doubts:
        log.warning(
            "%s Check the imagery and the map, or train on twenty or more outlines from here.",
            " ".join(doubts),
        )
    return Trust(value, level, len(found.polygons), round(share, 5), doubts)


def expected_precision(score: Raster, runtime: Runtime) -> float:
    """The mean probability of the ground that the model takes for settlement: Σp² / Σp.

    It is 1 where every pixel is sure. On imagery that the model does not know, villages fade and fields glow.
    """
    tiles = score.grid.tiles(runtime.tile_size)
    total, squares = np.sum(list(runtime.map(partial(_moments, score), tiles, "Trust")), axis=0)
    return float(squares / SCORE_STEPS / total) if total else 0.0


def _moments(score: Raster, tile: Window) -> Array:
    levels = read_quantised(score, tile).astype(np.int64)
    return np.array([levels.sum(), (levels**2).sum()])


def _level(value: float | None, has_doubts: bool) -> Level:
    if has_doubts:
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
