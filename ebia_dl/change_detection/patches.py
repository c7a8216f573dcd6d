"""The patches of ground on which two years seem to differ, and which of them really changed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import shapely

from ebia_dl.change_detection.detail import pattern_lasts
from ebia_dl.change_detection.evidence import (
    Comparisons,
    Epoch,
    gather_evidence,
    pairs_to_compare,
    similarity,
)
from ebia_dl.change_detection.histories import (
    LARGEST_HA,
    YearStatistics,
    history_probabilities,
    possible_histories,
)
from ebia_dl.change_detection.tracking import OBSERVED_SHARE
from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import HECTARE, Window
from ebia_dl.geo.polygons import as_multipolygon, clip, dissolve, geometry_array, polygon_parts, without
from ebia_dl.tiling.raster import Raster
from ebia_dl.tiling.runtime import Runtime
from ebia_dl.tiling.vectorise import vectorise

NARROWEST_M, SMALLEST_PART_HA = 90, 2  # any less of a difference between two maps is their error
SEEMS_CHANGED, SMALLEST_RIM_HA = 0.4, 0.8  # of the pair network's patches, which may be a pixel wide
WHOLE_SHARE = 0.75  # a settlement with this much missing from the other map is judged whole
SEEN_SHARE = 0.4  # if the pair network sees this much of it change
FAINT = 0.05  # a score that is too low for a map, but higher than that of open country
SQUARES, SQUARE_M = 1000, 240  # a sample of open country


@dataclass(frozen=True)
class Patches:
    """They do not overlap."""

    polygons: Array
    is_whole: Array  # a settlement, and not a part of one
    observed: Array  # (patch, year)
    posterior: Array  # (patch, history), for `possible_histories`

    @property
    def confidence(self) -> Array:
        """The probability that the patch changed."""
        return np.asarray(self.posterior[:, 2:].sum(1))

    @property
    def has_changed(self) -> Array:
        return np.asarray(self.confidence > 0.5)

    @property
    def settled(self) -> Array:
        """(patch, year), by the likeliest history. A change is dated to the first year that saw it."""
        likeliest = np.where(
            self.has_changed, 2 + self.posterior[:, 2:].argmax(1), self.posterior[:, :2].argmax(1)
        )
        settled = possible_histories(self.observed.shape[1])[likeliest]
        for year in range(1, settled.shape[1]):
            settled[:, year] = np.where(self.observed[:, year], settled[:, year], settled[:, year - 1])
        return np.asarray(settled)

    def __getitem__(self, chosen: Array) -> "Patches":
        return Patches(*(values[chosen] for values in vars(self).values()))


def find_patches(epochs: Sequence[Epoch], comparisons: Comparisons, runtime: Runtime) -> Patches:
    weights = np.array([epoch.weight for epoch in epochs])
    years = YearStatistics(weights, *_usual_similarities(epochs, runtime))

    def evaluate_patches(polygons: Array, is_whole: Array) -> Patches:
        evidence = gather_evidence(polygons, epochs, comparisons, runtime)
        posterior = history_probabilities(evidence, is_whole, years)
        return Patches(polygons, is_whole, evidence.observed >= OBSERVED_SHARE, posterior)

    found, maps = [], [epoch.polygons for epoch in epochs]
    for pair in pairs_to_compare(len(epochs)):
        for number, (one, other) in enumerate((pair, pair[::-1])):
            others = maps[other]
            if comparisons:
                alone = comparisons[pair][number]
                if one > other:
                    others = _with_faint_parts(epochs[other], alone, maps[one], runtime)
                seen = vectorise(partial(_seems_changed, alone), alone.grid, runtime)
                found.append(evaluate_patches(*_wholes_and_parts(seen, maps[one], others)))
            if not comparisons or one > other:  # beside the pair network, the maps propose only gains
                differences = _differences(maps[one], others)
                found.append(evaluate_patches(*_rebuilt(*differences, epochs[one], epochs[other], runtime)))
    together = Patches(
        *(np.concatenate(values) for values in zip(*(vars(f).values() for f in found), strict=True))
    )
    together = together[together.observed.sum(1) > 1]
    kept = list(_resolve_overlaps(together))
    return evaluate_patches(
        geometry_array(polygon for polygon, _ in kept), np.array([whole for _, whole in kept], bool)
    )


def _usual_similarities(epochs: Sequence[Epoch], runtime: Runtime) -> tuple[Array, Array]:
    """At each step from year to year: of lasting settlements, and of open country."""
    grid, settled, open_country = epochs[0].score.grid, [], []
    side = round(SQUARE_M / grid.resolution)
    spacing = max(2 * side, round(np.sqrt(grid.height * grid.width / SQUARES)))
    squares = geometry_array(grid.box(tile._replace(height=side, width=side)) for tile in grid.tiles(spacing))
    for before, after in pairwise(epochs):
        on_both = np.unique(shapely.STRtree(before.polygons).query(after.polygons, "intersects")[1])
        built_on = shapely.STRtree(squares).query(np.append(before.polygons, after.polygons), "intersects")[1]
        open_country.append(_median(similarity(np.delete(squares, built_on), before, after, runtime), 0))
        settled.append(
            _median(similarity(before.polygons[on_both], before, after, runtime), open_country[-1])
        )
    return np.array(settled), np.array(open_country)


def _median(values: Array, otherwise: float) -> float:
    return float(np.nanmedian(values)) if np.isfinite(values).any() else otherwise


def _seems_changed(alone: Raster, window: Window) -> Array:
    return np.asarray(alone.read(window) > SEEMS_CHANGED)


def _with_faint_parts(earlier: Epoch, gained: Raster, later: Array, runtime: Runtime) -> Array:
    """The earlier map, with the old parts of the `later` settlements that it lacks altogether.

    Those are faint in its score, and the pair network sees no gain there. Without them, a faint village
    that gets a new quarter would be a new village.
    """
    faint = vectorise(partial(_is_faint, earlier.score, gained), gained.grid, runtime)
    unmapped = np.delete(later, shapely.STRtree(later).query(earlier.polygons, "intersects")[1])
    return np.append(earlier.polygons, polygon_parts(clip(unmapped, as_multipolygon(faint))))


def _is_faint(score: Raster, gained: Raster, window: Window) -> Array:
    return np.asarray((score.read(window) > FAINT) & (gained.read(window) <= SEEMS_CHANGED))


def _wholes_and_parts(seen: Array, own: Array, others: Array) -> tuple[Array, Array]:
    """The patches in which one year alone is `seen` settled, and which of them are whole settlements.

    A whole one takes in the rest of its outline in that year's `own` map.
    """
    seen = seen[shapely.area(seen) >= SMALLEST_RIM_HA * HECTARE]
    pieces, index, wholes, parts = shapely.STRtree(seen), shapely.STRtree(others), [], []
    for settlement in dissolve(np.concatenate([seen, own])):
        inside = seen[pieces.query(settlement, "intersects")]
        inside = inside[shapely.intersects(settlement, shapely.point_on_surface(inside))]
        if not len(inside):
            continue
        rest = as_multipolygon(settlement.difference(shapely.union_all(inside)))
        lasting = rest.intersection(shapely.union_all(others[index.query(rest)]))
        is_mostly_seen = rest.area < (1 - SEEN_SHARE) * settlement.area
        most_lasting = min(SMALLEST_PART_HA * HECTARE, (1 - WHOLE_SHARE) * settlement.area)
        if is_mostly_seen and lasting.area < most_lasting:
            wholes.append(settlement)
        else:
            parts += list(inside)
    return geometry_array([*wholes, *parts]), np.arange(len(wholes) + len(parts)) < len(wholes)


def _differences(polygons: Array, others: Array) -> tuple[Array, Array]:
    """The settlements, and parts of settlements, that are not among `others`; and which are whole."""
    whole, parts = [], []
    for polygon, rest in zip(polygons, without(polygons, others), strict=True):
        if rest.area >= WHOLE_SHARE * polygon.area and not _holds_a_settlement(polygon, rest):
            whole.append(polygon)
        else:
            parts += _broad_parts(rest)
    return geometry_array([*whole, *parts]), np.arange(len(whole) + len(parts)) < len(whole)


def _rebuilt(
    polygons: Array, is_whole: Array, one: Epoch, other: Epoch, runtime: Runtime
) -> tuple[Array, Array]:
    """The patches, with each large part cut down to the ground whose pattern has changed.

    A patch has one history. Uncut, a building site would take along all the fields that one map joins to it.
    """
    is_large = ~is_whole & (shapely.area(polygons) > LARGEST_HA * HECTARE)
    if not is_large.any():
        return polygons, is_whole
    lasting = vectorise(partial(pattern_lasts, one.detail, other.detail), one.detail.grid, runtime)
    pieces = [piece for rest in without(polygons[is_large], lasting) for piece in _broad_parts(rest)]
    kept = geometry_array([*polygons[~is_large], *pieces])
    return kept, np.append(is_whole[~is_large], np.zeros(len(pieces), bool))


def _holds_a_settlement(polygon: shapely.Geometry, rest: shapely.Geometry) -> bool:
    return bool(polygon.area - rest.area >= SMALLEST_PART_HA * HECTARE)


def _broad_parts(area: shapely.Geometry) -> list[shapely.Polygon]:
    if area.area < SMALLEST_PART_HA * HECTARE:
        return []
    opened = area.buffer(-NARROWEST_M / 2, quad_segs=2).buffer(NARROWEST_M / 2 + 15, quad_segs=2)
    parts = polygon_parts(as_multipolygon(area) & opened)
    return [part for part in parts if part.area >= SMALLEST_PART_HA * HECTARE]


def _resolve_overlaps(patches: Patches) -> Iterator[tuple[shapely.Polygon, bool]]:
    """Where patches overlap, the ground goes to the one whose history is surest, and a change first."""
    index = shapely.STRtree(patches.polygons)
    sureness = patches.posterior.max(1).round(1)
    order = np.lexsort((-shapely.area(patches.polygons), -sureness, ~patches.is_whole, ~patches.has_changed))
    taken = np.full(len(order), shapely.Polygon())
    for number in order:
        polygon = patches.polygons[number]
        rest = polygon.difference(shapely.union_all(taken[index.query(polygon)]))
        if rest.area > 0.999 * polygon.area:
            taken[number] = polygon
            yield polygon, bool(patches.is_whole[number])
        elif parts := _broad_parts(rest):
            taken[number] = shapely.MultiPolygon(parts)
            yield from ((part, False) for part in parts)
