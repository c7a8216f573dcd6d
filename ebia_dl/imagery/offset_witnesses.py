"""Whether Sentinel-2's offset is in a scene whose own pixels cannot tell, by other scenes of its ground.

Bright ground has no dark pixel, with the offset or without. But the offset lifts every band by 0.1, which no
season does.
"""

from collections.abc import Sequence

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import Grid, Window
from ebia_dl.imagery.products.sentinel2 import SHIFT
from ebia_dl.imagery.scene import Scene
from ebia_dl.imagery.scene_reader import SceneReader
from ebia_dl.imagery.selection import Selection
from ebia_dl.io.rasters.warp import WarpedReader

WITNESSES, PLACES, FEWEST_PIXELS = 7, 4, 200
TOLERANCE = 0.04  # of reflectance, for what else differs between two dates


def places_in(scene: Scene, selection: Selection, grid: Grid) -> list[Window]:
    """Small windows all over a scene, in a fixed random order."""
    tiles = grid.around(selection.coarsest(scene).bounds_in(grid.crs)).overlap(grid.window).split(96, 96)
    return [tiles[index] for index in np.random.default_rng(0).permutation(len(tiles))[:100]]


def offset_by_other_scenes(
    scene: Scene, settled: Sequence[Scene], doubtful: Sequence[Scene], selection: Selection, grid: Grid
) -> tuple[bool, str] | None:
    """Whether `scene` has the offset, and what says so. It and the `doubtful` are read with none."""
    if excesses := _excesses(scene, settled, selection, grid):
        excess = float(np.median(excesses))
        if excess < TOLERANCE:
            return False, "it is no brighter than other scenes of its ground"
        if excess > -SHIFT - TOLERANCE:
            return True, f"it is {excess:.2f} brighter than other scenes of its ground"
        return None
    # Among themselves, doubtful scenes show only whether they differ by just the offset.
    excesses = _excesses(scene, doubtful, selection, grid)
    darker, brighter = (
        any(abs(each - step).max() < TOLERANCE / 2 for each in excesses) for step in (SHIFT, -SHIFT)
    )
    if darker == brighter:
        return None
    return brighter, f"in every band it is 0.1 {'brighter' if brighter else 'darker'} than another scene"


def _excesses(scene: Scene, others: Sequence[Scene], selection: Selection, grid: Grid) -> list[Array]:
    """By how much each band is brighter than in those of `others` that are nearest in season."""

    def days_apart(other: Scene) -> float:
        return abs(((other.date - scene.date).days + 182) % 365.25 - 182)

    found: list[Array] = []
    for other in sorted(others, key=days_apart)[: 3 * WITNESSES]:
        if other.name != scene.name and other.level1 == scene.level1 and len(found) < WITNESSES:
            differences = _differences(scene, other, selection, grid)
            found += [np.median(differences, axis=1)] if differences.shape[1] >= FEWEST_PIXELS else []
    return found


def _differences(scene: Scene, other: Scene, selection: Selection, grid: Grid) -> Array:
    """(band, pixel), where both are clear."""
    scene_reader = SceneReader(selection.roles, selection.headers, grid)
    found = [np.empty((len(selection.roles), 0), np.float32)]
    for place in places_in(scene, selection, grid)[: 3 * PLACES]:
        with WarpedReader(grid, place) as reader:
            own, theirs = (scene_reader.read_unmasked(each, reader) for each in (scene, other))
        if own and theirs and (both := own.clear & theirs.clear & ~own.impossible & ~theirs.impossible).any():
            found.append((own.reflectance() - theirs.reflectance())[:, both])
        if len(found) > PLACES:
            break
    return np.concatenate(found, axis=1)
