"""Which scenes serve a period and an area, and why the others do not."""

import datetime as dt
import logging
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from itertools import pairwise

import shapely
from dateutil.relativedelta import relativedelta

from ebia_dl.config import Site, Source
from ebia_dl.errors import InputError
from ebia_dl.geo.crs import WGS84, reproject
from ebia_dl.geo.grid import Bounds
from ebia_dl.geo.longitudes import unwrap_longitudes
from ebia_dl.geo.polygons import geometry_array
from ebia_dl.imagery.discovery import Discovery, apply_source_settings, find_scenes
from ebia_dl.imagery.mixtures import without_lesser_scenes
from ebia_dl.imagery.scene import (
    CLOUDY,
    OUT_OF_AREA,
    OUT_OF_PERIOD,
    ROLES,
    Period,
    Scene,
    filter_by_date_and_cloud,
)
from ebia_dl.imagery.tiers import NEEDLESS, skip_needless_tier_2, warn_of_tier_2
from ebia_dl.imagery.unused_files import warn_of_unused_files
from ebia_dl.io.rasters.header import RasterHeader, read_header
from ebia_dl.io.site_grid import read_area
from ebia_dl.tiling.console import warn_of_unused
from ebia_dl.tiling.runtime import Runtime

log = logging.getLogger(__name__)


def period_around(year: int, margin_months: int) -> Period:
    margin = relativedelta(months=margin_months)
    return dt.date(year, 1, 1) - margin, dt.date(year + 1, 1, 1) + margin - dt.timedelta(days=1)


def periods_apart(years: Sequence[int]) -> dict[int, Period]:
    """For each of the sorted `years`, the days that are nearer to it than to another, in whole months."""
    starts = [
        dt.date(before + 1, 1, 1) + relativedelta(months=6 * (after - before - 1))
        for before, after in pairwise(years)
    ]
    ends = [start - dt.timedelta(days=1) for start in starts]
    return dict(zip(years, zip([dt.date.min, *starts], [*ends, dt.date.max], strict=True), strict=True))


@dataclass(frozen=True)
class Selection:
    period: Period
    used: Sequence[Scene]
    skipped: Sequence[Scene]  # each says why in `unusable`
    headers: Mapping[str, RasterHeader]
    unused_files: Mapping[str, str] = field(default_factory=dict)  # each raster that is in no scene, and why

    @cached_property
    def acquisitions(self) -> list[list[Scene]]:
        """The scenes of each overpass, by date; within one, the copy to prefer comes first."""
        found = defaultdict(list)
        for scene in sorted(self.used, key=lambda s: (not s.level1, s.processed), reverse=True):
            found[scene.date, scene.overpass].append(scene)
        return [found[key] for key in sorted(found)]

    @cached_property
    def roles(self) -> list[str]:
        """The bands that every scene has."""
        return [role for role in self.used[0].bands if all(role in scene.bands for scene in self.used)]

    @property
    def dates_shown(self) -> str:
        """For a report. The day of a yearly composite is only nominal."""
        count = len(self.acquisitions)
        first, last = (
            f"a composite of {scenes[0].date.year}" if scenes[0].annual else str(scenes[0].date)
            for scenes in (self.acquisitions[0], self.acquisitions[-1])
        )
        return first if count == 1 else f"{count} dates, from {first} to {last}"

    def coarsest(self, scene: Scene) -> RasterHeader:
        return max((self.headers[band.path] for band in scene.bands.values()), key=lambda h: h.pixel_size)

    def require(self, what: str) -> "Selection":
        """This selection, if it has a scene."""
        if self.used:
            return self
        reasons = Counter(scene.unusable for scene in self.skipped).most_common(3)
        found = "; ".join(f"{count} {reason}" for reason, count in reasons) or "none found"
        if dates := sorted(scene.date for scene in self.skipped if scene.unusable == OUT_OF_PERIOD):
            found += f"; those are from {dates[0]} to {dates[-1]}"
        raise InputError(
            f"No scene of {what} is usable from {self.period[0]} to {self.period[1]} ({found}). "
            "Check 'year', 'area' and 'composite.max_cloud'."
        )


def select_scenes(
    site: Site,
    sources: Sequence[Source],
    period: Period,
    runtime: Runtime,
    roles: Sequence[str] = ROLES,
    margin_m: float = 0,
) -> Selection:
    """Find the scenes of `sources`, and check that the needed ones open.

    Those of catalogues are fetched, with `margin_m` around the area.
    """
    bounds = None if site.area is None else read_area(site.area, WGS84).bounds
    discoveries = [_scenes_of(source, site, period, roles, runtime, margin_m) for source in sources]
    found = [each.scenes for each in discoveries]
    read = {band.path for each in found for scene in each for band in scene.layers}
    unused = {
        path: why for each in discoveries for path, why in each.unused_files.items() if path not in read
    }
    warn_of_unused_files(unused)
    headers = _read_headers([scene for each in found for scene in each if not scene.unusable], runtime)
    scenes = []
    for source, own in zip(sources, found, strict=True):
        if bounds:
            own = [_filter_by_area(scene, headers, bounds) for scene in own]
        if not (source.stac or source.tier2):  # a catalogue's were chosen before their download
            own = skip_needless_tier_2(own, partial(_ground_of, headers, bounds))
        scenes += own
    if roles == ROLES:
        scenes = without_lesser_scenes(scenes, partial(_ground_of, headers, bounds))
    scenes.sort(key=lambda scene: (scene.date, scene.name))
    skipped = [scene for scene in scenes if scene.unusable]
    used = [scene for scene in scenes if not scene.unusable]
    if used:  # with none, `Selection.require` gives the reasons
        for scene in skipped:
            if scene.unusable not in (OUT_OF_PERIOD, OUT_OF_AREA, CLOUDY, NEEDLESS):
                log.warning("%s was left out: %s.", scene.name, scene.unusable)
        warn_of_tier_2(used, skipped)
    return Selection(period, used, skipped, headers, unused)


def _scenes_of(
    source: Source, site: Site, period: Period, roles: Sequence[str], runtime: Runtime, margin_m: float
) -> Discovery:
    if source.stac:
        warn_of_unused("A catalogue dates its scenes", date=source.date)
        # Imported here, so that work on local files does not wait for the network clients.
        from ebia_dl.imagery.catalogue_scenes import search_scenes

        return Discovery(search_scenes(site, source, period, roles, runtime, margin_m).fetch(), {})
    warn_of_unused(
        "These scenes are files",
        collection=source.collection,
        sign=source.sign,
        requester_pays=source.requester_pays,
    )
    found = find_scenes(source, roles, site.year, runtime.cache)
    stated = [apply_source_settings(scene, source) for scene in found.scenes]
    return found._replace(
        scenes=[filter_by_date_and_cloud(each, period, site.composite.max_cloud) for each in stated]
    )


def _read_headers(scenes: Sequence[Scene], runtime: Runtime) -> dict[str, RasterHeader]:
    """The header of each of the scenes' files. A scene that lacks a file or a band is refused."""
    for scene in scenes:
        if scene.broken:
            raise InputError(scene.broken)
    paths = list({band.path: None for s in scenes for band in s.layers})
    local = replace(runtime, cluster=None)  # sending a task takes longer than reading a header
    headers = dict(zip(paths, local.map(read_header, paths, "Opening scenes"), strict=True))
    for scene in scenes:
        for band in scene.bands.values():
            if band.index > len(headers[band.path].descriptions):
                raise InputError(f"{band.path} has fewer bands than its product. Name them in 'bands'.")
    return headers


def _ground_of(headers: Mapping[str, RasterHeader], bounds: Bounds | None, scene: Scene) -> shapely.Geometry:
    """The part of `bounds` that a scene's files reach, in degrees."""
    header = headers[next(iter(scene.bands.values())).path]
    return _part_within(header.bounds, header.crs, bounds)


@lru_cache(4096)
def _part_within(own: Bounds, crs: str, bounds: Bounds | None) -> shapely.Geometry:
    extent = reproject(shapely.box(*own), crs, WGS84)
    extent = unwrap_longitudes(geometry_array([extent]))[0]
    return extent & shapely.box(*bounds) if bounds and extent.intersects(shapely.box(*bounds)) else extent


def _filter_by_area(scene: Scene, headers: Mapping[str, RasterHeader], bounds: Bounds) -> Scene:
    if scene.unusable or any(headers[band.path].meets(bounds, WGS84) for band in scene.bands.values()):
        return scene
    return replace(scene, unusable=OUT_OF_AREA)
