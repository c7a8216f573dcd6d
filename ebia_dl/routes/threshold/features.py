"""The features of pixels and of their objects (Xu 2021, §3.1 and §3.2)."""

import datetime as dt
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest
from ebia_dl.config import ThresholdConfig
from ebia_dl.errors import InputError
from ebia_dl.geo.grid import Window, trim_halo
from ebia_dl.imagery.features.ancillary import RADAR, mean_backscatter
from ebia_dl.imagery.features.composite import Composite
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.imagery.features.temporal_statistics import extremes, ndvi_slope
from ebia_dl.imagery.site_imagery import period_of
from ebia_dl.routes.threshold.segments import medians, segment
from ebia_dl.tiling.raster import Raster
from ebia_dl.tiling.runtime import Runtime

log = logging.getLogger(__name__)

NDVI, NDBI, SLOPE = "ndvi_max", "ndbi_min", "ndvi_slope"
UNITS = {NDVI: 0.1, NDBI: 0.1, RADAR: 2.0}  # differences that count alike in segmenting
FEWEST_DATES = 6  # in three years, for each field to be seen green once
# Growing has no bounded reach, so it runs on fixed blocks, whatever the tile size.
BLOCK, HALO = 512, 32


@dataclass(frozen=True)
class Features:
    names: Sequence[str]
    raster: Raster

    def read(self, window: Window) -> tuple[dict[str, Array], Array, Array]:
        """Each feature as (object, pixel) values; MNDWI; and object numbers, distinct within a block."""
        *values, mndwi, objects = self.raster.read(window)
        pairs = np.reshape(values, (-1, 2, *window.shape))
        return dict(zip(self.names, pairs, strict=True)), mndwi, np.nan_to_num(objects).astype(int)


def make_features(config: ThresholdConfig, inputs: SiteFeatures, runtime: Runtime) -> Features:
    """Those that the site allows. What is left out is said."""
    site, grid = inputs.imagery.site, inputs.grid
    period = period_of(inputs.imagery.site, inputs.imagery.limits, margin_months=12)
    series = inputs.imagery.series_in(period)
    if missing := [role for role in ("green", "red", "nir", "swir1") if role not in series.roles]:
        raise InputError(f"The threshold route needs {', '.join(missing)}, which {site.name} lacks.")
    if (dates := len(series.acquisitions)) < FEWEST_DATES:
        log.warning(
            "%s has %d of the %d or more dates that the threshold route needs. Unless a field is seen green, "
            "it cannot be told from a roof, so expect bare fields in the map. Add scenes, or use the U-Net.",
            site.name,
            dates,
            FEWEST_DATES,
        )
    optical = runtime.compute("extremes", series.key, grid, partial(extremes, series), keep=True)
    others = {}
    if site.radar:
        others[RADAR] = mean_backscatter(site, grid, period, runtime)
    else:
        log.warning("%s has no radar, so the threshold route leaves out its VV test.", site.name)
    archive = inputs.imagery.series_in((dt.date(period[1].year - config.archive_years + 1, 1, 1), period[1]))
    if (years := len({scenes[0].date.year for scenes in archive.acquisitions})) >= config.min_archive_years:
        others[SLOPE] = runtime.compute(
            "ndvi slope", archive.key, grid, partial(ndvi_slope, archive), keep=True
        )
    else:
        log.warning(
            "%s has scenes of %d of the %d years needed, so the threshold route leaves out its slope test.",
            site.name,
            years,
            config.min_archive_years,
        )
    settings = config.seed_depth, config.merge_distance
    key = digest(
        inputs.make_composite().key,
        optical.key,
        {name: raster.key for name, raster in others.items()},
        settings,
    )
    function = partial(_segment_block, inputs.make_composite(), optical, others, settings)
    return Features(
        [NDVI, NDBI, *others], replace(runtime, tile_size=BLOCK).compute("segments", key, grid, function)
    )


def _segment_block(
    composite: Composite,
    optical: Raster,
    others: dict[str, Raster],
    settings: tuple[float, float],
    tile: Window,
) -> Array:
    window = tile.grow(HALO)
    ndvi, ndbi, mndwi = np.where(composite.observed(window), optical.read(window), np.float32(np.nan))
    pixel = {NDVI: ndvi, NDBI: ndbi, **{name: raster.read(window) for name, raster in others.items()}}
    objects = segment(
        np.stack([values / UNITS[name] for name, values in pixel.items() if name in UNITS]), *settings
    )
    pairs = [raster for values in pixel.values() for raster in (medians(objects, values), values)]
    return trim_halo(np.array([*pairs, mndwi, objects], np.float32), HALO)
