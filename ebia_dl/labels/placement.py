"""How reference outlines sit on the imagery: on ground that was seen, and where the settlements are."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import shapely
from scipy import fft, ndimage

from ebia_dl.common.arrays import Array
from ebia_dl.errors import InputError, unless_checked
from ebia_dl.geo.grid import Grid, Window
from ebia_dl.imagery.time_series import TimeSeries
from ebia_dl.labels.legends import Cover
from ebia_dl.tiling.raster import Raster

OUTLINES, DATES = 20, 3  # how many are looked at
FURTHEST_M, NEAREST_M = 1000, 120  # the shifts that are tried, and the least that matters
WIDEST_M, RIM_M = 2000, 120  # of an outline that is looked at, and of the ground that it is set against
SURE = 5  # standard deviations by which a shift must stand out
USUAL_GAIN = 1  # and by which it must better the fit of half of the outlines
RIVAL = 0.65  # of its fit: no shift at all, and no very different one, may reach this


def require_seen(outlines: Array, series: TimeSeries, site_name: str) -> None:
    grid = series.grid
    for outline in outlines:
        for tile in grid.around(outline.bounds).overlap(grid.window).split(256, 256):
            if any(not np.isnan(values[0]).all() for _, values in series.read(tile)):
                return
    raise InputError(
        f"The imagery of {site_name} shows none of the labelled ground: each settlement lies under cloud, or "
        "where there is no data. Add scenes, or check 'reference' and 'reference_area'."
    )


def require_in_place(outlines: Array, series: TimeSeries, cover: Raster | None) -> None:
    """Refuse outlines that all fit the built land far better when they are moved by one step."""
    west, south, east, north = shapely.bounds(outlines).T
    small = outlines[np.maximum(east - west, north - south) < WIDEST_M]
    chosen = small[np.argsort(-shapely.area(small))[:OUTLINES]]
    step = max(len(series.acquisitions) // DATES, 1)
    few_dates = replace(series, acquisitions=series.acquisitions[::step], roles=series.roles[:1])
    signs = {"the imagery": partial(_grain, few_dates)}
    if cover is not None:
        signs = {"the land cover": partial(_built_share, cover), **signs}
    for name, read in signs.items():
        if shift := _telling_shift(chosen, read, series.grid):
            south_m, east_m = shift
            raise InputError(
                f"The reference's outlines are out of place: they lie {abs(east_m):.0f} m "
                f"{'west' if east_m > 0 else 'east'} and {abs(south_m):.0f} m "
                f"{'north' if south_m > 0 else 'south'} of the built land in {name}. Check their 'crs'; "
                f"street maps of China are shifted so. {unless_checked('reference')}"
            )


def _telling_shift(
    outlines: Array, read: Callable[[Window], Array], grid: Grid
) -> tuple[float, float] | None:
    """The metres south and east by which the outlines must move, if there is no doubt of it."""
    reach = round(FURTHEST_M / grid.resolution)
    fits = [fit for outline in outlines if (fit := _fit_by_shift(outline, read, grid, reach)) is not None]
    if len(fits) < 3:
        return None
    together = np.sum(fits, 0) / np.sqrt(len(fits))
    best = np.unravel_index(together.argmax(), together.shape)
    south, east = (np.array(best) - reach) * grid.resolution
    rows, cols = np.indices(together.shape)
    is_far = np.hypot(rows - best[0], cols - best[1]) * grid.resolution > FURTHEST_M / 2
    rival = max(together[reach, reach], together[is_far].max())
    # Among a few outlines, one that lies beside a town could carry all the others.
    suits_most = np.median([fit[best] - fit[reach, reach] for fit in fits]) > USUAL_GAIN
    is_sure = together[best] > SURE and rival < RIVAL * together[best] and suits_most
    return (south, east) if is_sure and np.hypot(south, east) >= NEAREST_M else None


def _fit_by_shift(
    outline: shapely.Geometry, read: Callable[[Window], Array], grid: Grid, reach: int
) -> Array | None:
    """For each shift, how much more built the outline is than its rim, in standard deviations."""
    surrounded = outline.buffer(RIM_M, quad_segs=2)
    window = grid.around(surrounded.bounds)
    inside = grid.pixels_inside(outline, window)
    rim = grid.pixels_inside(surrounded, window) & ~inside
    sign = read(window.grow(reach))
    if not inside.any() or not rim.any() or np.isnan(sign).mean() > 0.7:
        return None
    template = inside / inside.sum() - rim / rim.sum()
    # Their correlation. Loading scipy.signal for it would take longer than the whole check.
    spectrum = fft.rfft2(np.nan_to_num(sign - np.nanmean(sign))) * fft.rfft2(template, sign.shape).conj()
    fit = fft.irfft2(spectrum, sign.shape)[: 2 * reach + 1, : 2 * reach + 1]
    return fit / fit.std() if fit.std() > 1e-6 else None


def _built_share(cover: Raster, window: Window) -> Array:
    return np.asarray(cover.read(window)[Cover.BUILT], float)


def _grain(series: TimeSeries, window: Window) -> Array:
    """How much each pixel differs from its neighbours. Roofs and gardens are grainy, and fields are even."""
    total, dates = np.zeros((2, *window.shape))
    for _, (values,) in series.read(window):
        is_whole = ndimage.minimum_filter(~np.isnan(values), 3)
        values = np.nan_to_num(values)
        total += is_whole * np.sqrt(abs(values - ndimage.median_filter(values, 3)))
        dates += is_whole
    return np.where(dates > 0, total / dates.clip(1), np.nan)
