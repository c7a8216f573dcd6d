"""Following settlements through the years (Wang et al. 2025, §4.3)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ebia_dl.arrays import Array
from ebia_dl.geo.grid import HECTARE
from ebia_dl.geo.polygons import clip, dissolve, drop_empty

STATUSES = ("unchanged", "emergent", "disappeared", "grown", "shrunk", "merged", "split", "unknown")
LINK_SHARE = 0.2  # of the smaller of two outlines, which they must share to be one settlement
SPECK_SHARE = 0.25  # of a settlement; an outline under this and under the minimum area is not it
SEEN_SHARE = 0.5  # of an outline, which must have been seen to say that nothing was there


@dataclass(frozen=True)
class Snapshot:
    year: int
    polygons: Array
    seen: shapely.Geometry


@dataclass
class _Track:
    outline: shapely.Geometry  # as last mapped
    seen: shapely.Geometry  # the ground seen in that year
    first_year: int
    last_year: int
    first_area: float
    growth: float = 1.0  # over all steps, each taken on the ground that both of its years saw


def enforce_persistence(snapshots: Sequence[Snapshot]) -> list[Snapshot]:
    """Without flicker: a settlement that is there, or missing, for one step alone is taken as an error."""
    result = list(snapshots)
    for index in range(1, len(result) - 1):
        before, now, after = result[index - 1 : index + 2]
        lasting = before.polygons[_linked(before.polygons, after.polygons)]
        dropouts = lasting[_absent(lasting, now)]
        blips = _absent(now.polygons, before) & _absent(now.polygons, after)
        result[index] = replace(now, polygons=dissolve(np.concatenate([now.polygons[~blips], dropouts])))
    return result


def track_settlements(
    snapshots: Sequence[Snapshot], tolerance: float, min_area_ha: float, crs: str
) -> tuple[gpd.GeoDataFrame, gpd.GeoDataFrame]:
    """One row a settlement with its status over the whole span, and one a settlement and year.

    Settlements that never reach `min_area_ha` are left out. Small outlines are followed all the same, so
    that one which crosses that size has grown, not emerged.
    """
    tracks: dict[int, _Track] = {}
    alive: list[int] = []
    rows: list[tuple[int, int, str, int | None, shapely.Geometry]] = []
    new_ids, ever_seen = count(1), shapely.Polygon()
    for now in snapshots:
        old = np.array([tracks[id_].outline for id_ in alive], dtype=object)
        pairs = _links(old, now.polygons, min_area_ha)
        # An id passes to the successor that shares most with it.
        heirs: dict[int, int] = {}
        ancestors: dict[int, int] = {}
        for i, j in pairs.tolist():
            if i not in heirs and j not in ancestors:
                heirs[i], ancestors[j] = j, i
        successors, predecessors = (
            np.bincount(pairs[:, 0], minlength=len(old)),
            np.bincount(pairs[:, 1], minlength=len(now.polygons)),
        )
        parent, child = {j: i for i, j in pairs[::-1].tolist()}, dict(pairs[::-1].tolist())
        known_before, ids = was_seen(now.polygons, ever_seen), []
        for j, polygon in enumerate(now.polygons):
            if j in ancestors:
                id_, related = alive[ancestors[j]], None
                growth = _growth(tracks[id_], polygon, now.seen)
                tracks[id_] = replace(
                    tracks[id_],
                    outline=polygon,
                    seen=now.seen,
                    last_year=now.year,
                    growth=tracks[id_].growth * growth,
                )
                event = (
                    "merged"
                    if predecessors[j] > 1
                    else "split"
                    if successors[ancestors[j]] > 1
                    else _by_size(growth, tolerance)
                )
            else:
                id_, related = next(new_ids), alive[parent[j]] if j in parent else None
                tracks[id_] = _Track(polygon, now.seen, now.year, now.year, polygon.area)
                event = "split" if related else "emergent" if known_before[j] else "first_seen"
            ids.append(id_)
            rows.append((id_, now.year, event, related, polygon))
        hidden, visible = [], was_seen(old, now.seen)
        for i in sorted(set(range(len(old))) - heirs.keys()):
            event = "merged" if i in child else "disappeared" if visible[i] else "unknown"
            rows.append((alive[i], now.year, event, ids[child[i]] if i in child else None, old[i]))
            hidden += [alive[i]] * (event == "unknown")
        alive, ever_seen = ids + hidden, ever_seen.union(now.seen)

    history = gpd.GeoDataFrame(
        pd.DataFrame(rows, columns=["id", "year", "event", "related_id", "geometry"]),
        geometry="geometry",
        crs=crs,
    )
    history = history.astype({"id": int, "year": int, "event": str, "related_id": "Int64"}).sort_values(
        ["id", "year"]
    )
    history = history[(history.area >= min_area_ha * HECTARE).groupby(history["id"]).transform("any")]
    events = history.groupby("id")["event"].agg(list)
    summary = pd.DataFrame(
        [
            (
                id_,
                _status(events[id_], t.growth, tolerance),
                t.first_year,
                t.last_year,
                t.first_area / HECTARE,
                t.outline.area / HECTARE,
                t.outline,
            )
            for id_, t in tracks.items()
            if id_ in events
        ],
        columns=["id", "status", "first_year", "last_year", "first_area_ha", "area_ha", "geometry"],
    )
    return gpd.GeoDataFrame(summary, geometry="geometry", crs=crs), history


def trend(snapshots: Sequence[Snapshot], min_area_ha: float) -> pd.DataFrame:
    """Count and area on the ground that every year saw, and on all that each year saw."""
    snapshots = [
        replace(s, polygons=s.polygons[shapely.area(s.polygons) >= min_area_ha * HECTARE]) for s in snapshots
    ]
    shared = shapely.intersection_all([snapshot.seen for snapshot in snapshots])
    rows = [
        {
            "year": snapshot.year,
            "count": int(was_seen(snapshot.polygons, shared).sum()),
            "area_ha": shapely.area(drop_empty(clip(snapshot.polygons, shared))).sum() / HECTARE,
            "shared_ground_ha": shared.area / HECTARE,
            "count_all": len(snapshot.polygons),
            "area_all_ha": shapely.area(snapshot.polygons).sum() / HECTARE,
            "seen_ground_ha": snapshot.seen.area / HECTARE,
        }
        for snapshot in snapshots
    ]
    return pd.DataFrame(rows).round(2)


def _links(old: Array, new: Array, min_area_ha: float = 0) -> Array:
    """(pair, 2): outlines of two years that are of one settlement, those that share most first."""
    pairs = shapely.STRtree(new).query(old, predicate="intersects").T
    first, second = old[pairs[:, 0]], new[pairs[:, 1]]
    shared = shapely.area(shapely.intersection(first, second))
    smaller, larger = np.sort([shapely.area(first), shapely.area(second)], axis=0)
    speck = (smaller < min_area_ha * HECTARE) & (smaller < SPECK_SHARE * larger)
    linked = (shared >= LINK_SHARE * smaller) & ~speck
    return np.asarray(pairs[linked][np.argsort(-shared[linked], kind="stable")])


def _linked(polygons: Array, others: Array) -> Array:
    return np.isin(np.arange(len(polygons)), _links(polygons, others)[:, 0])


def was_seen(polygons: Array, seen: shapely.Geometry) -> Array:
    return np.asarray(shapely.area(clip(polygons, seen)) >= SEEN_SHARE * shapely.area(polygons))


def _absent(polygons: Array, snapshot: Snapshot) -> Array:
    return np.asarray(~_linked(polygons, snapshot.polygons) & was_seen(polygons, snapshot.seen))


def _growth(before: _Track, outline: shapely.Geometry, seen: shapely.Geometry) -> float:
    then, now = (
        clip(np.array([p]), ground)[0].area for p, ground in ((before.outline, seen), (outline, before.seen))
    )
    return float(now / then) if then and now else 1.0


def _by_size(growth: float, tolerance: float) -> str:
    return "grown" if growth > 1 + tolerance else "shrunk" if growth < 1 / (1 + tolerance) else "unchanged"


def _status(events: Sequence[str], growth: float, tolerance: float) -> str:
    if events[-1] in ("disappeared", "unknown"):
        return events[-1]
    if events[0] == "emergent":
        return "emergent"
    if regrouped := [event for event in events if event in ("merged", "split")]:
        return regrouped[-1]
    return _by_size(growth, tolerance) if len(events) > 1 else "unknown"
