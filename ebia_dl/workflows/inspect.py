"""The `inspect` command."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import shapely

from ebia_dl.common.arrays import Array
from ebia_dl.config.site_file import SiteLike, load_site
from ebia_dl.errors import InputError
from ebia_dl.geo.grid import HECTARE, Window
from ebia_dl.imagery.features.ancillary import mean_backscatter, mean_night_lights
from ebia_dl.imagery.site_imagery import SiteImagery, fetch_imagery
from ebia_dl.imagery.time_series import TimeSeries
from ebia_dl.imagery.unused_files import by_reason
from ebia_dl.labels.land_cover import pure_class
from ebia_dl.labels.legends import CLASSES
from ebia_dl.labels.reference import Labels, read_labels
from ebia_dl.outputs.report import tables
from ebia_dl.outputs.report.quicklook import write_quicklook
from ebia_dl.outputs.run import Options, start_run

QUICKLOOK = "quicklook.png"
SEASONS = ("Dec–Feb", "Mar–May", "Jun–Aug", "Sep–Nov")
PROBES, PROBE = 16, 256  # clear observations are counted in this many windows of this size


def inspect(site: SiteLike, out: str | Path | None = None, **options: Unpack[Options]) -> dict[str, Any]:
    """Find out what a site holds before any long run: its scenes, clear observations and labels.

    Args:
        site: a site file, its folder, the name of a config in `configs/site/`, or a `Site`.
        out: the folder for `quicklook.png`, which shows the imagery with the labels; by default nothing is
            written.
        **options: the keys of every command, such as `seed`, `device` and `cache`.

    Returns:
        What was found, such as `scenes`, `grid` and `clear_observations`. What was assumed of the scenes is
        under `guesses`, the rasters that are in no scene under `unused_files`, by reason, and what
        would stop another command is under `problems`.

    Raises:
        InputError: if the site file itself cannot be read.

    Examples:
        >>> found = ebia_dl.inspect("valley.yaml", "runs/look")
        >>> found["problems"]
    """
    site = load_site(site)
    found: dict[str, Any] = {"site": site.name, "year": site.year, "problems": []}
    with (
        start_run("inspect", out, {"site": site}, options, writes=[QUICKLOOK]) as run,
        _noting(found["problems"]),
    ):
        imagery = fetch_imagery(site, run.runtime)
        found |= _inspect_scenes(imagery)
        found["grid"] = vars(imagery.grid)
        with _noting(found["problems"]):
            found |= _inspect_observations(imagery)
        has_imagery = "bands" in found
        with _noting(found["problems"]):
            found |= _inspect_land_cover(imagery, has_imagery)
        with _noting(found["problems"]):
            found |= _inspect_reference(imagery, has_imagery)
        with _noting(found["problems"]):
            found |= _check_radar_and_lights(imagery)
        if out is not None and has_imagery:
            title = f"{site.name}, {site.year}"
            write_quicklook(run.folder / QUICKLOOK, title, imagery.series, _readable_labels(imagery))
            found["quicklook"] = run.out / QUICKLOOK
    return {**found, "problems": list(dict.fromkeys(found["problems"])), "warnings": run.warnings}


@contextmanager
def _noting(problems: list[str]) -> Iterator[None]:
    """A mistake ends the block, and joins the `problems`."""
    try:
        yield
    except InputError as error:
        problems.append(str(error))


def _inspect_scenes(imagery: SiteImagery) -> dict[str, Any]:
    selection = imagery.selection
    return {"scenes": tables.scenes(selection), "unused_files": by_reason(selection.unused_files)}


def _inspect_observations(imagery: SiteImagery) -> dict[str, Any]:
    grid = imagery.grid
    tiles = [tile for tile in grid.tiles(PROBE) if imagery.area.intersects(grid.box(tile))]
    probes = [tiles[i] for i in np.random.default_rng(0).permutation(len(tiles))[:PROBES]]
    counts = np.concatenate(
        list(imagery.runtime.map(partial(_by_season, imagery.series, imagery.area), probes, "Counting")), 1
    )
    return {
        "guesses": _assumptions(imagery.series),
        "bands": list(imagery.series.roles),
        "clear_observations": dict(zip(SEASONS, counts.mean(1).tolist(), strict=True)),
        "never_seen": float((counts.sum(0) == 0).mean()),
    }


def _assumptions(series: TimeSeries) -> dict[str, list[str]]:
    """Each assumption, with the scenes that it was made of."""
    assumptions = defaultdict(list)
    for scene in (scene for scenes in series.acquisitions for scene in scenes):
        for assumption in scene.assumptions:
            assumptions[assumption].append(scene.name)
    return dict(assumptions)


def _by_season(series: TimeSeries, area: shapely.Geometry, window: Window) -> Array:
    counts = np.zeros((len(SEASONS), *window.shape), int)
    for number, values in series.read(window):
        counts[series.acquisitions[number][0].date.month % 12 // 3] += ~np.isnan(values[0])
    return counts[:, series.grid.pixels_inside(area, window)]


def _inspect_land_cover(imagery: SiteImagery, has_imagery: bool) -> dict[str, Any]:
    site = replace(imagery.site, reference=None, samples=None)
    series = imagery.series if has_imagery else None
    cover = read_labels(site, imagery.grid, imagery.area, imagery.runtime, series).cover
    if cover is None:
        return {}
    tiles = imagery.grid.tiles(imagery.runtime.tile_size)
    counts = np.sum([np.bincount(pure_class(cover, tile).ravel(), minlength=256) for tile in tiles], axis=0)
    labelled = sum(int(cover.read(tile).any(0).sum()) for tile in tiles) / (
        imagery.grid.height * imagery.grid.width
    )
    return {"pure_pixels": dict(zip(CLASSES, counts.tolist(), strict=False)), "land_cover_overlap": labelled}


def _inspect_reference(imagery: SiteImagery, has_imagery: bool) -> dict[str, Any]:
    series = imagery.series if has_imagery else None
    labels = read_labels(imagery.site, imagery.grid, imagery.area, imagery.runtime, series)
    found: dict[str, Any] = {}
    if imagery.site.reference:
        large = int((shapely.area(labels.settlements) >= labels.min_area_ha * HECTARE).sum())
        found["settlements"] = {
            "all": len(labels.settlements),
            f"of {labels.min_area_ha:g} ha or more": large,
        }
        found["reference_overlap"] = labels.labelled_area.area / imagery.area.area
    if imagery.site.samples:
        found["points"] = {
            "settlement": int(labels.point_labels.sum()),
            "other": int((~labels.point_labels).sum()),
        }
    return found


def _readable_labels(imagery: SiteImagery) -> Labels | None:
    """The site's labels, as far as they can be read: the picture is most wanted when they are in doubt."""
    site = imagery.site
    site = replace(
        site,
        reference=site.reference and replace(site.reference, checked=True),
        land_cover=site.land_cover and replace(site.land_cover, checked=True),
    )
    for choice in (site, replace(site, land_cover=None), replace(site, reference=None, samples=None)):
        with suppress(InputError):
            return read_labels(choice, imagery.grid, imagery.area, imagery.runtime)
    return None


def _check_radar_and_lights(imagery: SiteImagery) -> dict[str, Any]:
    if imagery.site.radar:
        mean_backscatter(imagery.site, imagery.grid, imagery.selection.period, imagery.runtime)
    if imagery.site.night_lights:
        mean_night_lights(imagery.site, imagery.grid, imagery.selection.period, imagery.runtime)
    return {}
