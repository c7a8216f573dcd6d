"""Scenes that would spoil a composite: of another level, without a mask, or with fewer bands."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import shapely

from ebia_dl.errors import InputError, some_of, unless_checked
from ebia_dl.imagery.cloud_masks import CLOUD_RULES
from ebia_dl.imagery.scene import Band, Scene
from ebia_dl.imagery.tiers import MOST_UNSEEN, chance_unseen

Ground = Callable[[Scene], shapely.Geometry]
Reasons = dict[tuple[Band, ...], str]  # by the layers of a scene, since names may repeat
_KEPT_BY = "'imagery.checked: true' uses it"


def without_lesser_scenes(scenes: Sequence[Scene], ground: Ground) -> list[Scene]:
    """The scenes, with the lesser ones marked as unusable where the others can do without them."""
    used = [scene for scene in scenes if not scene.unusable]
    reasons: Reasons = {}
    for find in (_of_level_1, _with_fewer_bands, _without_mask):
        reasons |= find([scene for scene in used if scene.layers not in reasons], ground)
    return [
        replace(scene, unusable=f"{reasons[scene.layers]}; {_KEPT_BY}")
        if scene.layers in reasons and not scene.unusable
        else scene
        for scene in scenes
    ]


def _of_level_1(scenes: Sequence[Scene], ground: Ground) -> Reasons:
    if not (surface := [scene for scene in scenes if not scene.level1]):
        return {}
    # Of a Level-1 copy of a surface scene, the composite takes the latter anyway.
    taken = {(scene.date, scene.overpass) for scene in surface}
    lesser = [s for s in scenes if s.level1 and not s.checked and (s.date, s.overpass) not in taken]
    if needed := [scene.name for scene in lesser if chance_unseen(scene, surface, ground) > MOST_UNSEEN]:
        raise InputError(
            f"Level-1 ({some_of(needed)}) and surface reflectance ({surface[0].name}) would be mixed in one "
            f"composite, and haze makes them differ. Give scenes of one level. {unless_checked('imagery')}"
        )
    return {scene.layers: "it is of Level-1, and the surface reflectance suffices" for scene in lesser}


def _with_fewer_bands(scenes: Sequence[Scene], ground: Ground) -> Reasons:
    """The composite has only the bands that all its scenes have, so a few must not take them from many."""
    roles = {role for scene in scenes for role in scene.bands}
    full = [scene for scene in scenes if scene.bands.keys() == roles]
    lesser = [scene for scene in scenes if scene.bands.keys() != roles and not scene.checked]
    if len(lesser) > len(full):
        return {}
    reasons = {}
    for scene in lesser:
        lacking = " and ".join(sorted(roles - scene.bands.keys()))
        if chance_unseen(scene, full, ground) == 1:
            raise InputError(
                f"{scene.name} lacks {lacking}, which the whole composite would then lose, and no other "
                f"scene shows all its ground. Add the bands, or remove the scene. {unless_checked('imagery')}"
            )
        reasons[scene.layers] = f"it lacks {lacking}, which the others have"
    return reasons


def _without_mask(scenes: Sequence[Scene], ground: Ground) -> Reasons:
    masked = [scene for scene in scenes if CLOUD_RULES & scene.quality.keys()]
    lesser = [scene for scene in scenes if not CLOUD_RULES & scene.quality.keys() and not scene.checked]
    return {
        scene.layers: "it has no cloud mask, and the scenes with one suffice"
        for scene in lesser
        if masked and chance_unseen(scene, masked, ground) <= MOST_UNSEEN
    }
