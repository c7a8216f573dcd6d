"""Where a model is unsure of its map. A sure model can still be wrong, so no level of trust praises a map."""

import logging
from dataclasses import dataclass
from functools import partial

import numpy as np
import shapely

from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import HECTARE, Bounds, Window
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.routes.postprocessing.vectoriser import SCORE_STEPS, Settlements, read_quantised
from ebia_dl.routes.protocol import Bundle, Prediction, TrainingSite, uses_robust_normalisation
from ebia_dl.tiling.raster import Raster
from ebia_dl.tiling.runtime import Runtime

log = logging.getLogger(__name__)

CELL_M = 10_000
LEAST_HA = 25  # of settlement in a cell; less tells too little
UNSURE = 0.55
NEARLY_EMPTY = 0.001  # of the ground seen
FAR = 1.0  # in standard deviations of the training imagery, as a root mean square over the features


@dataclass(frozen=True)
class Cell:
    bounds: Bounds  # in the map's CRS
    trust: float
    settled_ha: float


@dataclass(frozen=True)
class Trust:
    """The content of `trust.json`."""

    trust: float | None  # that of the worst cell, from 0 to 1; None where the route gives no probability
    settlements: int
    settled_share: float  # of the ground seen
    doubts: list[str]
    cells: list[Cell]


def assess_trust(
    bundle: Bundle, inputs: SiteFeatures, prediction: Prediction, found: Settlements, runtime: Runtime
) -> Trust:
    """Also tells the user, and warns of each doubt."""
    grid, site = inputs.grid, inputs.imagery.site
    name = f"{site.name} in {site.year}"
    observed_ha = sum(inputs.make_composite().observed(tile).sum() for tile in grid.tiles(runtime.tile_size))
    observed_ha *= grid.resolution**2 / HECTARE
    share = float(shapely.area(found.polygons).sum() / HECTARE / observed_ha)
    value, cells, doubts = None, [], []
    if share < NEARLY_EMPTY:
        doubts.append(
            f"The map of {name} is {'nearly ' if share else ''}empty: {len(found.polygons)} settlements, on "
            f"{share:.2%} of the ground. If it has more, the model does not recognise them."
        )
    if prediction.is_probability:
        cells = trust_by_cell(prediction.score, runtime)
        value = min((cell.trust for cell in cells), default=0)
        log.info("Trust in the map of %s: %.2f of 1 where it is lowest. This is no accuracy.", name, value)
    if share and (unsure := sum(cell.trust < UNSURE for cell in cells)):
        where = f"{unsure} of {len(cells)} parts of {name}" if len(cells) > 1 else name
        doubts.append(f"The model is unsure of the settlements that it maps in {where}.")
    if (distance := _distance_from_training(bundle, inputs)) > FAR:
        doubts.append(
            f"The imagery of {name} lies far from what the model was trained on "
            f"({distance:.1f} standard deviations)."
        )
    if doubts:
        log.warning(
            "%s Check the imagery and the map, or train on twenty or more outlines from here.",
            " ".join(doubts),
        )
    return Trust(value, len(found.polygons), round(share, 5), doubts, cells)


def trust_by_cell(score: Raster, runtime: Runtime) -> list[Cell]:
    """How sure the model is of the ground that it takes for settlement: 0 for a toss-up, and 1 for certain.

    It is the mean of 2p − 1 over the pixels with p > 0.5. Open country takes no part, however much there is.
    The cells are fixed on the ground. If none has enough settlement, the whole site is one cell.
    """
    grid = score.grid
    side = round(CELL_M / grid.resolution)
    windows = [
        each.overlap(grid.window) for each in grid.around(grid.aligned(side).bounds()).split(side, side)
    ]
    sums = list(runtime.map(partial(_count_and_sum, score), windows, "Trust"))

    def cell(window: Window, pixels: int, total: int) -> Cell:
        trust = 2 * total / SCORE_STEPS / pixels - 1
        return Cell(grid.bounds(window), round(trust, 3), round(pixels * grid.resolution**2 / HECTARE, 1))

    cells = [cell(window, *each.tolist()) for window, each in zip(windows, sums, strict=True) if each[0]]
    if telling := [each for each in cells if each.settled_ha >= LEAST_HA]:
        return telling
    return [cell(grid.window, *np.sum(sums, 0).tolist())] if cells else []


def _count_and_sum(score: Raster, tile: Window) -> Array:
    levels = read_quantised(score, tile).astype(np.int64)
    settled = levels[2 * levels > SCORE_STEPS]
    return np.array([len(settled), settled.sum()])


def _distance_from_training(bundle: Bundle, inputs: SiteFeatures) -> float:
    """From the nearest training site. A model that is bound to its calibration can be sure and wrong."""

    if uses_robust_normalisation(bundle.model.config):
        return 0.0
    statistics = inputs.measure_statistics()

    def distance(site: TrainingSite) -> float:
        steps = [
            (statistics[name][0] - mean) / spread
            for name, (mean, spread) in site.statistics.items()
            if name in statistics
        ]
        return float(np.sqrt(np.mean(np.square(steps))))

    return min(map(distance, bundle.sites))
