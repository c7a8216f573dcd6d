"""Which scenes serve a period and an area, and why the others do not."""

import datetime as dt
import logging
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from dateutil.relativedelta import relativedelta

from ebia_dl.config import Site, Source
from ebia_dl.errors import InputError
from ebia_dl.execution.runtime import Runtime
from ebia_dl.geo.crs import WGS84
from ebia_dl.imagery.discovery import as_stated, find_scenes
from ebia_dl.imagery.scene import CLOUDY, OUT_OF_AREA, OUT_OF_PERIOD, ROLES, Scene, judged
from ebia_dl.imagery.scene import Period as Period
from ebia_dl.io.header import RasterHeader, read_header
from ebia_dl.io.site_grid import read_area

log = logging.getLogger(__name__)


def period_around(year: int, margin_months: int) -> Period:
    margin = relativedelta(months=margin_months)
    return dt.date(year, 1, 1) - margin, dt.date(year + 1, 1, 1) + margin - dt.timedelta(days=1)


@dataclass(frozen=True)
class Selection:
    period: Period
    used: Sequence[Scene]
    skipped: Sequence[Scene]  # each says why in `unusable`
    headers: Mapping[str, RasterHeader]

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


def select(
    site: Site, sources: Sequence[Source], period: Period, runtime: Runtime, roles: Sequence[str] = ROLES
) -> Selection:
    """Find the scenes of `sources`, fetch those of catalogues, and check that the needed ones open."""
    bounds = None if site.area is None else read_area(site.area, WGS84).bounds
    scenes = []
    for source in sources:
        if source.stac:
            # Imported here, so that work on local files does not wait for the network clients.
            from ebia_dl.imagery.catalogue_scenes import place_order

            scenes += place_order(site, source, period, roles, runtime).fetch()
        else:
            found = find_scenes(source, roles, site.year, runtime.cache)
            scenes += [judged(as_stated(scene, source), period, site.composite.max_cloud) for scene in found]

    wanted = [scene for scene in scenes if not scene.unusable]
    if broken := next((scene.broken for scene in wanted if scene.broken), None):
        raise InputError(broken)
    paths = list({band.path: None for s in wanted for band in (*s.bands.values(), *s.quality.values())})
    headers = dict(zip(paths, runtime.map(read_header, paths, "Opening scenes"), strict=True))
    for band in (band for scene in wanted for band in scene.bands.values()):
        if band.index > len(headers[band.path].descriptions):
            raise InputError(f"{band.path} has fewer bands than its product. Name them in 'bands'.")
    for index, scene in enumerate(scenes):
        if (
            bounds
            and not scene.unusable
            and not any(headers[b.path].meets(bounds, WGS84) for b in scene.bands.values())
        ):
            scenes[index] = replace(scene, unusable=OUT_OF_AREA)
    scenes.sort(key=lambda scene: (scene.date, scene.name))
    skipped = [scene for scene in scenes if scene.unusable]
    used = [scene for scene in scenes if not scene.unusable]
    for scene in skipped if used else ():
        if scene.unusable not in (OUT_OF_PERIOD, OUT_OF_AREA, CLOUDY):
            log.warning("%s was left out: %s.", scene.name, scene.unusable)
    return Selection(period, used, skipped, headers)
