"""Landsat's Tier 2: scenes with too few control points, which may lie hundreds of metres off."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import shapely

from ebia_dl.common.arrays import Array
from ebia_dl.errors import some_of
from ebia_dl.imagery.scene import Scene

log = logging.getLogger(__name__)

NEEDLESS = "Tier 2, which may lie 250 m off, where Tier 1 suffices; 'imagery.tier2: true' uses it"
MOST_UNSEEN = 0.05  # the chance that the other scenes leave a pixel under cloud
LEAST_CLOUD = 0.2  # that any scene is taken to have, so that one date alone never suffices
SAMPLE_POINTS = 24  # along a side


def skip_needless_tier_2(scenes: Sequence[Scene], ground: Callable[[Scene], shapely.Geometry]) -> list[Scene]:
    """The scenes, with those of Tier 2 marked as unusable where the others see their `ground` well enough."""
    usable = [scene for scene in scenes if not scene.unusable]
    if not any(scene.tier2 for scene in usable):
        return list(scenes)
    others = [scene for scene in usable if not scene.tier2]
    return [
        replace(scene, unusable=NEEDLESS)
        if scene.tier2 and not scene.unusable and chance_unseen(scene, others, ground) <= MOST_UNSEEN
        else scene
        for scene in scenes
    ]


def chance_unseen(
    scene: Scene, others: Sequence[Scene], ground: Callable[[Scene], shapely.Geometry]
) -> float:
    """That the `others` leave a pixel of the scene's ground under cloud, at its worst place."""
    points = _points_on(ground(scene))
    by_date: dict[object, Array] = {}  # neighbouring scenes of one day show the same clouds
    for other in others:
        cloud = max((other.cloud or 0) / 100, LEAST_CLOUD)
        chances = np.where(shapely.intersects(ground(other), points), cloud, 1)
        by_date[other.date] = np.minimum(by_date.get(other.date, 1), chances)
    return float(np.prod(list(by_date.values()), 0).max())


def warn_of_tier_2(used: Sequence[Scene], skipped: Sequence[Scene]) -> None:
    if names := [scene.name for scene in used if scene.tier2]:
        log.warning(
            "Landsat Tier 2 is used, which may lie 250 m off: %s. Check the map's position. A larger "
            "'composite.margin_months' may find enough of Tier 1.",
            some_of(names),
        )
    if names := [scene.name for scene in skipped if scene.unusable == NEEDLESS]:
        log.warning("Left out as %s: %s.", NEEDLESS, some_of(names))


def _points_on(ground: shapely.Geometry) -> Array:
    west, south, east, north = ground.bounds
    steps = (np.arange(SAMPLE_POINTS) + 0.5) / SAMPLE_POINTS
    points = shapely.points(*np.meshgrid(west + (east - west) * steps, south + (north - south) * steps))
    return np.append(points[shapely.intersects(ground, points)], ground.representative_point())
