"""The `inspect` command."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import shapely

from ebia_dl.config import Site
from ebia_dl.config.site_file import load_site
from ebia_dl.features.inputs import Inputs
from ebia_dl.geo.grid import HECTARE, Window
from ebia_dl.imagery.reading import Series
from ebia_dl.labels.cover import pure_class
from ebia_dl.labels.ground import Labels, read_labels
from ebia_dl.labels.legends import CLASSES
from ebia_dl.report import tables
from ebia_dl.report.quicklook import write_quicklook
from ebia_dl.support.arrays import Array
from ebia_dl.support.errors import InputError
from ebia_dl.workflows.run import Options, start

QUICKLOOK = "quicklook.png"
SEASONS = ("Dec–Feb", "Mar–May", "Jun–Aug", "Sep–Nov")
PROBES, PROBE = 16, 256  # clear observations are counted in this many windows of this size


def inspect(
    site: str | Path | Site, out: str | Path | None = None, **options: Unpack[Options]
) -> dict[str, Any]:
    """What a site holds, before any long run: its scenes, clear observations and labels.

    What would stop another command is returned under `problems`, not raised, and what was assumed of
    the scenes under `guesses`. With `out`, `quicklook.png` there shows the imagery and the labels together.
    """
    site = load_site(site)
    found: dict[str, Any] = {"site": site.name, "year": site.year, "problems": []}
    with start("inspect", out, {"site": site}, options) as run:
        inputs = Inputs(site, run.runtime)

        def attempt(look: Callable[[], dict[str, Any]]) -> bool:
            try:
                found.update(look())
            except InputError as error:
                found["problems"].append(str(error))
                return False
            return True

        if attempt(lambda: {"scenes": tables.scenes(inputs.selection)}) and attempt(
            lambda: {"grid": vars(inputs.grid)}
        ):
            has_imagery = attempt(partial(_observations, inputs))
            attempt(partial(_cover, inputs, has_imagery))
            attempt(partial(_reference, inputs))
            attempt(partial(_other_sensors, inputs))
            if out is not None and has_imagery:
                write_quicklook(
                    run.folder / QUICKLOOK, f"{site.name}, {site.year}", inputs.series, _readable(inputs)
                )
                found["quicklook"] = run.out / QUICKLOOK
    return {**found, "problems": list(dict.fromkeys(found["problems"])), "warnings": run.warnings}


def _observations(inputs: Inputs) -> dict[str, Any]:
    grid = inputs.grid
    tiles = [tile for tile in grid.tiles(PROBE) if inputs.area.intersects(grid.box(tile))]
    probes = [tiles[i] for i in np.random.default_rng(0).permutation(len(tiles))[:PROBES]]
    counts = np.concatenate(
        list(inputs.runtime.map(partial(_by_season, inputs.series, inputs.area), probes, "Counting")), 1
    )
    return {
        "guesses": _guesses(inputs.series),
        "bands": list(inputs.series.roles),
        "clear_observations": dict(zip(SEASONS, counts.mean(1).tolist(), strict=True)),
        "never_seen": float((counts.sum(0) == 0).mean()),
    }


def _guesses(series: Series) -> dict[str, list[str]]:
    """Each assumption, with the scenes that it was made of."""
    guesses = defaultdict(list)
    for scene in (scene for scenes in series.acquisitions for scene in scenes):
        for guess in scene.guesses:
            guesses[guess].append(scene.name)
    return dict(guesses)


def _by_season(series: Series, area: shapely.Geometry, window: Window) -> Array:
    counts = np.zeros((len(SEASONS), *window.shape), int)
    for number, values in series.read(window):
        counts[series.acquisitions[number][0].date.month % 12 // 3] += ~np.isnan(values[0])
    return counts[:, series.grid.inside(area, window)]


def _cover(inputs: Inputs, has_imagery: bool) -> dict[str, Any]:
    site, series = replace(inputs.site, reference=None, samples=None), inputs.series if has_imagery else None
    cover = read_labels(site, inputs.grid, inputs.area, inputs.runtime, series).cover
    if cover is None:
        return {}
    tiles = inputs.grid.tiles(inputs.runtime.tile_size)
    counts = np.sum([np.bincount(pure_class(cover, tile).ravel(), minlength=256) for tile in tiles], axis=0)
    labelled = sum(int(cover.read(tile).any(0).sum()) for tile in tiles) / (
        inputs.grid.height * inputs.grid.width
    )
    return {"pure_pixels": dict(zip(CLASSES, counts.tolist(), strict=False)), "land_cover_overlap": labelled}


def _reference(inputs: Inputs) -> dict[str, Any]:
    labels = read_labels(inputs.site, inputs.grid, inputs.area, inputs.runtime)
    found: dict[str, Any] = {}
    if inputs.site.reference:
        large = int((shapely.area(labels.settlements) >= labels.min_area_ha * HECTARE).sum())
        found["settlements"] = {
            "all": len(labels.settlements),
            f"of {labels.min_area_ha:g} ha or more": large,
        }
        found["reference_overlap"] = labels.ground.area / inputs.area.area
    if inputs.site.samples:
        found["points"] = {
            "settlement": int(labels.point_labels.sum()),
            "other": int((~labels.point_labels).sum()),
        }
    return found


def _readable(inputs: Inputs) -> Labels | None:
    """The site's labels, without those that are refused: the picture is most wanted when some are."""
    site = inputs.site
    for choice in (site, replace(site, land_cover=None), replace(site, reference=None, samples=None)):
        with suppress(InputError):
            return read_labels(choice, inputs.grid, inputs.area, inputs.runtime)
    return None


def _other_sensors(inputs: Inputs) -> dict[str, Any]:
    if inputs.site.radar:
        inputs.radar(inputs.selection.period)
    if inputs.site.night_lights:
        inputs.night_lights(inputs.selection.period)
    return {}
