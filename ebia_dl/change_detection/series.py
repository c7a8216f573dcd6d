"""From each year's own map to one history of all."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ebia_dl.change_detection.events import event_table, with_evidence, with_main_event
from ebia_dl.change_detection.evidence import Comparisons, Epoch, favouring_growth
from ebia_dl.change_detection.ledger import Ledger, standing_on
from ebia_dl.change_detection.outlines import joint_outlines
from ebia_dl.change_detection.patches import Patches, find_patches
from ebia_dl.change_detection.tracking import Snapshot, enforce_persistence, track_settlements, was_observed
from ebia_dl.config import PostprocessConfig
from ebia_dl.errors import InputError
from ebia_dl.geo.grid import HECTARE
from ebia_dl.geo.polygons import as_multipolygon, clip
from ebia_dl.routes.postprocessing.gaps import seen_ground
from ebia_dl.routes.postprocessing.vectoriser import Settlements
from ebia_dl.tiling.runtime import Runtime


@dataclass(frozen=True)
class Rules:
    """The keys of `change` that say what is counted."""

    tolerance: float
    steady: bool
    min_area_ha: float = 0


@dataclass(frozen=True)
class ChangeSeries:
    settlements: Mapping[int, Settlements]  # of each year, on the ground that it saw
    changes: gpd.GeoDataFrame
    history: gpd.GeoDataFrame
    ledger: Ledger
    trend: pd.DataFrame


def build_change_series(
    epochs: Sequence[Epoch],
    comparisons: Comparisons,
    thresholds: PostprocessConfig,
    rules: Rules,
    runtime: Runtime,
    mask_area: shapely.Geometry | None = None,
) -> ChangeSeries:
    patches = find_patches(epochs, favouring_growth(comparisons), runtime)
    outlines = joint_outlines(epochs, patches, thresholds, mask_area, runtime)
    maps = {epoch.year: found for epoch, found in zip(epochs, outlines, strict=True)}
    seen = [seen_ground(epoch.score, mask_area, runtime) for epoch in epochs]
    series = follow_maps(maps, seen, epochs[0].score.grid.crs, rules, patches)
    own_ha = [shapely.area(clip(epoch.polygons, series.ledger.ground)).sum() / HECTARE for epoch in epochs]
    return replace(series, trend=series.trend.assign(own_map_ha=np.round(own_ha, 2)))


def follow_maps(
    maps: Mapping[int, Settlements],
    seen: Sequence[shapely.Geometry],
    crs: str,
    rules: Rules,
    patches: Patches | None = None,
) -> ChangeSeries:
    """Each map shows all the ground that the first and the last year have `seen`, whatever its own saw."""
    years, ground = list(maps), as_multipolygon(seen[0] & seen[-1])
    if ground.is_empty:
        raise InputError(f"No ground was seen in both {years[0]} and {years[-1]}. Choose other years.")
    own, snapshots = {}, []
    for number, (year, found) in enumerate(maps.items()):
        sightings = np.array([was_observed(found.polygons, area) for area in seen])
        own[year] = found[sightings[number]]
        is_followed = sightings[number] & (sightings.sum(0) > 1)
        is_followed |= ~shapely.is_empty(clip(found.polygons, ground))
        snapshots.append(Snapshot(year, found.polygons[is_followed], seen[number]))
    if rules.steady:
        snapshots = enforce_persistence(snapshots)
    changes, history = track_settlements(snapshots, rules.tolerance, rules.min_area_ha, crs)
    standing = standing_on(ground, history, rules.min_area_ha)
    events = event_table(standing, history, years)
    ledger = Ledger(years, ground, standing, with_evidence(events, patches, years) if patches else events)
    trend = _trend(ledger, own, seen, rules.min_area_ha)
    return ChangeSeries(own, _with_accounts(changes, ledger, seen), history, ledger, trend)


def _with_accounts(
    changes: gpd.GeoDataFrame, ledger: Ledger, seen: Sequence[shapely.Geometry]
) -> gpd.GeoDataFrame:
    outlines = changes.geometry.to_numpy()
    is_hidden = ~was_observed(outlines, seen[-1]) | (sum(was_observed(outlines, area) for area in seen) < 2)
    changes = changes.assign(
        status=changes["status"].mask(is_hidden & (changes["status"] == "unchanged"), "unknown")
    )
    for column, year in (("start_ha", ledger.years[0]), ("end_ha", ledger.years[-1])):
        hectares = ledger.standing[ledger.standing["year"] == year].set_index("id")["area_ha"]
        changes[column] = changes["id"].map(hectares).astype(float).fillna(0)
    return with_main_event(changes, ledger.events)


def _trend(
    ledger: Ledger, own: Mapping[int, Settlements], seen: Sequence[shapely.Geometry], min_area_ha: float
) -> pd.DataFrame:
    hectares = [shapely.area(found.polygons) / HECTARE for found in own.values()]
    counted = [each[each >= min_area_ha] for each in hectares]
    table = ledger.by_year().assign(
        shared_ground_ha=ledger.ground.area / HECTARE,
        count_all=list(map(len, counted)),
        area_all_ha=[each.sum() for each in counted],
        seen_ground_ha=shapely.area(seen) / HECTARE,
        min_area_ha=min_area_ha,
        polygons=list(map(len, hectares)),
    )
    return table.round(4)
