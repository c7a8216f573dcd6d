"""Bridging narrow strips of unseen ground, such as Landsat 7's stripes, which would cut a village up."""

from functools import partial

import numpy as np
import shapely
from scipy import ndimage

from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest
from ebia_dl.geo.grid import Window, trim_halo
from ebia_dl.geo.polygons import as_multipolygon
from ebia_dl.tiling.raster import LazyRaster, Raster
from ebia_dl.tiling.runtime import Runtime
from ebia_dl.tiling.vectorise import vectorise

WIDEST_M = 450  # Landsat 7's gaps reach 420 m at a scene's edge
FAR_WEIGHT = 0.05


def bridge_gaps(score: Raster, area: shapely.Geometry | None = None) -> Raster:
    """The score, interpolated across the narrow gaps that lie in `area`."""
    return LazyRaster(score.grid, digest(score.key, WIDEST_M, area and area.wkb), partial(_read, score, area))


def seen_ground(score: Raster, area: shapely.Geometry | None, runtime: Runtime) -> shapely.MultiPolygon:
    """The ground on which a map can show a settlement: what was seen, and the gaps that are bridged."""
    return as_multipolygon(vectorise(partial(_is_known, bridge_gaps(score, area)), score.grid, runtime))


def _is_known(score: Raster, window: Window) -> Array:
    return np.asarray(~np.isnan(score.read(window)))


def _read(score: Raster, area: shapely.Geometry | None, window: Window) -> Array:
    values = score.read(window)
    if not np.isnan(values).any():
        return values
    reach = int(WIDEST_M / 2 / score.grid.resolution) + 1
    around = score.read(window.grow(2 * reach))
    seen = ~np.isnan(around)
    square = 2 * reach + 1
    is_gap = trim_halo(
        ndimage.minimum_filter(ndimage.maximum_filter(seen, square), square) & ~seen, 2 * reach
    )
    if area is not None and is_gap.any():
        is_gap &= score.grid.pixels_inside(area, window)
    if not is_gap.any():
        return values
    layers = np.array([np.nan_to_num(around), seen], np.float64)
    blur = partial(ndimage.gaussian_filter, layers, radius=reach, axes=(1, 2))
    # The pixels at the gap's edges decide, or the tip of a village would be cut off. Far ones only fill in.
    total, weight = trim_halo(blur(1) + FAR_WEIGHT * blur(reach / 3), 2 * reach)
    return np.asarray(np.where(is_gap, total / np.where(is_gap, weight, 1), values), values.dtype)
