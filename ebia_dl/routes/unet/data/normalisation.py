"""Standardising for a network that is not pretrained: by the training sites, or by the ground nearby."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from scipy import ndimage

from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest
from ebia_dl.config import UNetConfig
from ebia_dl.geo.grid import Window, trim_halo
from ebia_dl.imagery.features.ancillary import RADAR
from ebia_dl.imagery.features.site_features import SiteFeatures, band_statistics
from ebia_dl.routes.protocol import LabelledSite, shared_features
from ebia_dl.routes.unet.data import robust
from ebia_dl.tiling.neighbourhoods import local_statistics
from ebia_dl.tiling.raster import LazyRaster, Raster
from ebia_dl.tiling.runtime import Runtime

LIMIT = 6  # standard deviations
CONTRAST_M = 240
EXTRA_BAND = "band_"  # and its number: the name of a band from the user's own raster
Normalisation = Mapping[str, Sequence[float]]


def statistics(config: UNetConfig, bands: Sequence[str], inputs: SiteFeatures) -> Normalisation:
    """Each band's mean and spread at a site. A single date goes by those of its median."""
    if config.temporal:
        return {band: inputs.measure_statistics()[f"{band}_p50"] for band in bands}
    if RADAR in bands:
        return band_statistics(inputs.stack(bands), bands, inputs.imagery.runtime)
    return inputs.measure_statistics()


def bands_and_normalisation(
    config: UNetConfig, examples: Sequence[LabelledSite]
) -> tuple[Sequence[str], Normalisation]:
    if config.normalise == "robust":
        return robust.channels_of(config), {}
    bands = shared_features(examples, config.radar)
    if config.temporal:
        bands = [name.removesuffix("_p50") for name in bands if name.endswith("_p50")]
    return bands, _pool_statistics(bands, [statistics(config, bands, each.inputs) for each in examples])


def _pool_statistics(bands: Sequence[str], sites: Sequence[Normalisation]) -> Normalisation:
    means, spreads = np.array([[site[band] for band in bands] for site in sites]).T
    spread = np.sqrt((spreads**2).mean(1) + means.var(1))
    return {band: (float(m), float(s)) for band, m, s in zip(bands, means.mean(1), spread, strict=True)}


def standardised(source: Raster, bands: Sequence[str], normalisation: Normalisation) -> Raster:
    mean, spread = np.array([normalisation[band] for band in bands], np.float32).T[..., None, None]
    return LazyRaster(
        source.grid, digest(source.key, mean, spread), partial(_read_standardised, source, mean, spread)
    )


def local_contrast(source: Raster, runtime: Runtime) -> Raster:
    """Each pixel less the ground beside it, which shares its sensor, season and haze; in local spreads."""
    contrast = LazyRaster(source.grid, digest(source.key, CONTRAST_M), partial(_read_contrast, source))
    moments = local_statistics(contrast, _mean_and_spread, "moments", runtime)
    return LazyRaster(source.grid, moments.key, partial(_read_locally_standardised, contrast, moments))


def _read_contrast(source: Raster, window: Window) -> Array:
    sigma = CONTRAST_M / source.grid.resolution
    halo = round(2.5 * sigma)
    values = source.read(window.grow(halo))
    if np.isnan(values).all():
        return trim_halo(values, halo)
    smooth = partial(ndimage.gaussian_filter, sigma=sigma, radius=halo, axes=(1, 2))
    seen = smooth((~np.isnan(values[:1])).astype(np.float32))
    return trim_halo(values - smooth(np.nan_to_num(values)) / np.maximum(seen, 1e-6), halo)


def _mean_and_spread(values: Array) -> Array:
    if not values.size:
        values = np.zeros((len(values), 1))
    return np.array([values.mean(1), np.maximum(values.std(1), 1e-4)])


def _read_locally_standardised(source: Raster, moments: Raster, window: Window) -> Array:
    mean, spread = moments.read(window)
    return _read_standardised(source, mean, spread, window)


def _read_standardised(source: Raster, mean: Array, spread: Array, window: Window) -> Array:
    values = source.read(window)
    values -= mean
    values /= spread
    return np.asarray(values.clip(-LIMIT, LIMIT, out=values))
