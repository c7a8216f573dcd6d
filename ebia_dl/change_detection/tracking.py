"""Following settlements through the years (Wang et al. 2025, §4.3)."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import HECTARE
from ebia_dl.geo.polygons import clip, dissolve, geometry_array

STATUSES = ("unchanged", "emergent", "disappeared", "grown", "shrunk", "merged", "split", "unknown")
LINK_SHARE = 0.2  # of the smaller of two outlines, which they must share to be one settlement
SPECK_SHARE = 0.25  # of a settlement; an outline under this and under the minimum area is not it
OBSERVED_SHARE = 0.5  # of an outline, which must have been seen to say that nothing was there


@dataclass(frozen=True)
class Snapshot:
    year: int
    polygons: Array
    observed: shapely.Geometry


@dataclass
class _Track:
    outline: shapely.Geometry  # as last mapped
    observed: shapely.Geometry  # the area that was clear in that year
    first_year: int
    last_year: int
    first_area: float
    growth: float = 1.0  # over all steps, each taken on the ground that both of its years saw


def enforce_persistence(snapshots: Sequence[Snapshot]) -> list[Snapshot]:
    """Without flicker: a settlement that is there, or missing, for one step alone is taken as an error."""
    result = list(snapshots)
    for index in range(1, len(result) - 1):
        before, now, after = result[index - 1 : index + 2]
        persistent = before.polygons[_has_link(before.polygons, after.polygons)]
        dropouts = persistent[_is_absent(persistent, now)]
        blips = _is_absent(now.polygons, before) & _is_absent(now.polygons, after)
        result[index] = replace(now, polygons=dissolve(np.concatenate([now.polygons[~blips], dropouts])))
    return result


def track_settlements(
    snapshots: Sequence[Snapshot], tolerance: float, min_area_ha: float, crs: str
) -> tuple[gpd.GeoDataFrame, gpd.GeoDataFrame]:
    """One row a settlement with its status over the whole span, and one a settlement and year.

    Settlements that never reach `min_area_ha` are left out. Small outlines are followed all the same, so
    that one which crosses that size has grown, not emerged.
    """
    tracker = _Tracker(tolerance, min_area_ha)
    for snapshot in snapshots:
        tracker.add_year(snapshot)
    history = _history_table(tracker.events, min_area_ha, crs)
    return _summary_table(tracker.tracks, history, tolerance), history


class _Event(NamedTuple):
    id: int
    year: int
    event: str
    related_id: int | None  # the settlement that it split from, or merged into
    geometry: shapely.Geometry


class _Links:
    """Which outlines of the last step (old) and of this one (new) are of one settlement, by index."""

    def __init__(self, old: Array, new: Array, min_area_ha: float) -> None:
        self.successors: defaultdict[int, list[int]] = defaultdict(list)  # most shared area first
        self.predecessors: defaultdict[int, list[int]] = defaultdict(list)
        self.continues: dict[int, int] = {}  # for a new outline, the old one whose id it takes
        self.continued: set[int] = set()
        for old_index, new_index in _linked_pairs(old, new, min_area_ha).tolist():
            self.successors[old_index].append(new_index)
            self.predecessors[new_index].append(old_index)
            if old_index not in self.continued and new_index not in self.continues:
                self.continues[new_index] = old_index
                self.continued.add(old_index)


class _Tracker:
    """Gives each settlement an id, and records what happens to it from one year to the next."""

    def __init__(self, tolerance: float, min_area_ha: float) -> None:
        self.tolerance, self.min_area_ha = tolerance, min_area_ha
        self.tracks: dict[int, _Track] = {}
        self.events: list[_Event] = []
        self._active: list[int] = []  # the ids of settlements that may still be there
        self._ever_observed: shapely.Geometry = shapely.Polygon()

    def add_year(self, now: Snapshot) -> None:
        old = geometry_array(self.tracks[id_].outline for id_ in self._active)
        links = _Links(old, now.polygons, self.min_area_ha)
        mapped = self._record_mapped(now, links)
        unobserved = self._record_missing(now, old, links, mapped)
        self._active = mapped + unobserved
        self._ever_observed = self._ever_observed.union(now.observed)

    def _record_mapped(self, now: Snapshot, links: _Links) -> list[int]:
        """Record an event for each outline of this year, and return their ids."""
        observed_before = was_observed(now.polygons, self._ever_observed)
        events = []
        for index in range(len(now.polygons)):
            if index in links.continues:
                events.append(self._continue_track(now, index, links))
            else:
                events.append(self._start_track(now, index, links, observed_before[index]))
        self.events += events
        return [event.id for event in events]

    def _continue_track(self, now: Snapshot, index: int, links: _Links) -> _Event:
        old_index, outline = links.continues[index], now.polygons[index]
        id_ = self._active[old_index]
        track = self.tracks[id_]
        growth = _growth(track, outline, now.observed)
        self.tracks[id_] = replace(
            track, outline=outline, observed=now.observed, last_year=now.year, growth=track.growth * growth
        )
        if len(links.predecessors[index]) > 1:
            event = "merged"
        elif len(links.successors[old_index]) > 1:
            event = "split"
        else:
            event = _size_event(growth, self.tolerance)
        return _Event(id_, now.year, event, None, outline)

    def _start_track(self, now: Snapshot, index: int, links: _Links, observed_before: bool) -> _Event:
        id_, outline = len(self.tracks) + 1, now.polygons[index]
        self.tracks[id_] = _Track(outline, now.observed, now.year, now.year, outline.area)
        if parents := links.predecessors[index]:
            return _Event(id_, now.year, "split", self._active[parents[0]], outline)
        return _Event(id_, now.year, "emergent" if observed_before else "first_seen", None, outline)

    def _record_missing(self, now: Snapshot, old: Array, links: _Links, mapped: list[int]) -> list[int]:
        """Record an event for each settlement with no outline this year. Return those that were hidden."""
        observed, unobserved = was_observed(old, now.observed), []
        for index, id_ in enumerate(self._active):
            if index in links.continued:
                continue
            if successors := links.successors[index]:
                self.events.append(_Event(id_, now.year, "merged", mapped[successors[0]], old[index]))
            elif observed[index]:
                self.events.append(_Event(id_, now.year, "disappeared", None, old[index]))
            else:
                self.events.append(_Event(id_, now.year, "unknown", None, old[index]))
                unobserved.append(id_)
        return unobserved


def _history_table(events: Sequence[_Event], min_area_ha: float, crs: str) -> gpd.GeoDataFrame:
    history = gpd.GeoDataFrame(pd.DataFrame(events, columns=_Event._fields), geometry="geometry", crs=crs)
    history = history.astype({"id": int, "year": int, "event": str, "related_id": "Int64"})
    history = history.sort_values(["id", "year"])
    is_large = history.area >= min_area_ha * HECTARE
    return history[is_large.groupby(history["id"]).transform("any")]


def _is_absorbed(history: gpd.GeoDataFrame) -> pd.Series:
    return (history["event"] == "merged") & history["related_id"].notna()


def standing_in(history: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """The rows whose outline is of their own year. The others repeat a last outline."""
    return history[~history["event"].isin(["disappeared", "unknown"]) & ~_is_absorbed(history)]


def _summary_table(
    tracks: Mapping[int, _Track], history: gpd.GeoDataFrame, tolerance: float
) -> gpd.GeoDataFrame:
    rows, absorbed = [], set(history["id"][_is_absorbed(history)])
    for id_, events in history.groupby("id")["event"].agg(list).items():
        track = tracks[id_]
        status = _status(events, track.growth, tolerance)
        # The ground of a settlement that merged into another now counts for that one.
        areas_ha = track.first_area / HECTARE, 0.0 if id_ in absorbed else track.outline.area / HECTARE
        rows.append((id_, status, track.first_year, track.last_year, *areas_ha, track.outline))
    columns = ["id", "status", "first_year", "last_year", "first_area_ha", "area_ha", "geometry"]
    return gpd.GeoDataFrame(pd.DataFrame(rows, columns=columns), geometry="geometry", crs=history.crs)


def _linked_pairs(old: Array, new: Array, min_area_ha: float = 0) -> Array:
    """(pair, 2): outlines of two years that are of one settlement, those that share most first."""
    pairs = shapely.STRtree(new).query(old, predicate="intersects").T
    first, second = old[pairs[:, 0]], new[pairs[:, 1]]
    shared = shapely.area(shapely.intersection(first, second))
    smaller, larger = np.sort([shapely.area(first), shapely.area(second)], axis=0)
    speck = (smaller < min_area_ha * HECTARE) & (smaller < SPECK_SHARE * larger)
    linked = (shared >= LINK_SHARE * smaller) & ~speck
    return np.asarray(pairs[linked][np.argsort(-shared[linked], kind="stable")])


def _has_link(polygons: Array, others: Array) -> Array:
    return np.isin(np.arange(len(polygons)), _linked_pairs(polygons, others)[:, 0])


def was_observed(polygons: Array, observed: shapely.Geometry) -> Array:
    return np.asarray(shapely.area(clip(polygons, observed)) >= OBSERVED_SHARE * shapely.area(polygons))


def _is_absent(polygons: Array, snapshot: Snapshot) -> Array:
    return np.asarray(~_has_link(polygons, snapshot.polygons) & was_observed(polygons, snapshot.observed))


def _growth(before: _Track, outline: shapely.Geometry, observed: shapely.Geometry) -> float:
    """The ratio of the areas, where both years were observed."""
    if outline == before.outline:
        return 1.0
    then = clip(geometry_array([before.outline]), observed)[0].area
    now = clip(geometry_array([outline]), before.observed)[0].area
    return float(now / then) if then and now else 1.0


def _size_event(growth: float, tolerance: float) -> str:
    if growth > 1 + tolerance:
        return "grown"
    if growth < 1 / (1 + tolerance):
        return "shrunk"
    return "unchanged"


def _status(events: Sequence[str], growth: float, tolerance: float) -> str:
    if events[-1] in ("disappeared", "unknown"):
        return events[-1]
    if events[0] == "emergent":
        return "emergent"
    if regrouped := [event for event in events if event in ("merged", "split")]:
        return regrouped[-1]
    return _size_event(growth, tolerance) if len(events) > 1 else "unknown"
