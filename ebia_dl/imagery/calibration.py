"""Checking a scene's scale and offset against a sample of its pixels."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.errors import InputError
from ebia_dl.geo.grid import Grid
from ebia_dl.imagery.band_order import check_spectra
from ebia_dl.imagery.offset_witnesses import offset_by_other_scenes, places_in
from ebia_dl.imagery.products.sentinel2 import SHIFT
from ebia_dl.imagery.quality_check import check_quality
from ebia_dl.imagery.scene import ROLES, Scene
from ebia_dl.imagery.scene_reader import SceneReader
from ebia_dl.imagery.selection import Selection
from ebia_dl.io.rasters.warp import WarpedReader

log = logging.getLogger(__name__)

_SCALES = "Landsat Collection 2 needs scale 0.0000275 and offset -0.2; most other products, scale 0.0001."
_PLACES = 9  # windows to look at in a scene


@dataclass(frozen=True)
class SceneSample:
    """Unmasked pixels of a scene."""

    values: Array  # (band, pixel)
    impossible: Array  # (pixel,)

    @property
    def measured(self) -> Array:
        """The values without fills. If most others are impossible too, the scale is wrong, and they stay."""
        is_flat = (self.values == self.values[0]).all(0) & (len(self.values) > 1)
        is_fill = self.impossible & (is_flat | (self.values.min(0) < -0.45))  # -9999, at any usual scale
        if 2 * (self.impossible & ~is_fill).sum() > (~is_fill).sum():
            return self.values[:, ~is_fill]
        return self.values[:, ~self.impossible]


def sample_scene(scene: Scene, selection: Selection, grid: Grid) -> SceneSample:
    """Pixels from a few places spread over the scene."""
    scene_reader = SceneReader(list(scene.bands), selection.headers, grid)
    values = [np.empty((len(scene.bands), 0), np.float32)]
    impossible = [np.empty(0, bool)]
    for place in places_in(scene, selection, grid):
        with WarpedReader(grid, place) as reader:
            if (reading := scene_reader.read_unmasked(scene, reader)) is not None:
                values.append(reading.reflectance()[:, reading.clear])
                impossible.append(reading.impossible[reading.clear])
        if sum(not each.all() for each in impossible) >= _PLACES:
            break
    return SceneSample(np.concatenate(values, axis=1), np.concatenate(impossible))


def check_scaling(selection: Selection, grid: Grid) -> Selection:
    """Decide uncertain scales and offsets from the pixels, and refuse what cannot be reflectance."""
    selection = replace(selection, used=[check_quality(scene, selection, grid) for scene in selection.used])
    used, dark_levels, filled = [], defaultdict(list), []
    checked_kinds, numbered = set(), []
    for given, scene in zip(selection.used, _resolve_scalings(selection, grid), strict=True):
        header = selection.coarsest(scene)
        kind = scene.overpass, header.dtype, scene.level1
        is_stated = given.scale_stated or given.offset_stated
        in_doubt = is_stated or given.offset_in_doubt or given.maybe_scaled or scene.scale_found
        if in_doubt or kind not in checked_kinds:
            sample = sample_scene(scene, selection, grid)
            if (values := sample.measured).size:
                _check_range(scene, values)
                checked_kinds.add(kind)
                if scene.order_in_doubt and not scene.checked:
                    numbered.append((scene, values[:, :: values.shape[1] // 20_000 + 1]))
                if (scene.scale_stated or scene.scale_found) and not scene.offset_stated:
                    scale = next(iter(scene.bands.values())).scale
                    dark_levels[scale].append((_dark_level_on_land(scene, values), scene.name))
            if sample.impossible.sum() > 0.001 * sample.impossible.size:
                filled.append((scene, sample))
        used.append(scene)
    check_spectra(numbered)
    for found in dark_levels.values():
        _check_dark_level(*min(found))
    if filled:
        _warn_of_fill_values(filled)
    return replace(selection, used=used)


def _resolve_scalings(selection: Selection, grid: Grid) -> list[Scene]:
    """Each scene by its own pixels; and where those cannot tell, by the other scenes."""
    resolved = [_resolve_scaling(scene, selection, grid) for scene in selection.used]
    settled = [scene for scene in resolved if scene]
    doubtful = [given for given, scene in zip(selection.used, resolved, strict=True) if not scene]
    unchecked = (
        "by its date, it is of baseline 04.00 or later, and neither its pixels nor another scene can confirm "
        "or refute an offset"
    )
    return [
        scene
        or _with_offset(
            given, *(offset_by_other_scenes(given, settled, doubtful, selection, grid) or (True, unchecked))
        )
        for given, scene in zip(selection.used, resolved, strict=True)
    ]


def _resolve_scaling(scene: Scene, selection: Selection, grid: Grid) -> Scene | None:
    """None where an offset is expected, and the scene's own pixels cannot tell."""
    own = _as_its_files_state(scene, selection)
    is_packed = not scene.scale_stated and any(
        own.bands[role].scale != 1 and not np.isclose(own.bands[role].scale, band.scale, rtol=0.01)
        for role, band in scene.bands.items()
    )
    if not (scene.maybe_scaled or scene.offset_in_doubt or is_packed):
        return scene
    states_scale = any(band.scale != 1 for band in own.bands.values())
    is_export = scene.maybe_scaled and states_scale
    counts = sample_scene(own if is_packed or is_export else scene.rescaled(1, 0), selection, grid).values
    counts = counts[:, (counts != counts[0]).any(0) & (counts > -999).all(0)]  # without fills
    # Where clouds leave no pixel to judge by, the file's own scale is believed.
    if (scene.maybe_scaled or is_packed) and (np.median(counts) < 2 if counts.size else states_scale):
        return _as_reflectance(own, scene, states_scale)
    if is_packed or is_export:  # what the file unpacks to are the product's counts
        scene = _after(own, scene)
    if not scene.offset_in_doubt:
        return scene
    verdict = _has_offset(scene, counts)
    return verdict and _with_offset(scene, *verdict)


def _as_its_files_state(scene: Scene, selection: Selection) -> Scene:
    """With the scale and offset of the files' own metadata, in place of the product's."""
    bands = {}
    for role, band in scene.bands.items():
        header = selection.headers[band.path]
        bands[role] = replace(
            band, scale=header.scales[band.index - 1], offset=header.offsets[band.index - 1]
        )
        if bands[role].offset:  # packed, so 0 is a value
            bands[role] = replace(bands[role], nodata=None, saturated=None)
    return replace(scene, bands=bands)


def _as_reflectance(own: Scene, given: Scene, states_scale: bool) -> Scene:
    if given.offset_stated:
        own = own.rescaled(offset=next(iter(given.bands.values())).offset)
    reason = "by its file's own scale" if states_scale else "by its values"
    return replace(own, scale_found=True).with_assumption(f"{reason}, it is reflectance already")


def _after(first: Scene, then: Scene) -> Scene:
    """The scene with both scalings, one after the other."""
    bands = {
        role: replace(band, scale=band.scale * last.scale, offset=band.offset * last.scale + last.offset)
        for (role, band), last in zip(first.bands.items(), then.bands.values(), strict=True)
    }
    return replace(then, bands=bands)


def _with_offset(scene: Scene, has_offset: bool, reason: str) -> Scene:
    if not has_offset:
        return scene.with_assumption(f"{reason}, so it has no offset of 1000")
    verdict = f"{reason}, so Sentinel-2's offset of 1000 was removed"
    log.warning("%s: %s. 'offset' overrules this.", scene.name, verdict)
    return scene.rescaled(offset=SHIFT).with_assumption(verdict)


def _has_offset(scene: Scene, counts: Array) -> tuple[bool, str] | None:
    """Whether 1000 was added to Sentinel-2's counts, and what says so.

    With the offset, visible light is hardly ever under 1000; without, leaves, shadows or water are.
    Corrected infrared says little: over water it falls under 1000 either way.
    """
    if counts.size:
        informative = counts if scene.level1 else _visible(scene, counts)
        darkest = _dark_level(informative, 0.5)
        dark = _dark_level(informative, 5)
        if dark < 900 or darkest < 700:
            return False, "by its pixels, many are dark"
        # Bright ground has no dark pixels either, so only a dark level just over 1000 overrules the date.
        if not scene.offset_expected and darkest >= 950 and dark < 1600 and _dark_level(counts, 0.5) >= 700:
            return True, "by its pixels, none is dark"
    if scene.offset_expected:
        return None
    return False, "by its date and origin, no offset is expected, and its pixels show none"


def _visible(scene: Scene, values: Array) -> Array:
    rows = [row for row, role in enumerate(scene.bands) if role in ROLES[:3]]
    return values[rows] if rows else values


def _dark_level(values: Array, percentile: float) -> float:
    """A low percentile of the darkest band."""
    return float(np.percentile(values, percentile, axis=1).min())


def _dark_level_on_land(scene: Scene, values: Array) -> float:
    """The dark level, with a little water allowed to be darker in the infrared."""
    return min(
        _dark_level(_visible(scene, values), 0.5), _dark_level(values, 10), _dark_level(values, 0.5) + 0.03
    )


def _check_range(scene: Scene, values: Array) -> None:
    medians = np.median(values, axis=1)
    brightest = 2 if scene.level1 else 1.3  # clouds under a low sun
    if medians.max() > brightest or medians.min() < -0.08 or np.percentile(values, 99) < 0.003:
        raise InputError(
            f"{scene.name} cannot be reflectance, which runs from 0 to 1: the medians of its bands run from "
            f"{medians.min():.4g} to {medians.max():.4g}. "
            f"Set 'scale', 'offset' and 'nodata' under 'imagery'. {_SCALES}"
        )


def _check_dark_level(level: float, name: str) -> None:
    if level >= 0.095:
        raise InputError(
            f"{name} is hardly anywhere darker than {level:.2f} in any band, which points to a missing "
            "'imagery.offset': Sentinel-2 since 2022 needs -0.1, and Landsat Collection 2 needs -0.2. "
            "If the ground is that bright, as a desert may be, set it to 0."
        )


def _warn_of_fill_values(filled: Sequence[tuple[Scene, SceneSample]]) -> None:
    scene, sample = max(filled, key=lambda each: each[1].impossible.mean())
    pixels = sample.values[:, sample.impossible]
    rows = np.abs(pixels - 0.3).argmax(0)  # of each pixel, the band furthest from any land
    scales, offsets = np.array([(band.scale, band.offset) for band in scene.bands.values()]).T
    stored = (pixels[rows, np.arange(len(rows))] - offsets[rows]) / scales[rows]
    values, counts = np.unique(stored, return_counts=True)
    log.warning(
        "%s: about %.1f %% of its pixels hold values that no surface has, such as %.5g, and were masked%s. "
        "If that is its fill, 'nodata' states it.",
        scene.name,
        100 * sample.impossible.mean(),
        values[counts.argmax()],
        f"; so were some in {len(filled) - 1} more scenes" if len(filled) > 1 else "",
    )


def check_radar_units(scenes: Sequence[Scene], units: str, selection: Selection, grid: Grid) -> None:
    for scene in scenes:
        sample = sample_scene(scene, selection, grid)
        if not (values := sample.values[:, ~sample.impossible]).size:
            continue
        median = float(np.median(values))
        fits = {"db": -50 < median < 0, "power": 0 <= median < 2}
        if not fits[units]:
            seems = next((name for name, is_so in fits.items() if is_so), None)
            remedy = f"Set 'radar.units: {seems}'." if seems else "Calibrate it, or set 'radar.scale'."
            raise InputError(
                f"{scene.name} has a median of {median:.3g}, which is not VV in {units}. {remedy}"
            )
