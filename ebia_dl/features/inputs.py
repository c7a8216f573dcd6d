"""All that a site's imagery offers a route. Each part is made when it is first asked for."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import shapely

from ebia_dl.config import CompositeConfig, Site, Source
from ebia_dl.features.composite import Composite, make_composite, make_unrounded_composite
from ebia_dl.features.extremes import mean_of
from ebia_dl.geo.draw import NOT_DRAWN, draw_pixels
from ebia_dl.geo.grid import Grid, Window
from ebia_dl.geo.layer import Raster, View
from ebia_dl.geo.placing import bounds_in_degrees, grid_for_imagery, read_area
from ebia_dl.geo.runtime import Runtime
from ebia_dl.imagery.calibration import calibrated, check_radar_units
from ebia_dl.imagery.masks import CLOUD_RULES
from ebia_dl.imagery.reading import Series
from ebia_dl.imagery.scene import ROLES
from ebia_dl.imagery.selection import Period, Selection, period_around, select
from ebia_dl.support.arrays import Array
from ebia_dl.support.errors import InputError
from ebia_dl.support.files import digest

log = logging.getLogger(__name__)

RADAR = "vv"


@dataclass(frozen=True)
class Inputs:
    site: Site
    runtime: Runtime
    given_grid: Grid | None = None  # by default it is the imagery's
    with_indices: bool = True  # false leaves them out of the composite, for a model that reads none
    _periods: dict[Period, Series] = field(default_factory=dict, init=False, repr=False, compare=False)

    @cached_property
    def selection(self) -> Selection:
        period = period_around(self.site.year, self.site.composite.margin_months)
        return select(self.site, self.site.imagery, period, self.runtime)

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
    def series(self) -> Series:
        """The acquisitions of the composite."""
        series = self._series(self.selection)
        _warn_of_mixtures(self.selection)
        return series

    def series_in(self, period: Period) -> Series:
        if period not in self._periods:
            selection = select(self.site, self.site.imagery, period, self.runtime)
            self._periods[period] = self._series(selection.require(self.site.name))
        return self._periods[period]

    def _series(self, selection: Selection) -> Series:
        selection = calibrated(selection, self.grid)
        if not selection.roles:
            raise InputError(f"The scenes of {self.site.name} have no band in common. Check 'imagery.bands'.")
        return Series(
            selection.acquisitions, selection.roles, selection.headers, self.grid, self.site.composite
        )

    @property
    def mask_area(self) -> shapely.Geometry | None:
        """The ground beyond which the composite has no data, if that is not the whole grid."""
        return None if self.site.area is None else self.area

    @cached_property
    def composite(self) -> Composite:
        composite = make_composite(self.series, self.mask_area, self.runtime, with_indices=self.with_indices)
        return self._require_observations(composite)

    def unrounded_composite(self) -> Composite:
        return self._require_observations(make_unrounded_composite(self.series, self.mask_area, self.runtime))

    def _require_observations(self, composite: Composite) -> Composite:
        if not any(composite.observations(tile).any() for tile in self.grid.tiles(self.runtime.tile_size)):
            raise InputError(
                f"No pixel of {self.site.name} was ever seen clear: all are cloud, snow or fill. "
                "Add scenes, or check 'area'."
            )
        return composite

    @cached_property
    def statistics(self) -> dict[str, tuple[float, float]]:
        """The mean and standard deviation of each feature of the composite."""
        return describe(self.composite, self.composite.names, self.runtime)

    def features(self, names: Sequence[str]) -> Raster:
        """The named features, in order: those of the composite, and `vv`."""
        offered = [*self.composite.names, RADAR] if self.site.radar else self.composite.names
        if missing := dict.fromkeys(name.split("_")[0] for name in names if name not in offered):
            raise InputError(
                f"The model needs {', '.join(missing)}, which {self.site.name} lacks. Add "
                f"{'radar to the site' if RADAR in missing else 'those bands'}, or train without."
            )
        if list(names) == self.composite.names:
            return self.composite
        radar = self.radar(self.selection.period) if RADAR in names else None
        read = partial(_chosen, self.composite, radar, names)
        return View(self.grid, digest(self.composite.key, radar and radar.key, names), read)

    def radar(self, period: Period) -> Raster:
        """Mean VV in dB."""
        if any(source.units is None and not source.stac for source in self.site.radar):
            raise InputError("radar.units: this key is needed. Give 'db' or 'power'.")
        return self._mean("radar", self.site.radar, RADAR, period)

    def night_lights(self, period: Period) -> Raster:
        """Mean radiance; NaN where it is dark."""
        return self._mean("night lights", self.site.night_lights, "radiance", period)

    def _mean(self, name: str, sources: Sequence[Source], role: str, period: Period) -> Raster:
        site = replace(self.site, area=self.site.area or bounds_in_degrees(self.grid))
        selections = [(source, select(site, [source], period, self.runtime, [role])) for source in sources]
        max((found for _, found in selections), key=lambda found: len(found.used)).require(f"the {name}")
        parts = []
        for source, found in selections:
            units = (source.units or "power") if role == RADAR else None
            if units:
                check_radar_units(found.used, units, found, self.grid)
            parts.append(
                (
                    Series(found.acquisitions, [role], found.headers, self.grid, CompositeConfig()),
                    units == "power",
                )
            )
        key = digest([(series.key, is_power) for series, is_power in parts])
        return self.runtime.compute(name, key, self.grid, partial(mean_of, parts), keep=True)


def sample_pixels(raster: Raster, runtime: Runtime) -> Array:
    """(pixel, band): up to 20,000 of the pixels that have every band, the same whatever the run's seed."""
    return draw_pixels(partial(_seen, raster), 20_000, raster.grid, replace(runtime, seed=0)).values


def describe(raster: Raster, names: Sequence[str], runtime: Runtime) -> dict[str, tuple[float, float]]:
    """The mean and standard deviation of each band, from a fixed sample of its pixels."""
    values = sample_pixels(raster, runtime)
    if not len(values):
        raise InputError(f"No pixel has all of {names[0]} to {names[-1]}. Check that the inputs overlap.")
    means, spreads = values.mean(0, np.float64), np.maximum(values.std(0, np.float64), 1e-4)
    return {name: (float(m), float(s)) for name, m, s in zip(names, means, spreads, strict=True)}


def _seen(raster: Raster, window: Window) -> tuple[Array, Array]:
    values = raster.read(window)
    return np.where(np.isnan(values).any(0), NOT_DRAWN, 0), values


def _chosen(composite: Composite, radar: Raster | None, names: Sequence[str], window: Window) -> Array:
    if radar is None:
        return composite.read(window, names)
    optical = [composite.names[0] if name == RADAR else name for name in names]
    values = composite.read(window, optical)
    values[names.index(RADAR)] = radar.read(window)
    values[:, np.isnan(values).any(0)] = np.nan
    return values


def _warn_of_mixtures(selection: Selection) -> None:
    if unmasked := [scene.name for scene in selection.used if not CLOUD_RULES & scene.quality.keys()]:
        others = f" and {len(unmasked) - 1} more scenes have" if len(unmasked) > 1 else " has"
        log.warning("%s%s no quality band, so clouds are not masked.", unmasked[0], others)
    if len({scenes[0].level1 for scenes in selection.acquisitions}) > 1:
        log.warning("Level-1 and surface reflectance are mixed in one composite. Use one kind if you can.")
    some = [
        role for role in ROLES if role not in selection.roles and any(role in s.bands for s in selection.used)
    ]
    if some:
        log.warning("Only some scenes have %s, so the composite leaves it out.", " and ".join(some))
