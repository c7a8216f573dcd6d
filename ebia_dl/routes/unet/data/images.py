"""What the network sees of a site: the composite or the time series, standardised."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest
from ebia_dl.config import UNetConfig
from ebia_dl.errors import InputError
from ebia_dl.geo.crs import bounds_in_degrees
from ebia_dl.geo.grid import Window
from ebia_dl.imagery.features.composite import PERCENTILES, Composite
from ebia_dl.imagery.features.indices import INDICES, index
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.imagery.scene import ROLES
from ebia_dl.imagery.time_series import TimeSeries
from ebia_dl.routes.unet.data import robust
from ebia_dl.routes.unet.data.normalisation import (
    EXTRA_BAND,
    Normalisation,
    local_contrast,
    standardised,
    statistics,
)
from ebia_dl.routes.unet.data.standardising import standardise_image
from ebia_dl.tiling.neighbourhoods import local_statistics
from ebia_dl.tiling.raster import LazyRaster, Raster
from ebia_dl.tiling.resample import downsample


@dataclass(frozen=True)
class NetworkInput:
    raster: Raster  # (band, y, x), or (time, band, y, x); NaN where not seen
    seasons: Array | None  # of each date, in years since midwinter


def network_input(
    config: UNetConfig, bands: Sequence[str], stored: Normalisation, inputs: SiteFeatures
) -> NetworkInput:
    """With nothing `stored`, the site is standardised by its own statistics."""
    extra = [band for band in bands if band.startswith(EXTRA_BAND)]
    if bool(extra) != bool(inputs.extra_bands):
        raise InputError(
            f"extra_bands: the model takes {len(extra) or 'none'}. Give 'ebia predict' just the rasters "
            "that it was trained with, as in extra_bands=[dem.tif]."
        )
    image = _site_input(config, bands[: len(bands) - len(extra)], stored, inputs)
    if not extra:
        return image
    from ebia_dl.routes.unet.data.extra_bands import read_extra_bands  # it loads torchgeo

    grid = image.raster.grid
    parts = [image.raster, *read_extra_bands(inputs.extra_bands, extra, stored, grid, inputs.imagery.runtime)]
    joined = LazyRaster(grid, digest([part.key for part in parts]), partial(_read_joined, parts))
    return NetworkInput(joined, image.seasons)


def _read_joined(parts: Sequence[Raster], window: Window) -> Array:
    image, *extra = (part.read(window) for part in parts)
    unseen = np.isnan(image[..., :1, :, :])
    return np.concatenate([image, *(np.where(unseen, np.float32(np.nan), each) for each in extra)], -3)


def _site_input(
    config: UNetConfig, bands: Sequence[str], stored: Normalisation, inputs: SiteFeatures
) -> NetworkInput:
    if config.normalise == "robust":
        return robust_image(inputs, bands)
    if config.temporal:
        source = inputs.stack([f"{band}_p50" for band in bands])
    else:
        source = inputs.stack(bands, surroundings=True)
    if config.normalise == "local":
        return NetworkInput(local_contrast(source, inputs.imagery.runtime), None)
    seasons = None
    if config.temporal:
        read = partial(_read_dates, inputs.imagery.series, inputs.make_composite(), bands)
        source = LazyRaster(inputs.grid, digest(source.key, "dates"), read)
        days = np.array([scenes[0].date.timetuple().tm_yday for scenes in inputs.imagery.series.acquisitions])
        is_southern = bounds_in_degrees(inputs.grid)[3] < 0
        seasons = (days / 365.25 + (0.5 if is_southern else 0)).astype(np.float32)
    return NetworkInput(standardised(source, bands, stored or statistics(config, bands, inputs)), seasons)


def robust_image(inputs: SiteFeatures, channels: Sequence[str]) -> NetworkInput:
    """The pretrained network's input."""
    source, quantiles = percentiles_and_quantiles(inputs)
    key = digest(source.key, quantiles.key, len(channels))
    return NetworkInput(
        LazyRaster(source.grid, key, partial(_read_robust, source, quantiles, channels)), None
    )


def percentiles_and_quantiles(inputs: SiteFeatures) -> tuple[Raster, Raster]:
    """What `standardise_image` takes. Pixels much finer than those it knows are averaged in blocks."""
    roles = ROLES if set(ROLES) <= set(inputs.imagery.series.roles) else ROLES[: robust.SWIR.start]
    features = inputs.stack(
        [f"{role}_p{level}" for level in PERCENTILES for role in roles], surroundings=True
    )
    factor = robust.downsampling_factor(inputs.grid.resolution)
    medians = downsample(inputs.stack([f"{role}_p50" for role in roles], surroundings=True), factor)
    quantiles = local_statistics(medians, robust.land_quantiles, "quantiles", inputs.imagery.runtime)
    return downsample(features, factor), quantiles


def read_percentiles(source: Raster, window: Window) -> Array:
    """(percentile, band, y, x)."""
    return source.read(window).reshape(len(PERCENTILES), -1, *window.shape)


def _read_robust(source: Raster, quantiles: Raster, channels: Sequence[str], window: Window) -> Array:
    wider = window.grow(robust.HALO)
    return standardise_image(
        read_percentiles(source, wider), quantiles.read(wider), source.grid.resolution, channels
    )


def _read_dates(series: TimeSeries, composite: Composite, bands: Sequence[str], window: Window) -> Array:
    stack = np.full((len(series.acquisitions), len(bands), *window.shape), np.nan, np.float32)
    outside = ~composite.observed(window)
    for number, values in series.read(window):
        by_role = dict(zip(series.roles, np.where(outside, np.float32(np.nan), values), strict=True))
        stack[number] = [index(band, by_role) if band in INDICES else by_role[band] for band in bands]
    return stack
