"""A site's scenes, its grid and its time series."""

import datetime as dt
import logging
from dataclasses import dataclass, field
from functools import cached_property

import shapely

from ebia_dl.config import Site
from ebia_dl.errors import InputError
from ebia_dl.geo.grid import Grid
from ebia_dl.imagery.calibration import check_scaling
from ebia_dl.imagery.cloud_masks import CLOUD_RULES
from ebia_dl.imagery.scene import ROLES, Period
from ebia_dl.imagery.selection import Selection, period_around, select_scenes
from ebia_dl.imagery.time_series import TimeSeries
from ebia_dl.io.site_grid import grid_for_imagery, read_area
from ebia_dl.tiling.runtime import Runtime

log = logging.getLogger(__name__)

SURROUNDINGS_M = 9000  # around the area: the neighbourhoods of a U-Net's statistics, and its halo
ALL_TIME = dt.date.min, dt.date.max


def fetch_imagery(site: Site, runtime: Runtime, limits: Period = ALL_TIME) -> "SiteImagery":
    """Choose the site's scenes, and download those of a catalogue."""
    selection = select_scenes(site, site.imagery, period_of(site, limits), runtime, margin_m=SURROUNDINGS_M)
    return SiteImagery(site, runtime, selection, limits=limits)


def period_of(site: Site, limits: Period = ALL_TIME, margin_months: int | None = None) -> Period:
    """The site's year with a margin, by default that of the composite."""
    margin = site.composite.margin_months if margin_months is None else margin_months
    start, end = period_around(site.year, margin)
    return max(start, limits[0]), min(end, limits[1])


@dataclass(frozen=True)
class SiteImagery:
    site: Site
    runtime: Runtime
    selection: Selection = field(repr=False, compare=False)
    given_grid: Grid | None = None  # by default it is the imagery's
    limits: Period = ALL_TIME  # beyond them, scenes are of another year of a series
    shift: tuple[int, int] = (0, 0)  # as for `TimeSeries`
    _periods: dict[Period, TimeSeries] = field(default_factory=dict, init=False, repr=False, compare=False)

    @cached_property
    def grid(self) -> Grid:
        selection = self.selection.require(self.site.name)
        if self.given_grid:
            return self.given_grid
        headers = [selection.coarsest(scene) for scene in selection.used]
        return grid_for_imagery(headers, self.site.area, self.site.resolution)

    @cached_property
    def area(self) -> shapely.Geometry:
        return self.grid.box() if self.site.area is None else read_area(self.site.area, self.grid.crs)

    @cached_property
    def series(self) -> TimeSeries:
        """The acquisitions of the composite."""
        series = self._series(self.selection)
        _warn_of_mixtures(self.selection)
        return series

    def series_in(self, period: Period) -> TimeSeries:
        if period not in self._periods:
            selection = select_scenes(self.site, self.site.imagery, period, self.runtime)
            self._periods[period] = self._series(selection.require(self.site.name))
        return self._periods[period]

    def _series(self, selection: Selection) -> TimeSeries:
        selection = check_scaling(selection, self.grid)
        if not selection.roles:
            raise InputError(f"The scenes of {self.site.name} have no band in common. Check 'imagery.bands'.")
        return TimeSeries(
            selection.acquisitions,
            selection.roles,
            selection.headers,
            self.grid,
            self.site.composite,
            self.shift,
        )

    @property
    def is_cut_out(self) -> bool:
        """Whether the files may reach beyond the site."""
        return self.site.area is not None or self.given_grid is not None

    @property
    def mask_area(self) -> shapely.Geometry | None:
        """The ground beyond which the composite has no data, if that is not the whole grid."""
        return None if self.site.area is None else self.area


def _warn_of_mixtures(selection: Selection) -> None:
    if unmasked := [scene.name for scene in selection.used if not CLOUD_RULES & scene.quality.keys()]:
        others = f" and {len(unmasked) - 1} more scenes have" if len(unmasked) > 1 else " has"
        log.warning("%s%s no quality band, so thin clouds are not masked.", unmasked[0], others)
    some = [
        role for role in ROLES if role not in selection.roles and any(role in s.bands for s in selection.used)
    ]
    if some:
        log.warning("Only some scenes have %s, so the composite leaves it out.", " and ".join(some))
