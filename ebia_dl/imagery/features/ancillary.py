"""Radar backscatter and night lights, as means over a period on the site's grid."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from ebia_dl.common.hashing import digest
from ebia_dl.config import CompositeConfig, Site, Source
from ebia_dl.errors import InputError
from ebia_dl.geo.crs import bounds_in_degrees
from ebia_dl.geo.grid import Grid
from ebia_dl.imagery.calibration import check_radar_units
from ebia_dl.imagery.features.temporal_statistics import temporal_mean
from ebia_dl.imagery.scene import Period
from ebia_dl.imagery.selection import Selection, select_scenes
from ebia_dl.imagery.time_series import TimeSeries
from ebia_dl.tiling.raster import Raster
from ebia_dl.tiling.runtime import Runtime

RADAR = "vv"


def mean_backscatter(site: Site, grid: Grid, period: Period, runtime: Runtime) -> Raster:
    """Mean VV in dB."""
    if any(source.units is None and not source.stac for source in site.radar):
        raise InputError("radar.units: this key is needed. Give 'db' or 'power'.")
    parts = []
    for source, selection in _select("radar", site, site.radar, RADAR, grid, period, runtime):
        units = source.units or "power"
        check_radar_units(selection.used, units, selection, grid)
        parts.append((_series(selection, RADAR, grid), units == "power"))
    return _mean("radar", parts, grid, runtime)


def mean_night_lights(site: Site, grid: Grid, period: Period, runtime: Runtime) -> Raster:
    """Mean radiance; NaN where it is dark."""
    selections = _select("night lights", site, site.night_lights, "radiance", grid, period, runtime)
    parts = [(_series(selection, "radiance", grid), False) for _, selection in selections]
    return _mean("night lights", parts, grid, runtime)


def _select(
    name: str, site: Site, sources: Sequence[Source], role: str, grid: Grid, period: Period, runtime: Runtime
) -> list[tuple[Source, Selection]]:
    """The scenes of each source. At least one source must have some."""
    site = replace(site, area=site.area or bounds_in_degrees(grid))
    selections = [(source, select_scenes(site, [source], period, runtime, [role])) for source in sources]
    fullest = max((selection for _, selection in selections), key=lambda selection: len(selection.used))
    fullest.require(f"the {name}")
    return selections


def _series(selection: Selection, role: str, grid: Grid) -> TimeSeries:
    return TimeSeries(selection.acquisitions, [role], selection.headers, grid, CompositeConfig())


def _mean(name: str, parts: Sequence[tuple[TimeSeries, bool]], grid: Grid, runtime: Runtime) -> Raster:
    key = digest([(series.key, is_power) for series, is_power in parts])
    return runtime.compute(name, key, grid, partial(temporal_mean, parts), keep=True)
