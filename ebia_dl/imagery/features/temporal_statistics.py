"""Statistics that are gathered one acquisition at a time: means, extremes and the long NDVI slope."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import Window
from ebia_dl.imagery.features.indices import normalised_difference
from ebia_dl.imagery.time_series import TimeSeries


def temporal_mean(series: Sequence[tuple[TimeSeries, bool]], window: Window) -> Array:
    """The mean of one-band series; those marked true hold power, and are turned into dB first."""
    total, count = np.zeros((2, *window.shape))
    for each, is_power in series:
        for _, (values,) in each.read(window):
            if is_power:
                values = 10 * np.log10(np.where(values > 0, values, np.nan))
            total += np.nan_to_num(values)
            count += ~np.isnan(values)
    return _divide(total, count)


def extremes(series: TimeSeries, window: Window) -> Array:
    """Maximum NDVI, minimum NDBI and mean MNDWI (Xu 2021, §3.1)."""
    ndvi, ndbi = np.full((2, *window.shape), np.nan, np.float32)
    mndwi, count = np.zeros((2, *window.shape))
    for _, values in series.read(window):
        band = dict(zip(series.roles, values, strict=True))
        ndvi = np.fmax(ndvi, normalised_difference(band["nir"], band["red"]))
        ndbi = np.fmin(ndbi, normalised_difference(band["swir1"], band["nir"]))
        mndwi += np.nan_to_num(normalised_difference(band["green"], band["swir1"]))
        count += ~np.isnan(values[0])
    return np.stack([ndvi, ndbi, _divide(mndwi, count)])


def ndvi_slope(series: TimeSeries, window: Window) -> Array:
    """The least-squares slope, per year, of the yearly maximum NDVI; NaN with under three years."""
    nir, red = series.roles.index("nir"), series.roles.index("red")
    years = [scenes[0].date.year for scenes in series.acquisitions]
    n, sum_x, sum_y, sum_xx, sum_xy = np.zeros((5, *window.shape))
    for year, acquisitions in groupby(series.read(window), key=lambda found: years[found[0]]):
        greenest = np.full(window.shape, np.nan)
        for _, values in acquisitions:
            greenest = np.fmax(greenest, normalised_difference(values[nir], values[red]))
        observed = ~np.isnan(greenest)
        x, y = np.where(observed, year - years[0], 0), np.nan_to_num(greenest)
        n, sum_x, sum_y, sum_xx, sum_xy = n + observed, sum_x + x, sum_y + y, sum_xx + x * x, sum_xy + x * y
    return _divide(n * sum_xy - sum_x * sum_y, np.where(n >= 3, n * sum_xx - sum_x**2, 0))


def _divide(top: Array, bottom: Array) -> Array:
    return np.asarray(top / np.where(bottom > 0, bottom, np.nan), np.float32)
