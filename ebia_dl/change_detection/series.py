"""From each year's own map to one history of all."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ebia_dl.change_detection.events import event_table, with_intervals, with_main_event
from ebia_dl.change_detection.evidence import Comparisons, Epoch, favouring_growth
from ebia_dl.change_detection.outlines import joint_outlines
from ebia_dl.change_detection.patches import find_patches
from ebia_dl.change_detection.tracking import (
    Snapshot,
    enforce_persistence,
    track_settlements,
    trend,
    was_observed,
)
from ebia_dl.common.arrays import Array
from ebia_dl.config import PostprocessConfig
from ebia_dl.geo.grid import Window
from ebia_dl.routes.postprocessing.vectoriser import Settlements
from ebia_dl.tiling.raster import Raster
from ebia_dl.tiling.runtime import Runtime
from ebia_dl.tiling.vectorise import vectorise


@dataclass(frozen=True)
class ChangeSeries:
    settlements: Sequence[Settlements]  # of each year
    snapshots: Sequence[Snapshot]  # those of them that another year saw too
    changes: gpd.GeoDataFrame
    history: gpd.GeoDataFrame
    events: gpd.GeoDataFrame
    trend: pd.DataFrame
    seen_once: int  # how many settlements have no history, since one year alone saw their ground


def build_change_series(
    epochs: Sequence[Epoch],
    comparisons: Comparisons,
    thresholds: PostprocessConfig,
    runtime: Runtime,
    *,
    tolerance: float,
    min_area_ha: float,
    steady: bool,
    mask_area: shapely.Geometry | None = None,
) -> ChangeSeries:
    grid, years = epochs[0].score.grid, [epoch.year for epoch in epochs]
    patches = find_patches(epochs, favouring_growth(comparisons, epochs), runtime)
    observed_areas = [
        shapely.MultiPolygon(list(vectorise(partial(_is_observed, epoch.score), grid, runtime)))
        for epoch in epochs
    ]
    settlements, everything, snapshots, seen_once = [], [], [], 0
    for number, found in enumerate(joint_outlines(epochs, patches, thresholds, mask_area, runtime)):
        sightings = np.array([was_observed(found.polygons, area) for area in observed_areas])
        is_seen = sightings[number]
        is_followed = sightings[number] & (sightings.sum(0) > 1)
        settlements.append(Settlements(found.polygons[is_seen], found.confidence[is_seen]))
        # Other years stand in for a stripe or a small cloud on a settlement.
        area = shapely.union_all([observed_areas[number], *found.polygons[is_seen]])
        everything.append(Snapshot(years[number], found.polygons[is_seen], area))
        snapshots.append(Snapshot(years[number], found.polygons[is_followed], area))
        seen_once += int((is_seen & ~is_followed).sum())
    if steady:
        everything = enforce_persistence(everything)
        snapshots = enforce_persistence(snapshots)
    changes, history = track_settlements(snapshots, tolerance, min_area_ha, grid.crs)
    events = event_table(patches, history, years)
    shared = shapely.intersection_all([snapshot.observed for snapshot in snapshots])
    table = with_intervals(trend(everything, min_area_ha), patches, shared, min_area_ha, runtime.seed)
    table = table.assign(min_area_ha=min_area_ha, polygons=[len(each.polygons) for each in settlements])
    return ChangeSeries(
        settlements, snapshots, with_main_event(changes, events), history, events, table, seen_once
    )


def _is_observed(score: Raster, window: Window) -> Array:
    return np.asarray(~np.isnan(score.read(window)))
