"""The post-processing and vectoriser that every route shares."""

from dataclasses import dataclass
from functools import partial

import contourpy
import numpy as np
import shapely
from scipy import ndimage

from ebia_dl.common.arrays import Array
from ebia_dl.config import PostprocessConfig
from ebia_dl.geo.grid import HECTARE, Window, trim_halo
from ebia_dl.geo.polygons import canonical_form, clip, fill_holes, geometry_array, holes_of
from ebia_dl.tiling.raster import Raster
from ebia_dl.tiling.runtime import Runtime
from ebia_dl.tiling.vectorise import join_tiles, polygonize
from ebia_dl.tiling.zonal import zonal_means

SCORE_STEPS = 1000  # scores are rounded to whole numbers up to this, so that every tile computes the same
PRECISION = 2.0**-14  # of a pixel


@dataclass(frozen=True)
class Settlements:
    polygons: Array
    confidence: Array  # the mean score inside each

    def is_kept(self, config: PostprocessConfig) -> Array:
        """Which are sure or large enough. A city's mean score is often low, and it is still a city."""
        is_large = shapely.area(self.polygons) >= (config.always_keep_ha or np.inf) * HECTARE
        return np.asarray(is_large | (self.confidence >= (config.min_confidence or 0)))

    def within(self, area: shapely.Geometry, least_m2: float) -> "Settlements":
        """Their pieces in `area`, each with the confidence of its whole, and without slivers."""
        pieces, whole = shapely.get_parts(clip(self.polygons, area), return_index=True)
        is_sliver = shapely.area(pieces) < np.minimum(least_m2, shapely.area(self.polygons)[whole])
        return Settlements(pieces, self.confidence[whole])[~is_sliver & ~shapely.is_empty(pieces)]

    def __getitem__(self, chosen: Array) -> "Settlements":
        return Settlements(self.polygons[chosen], self.confidence[chosen])


def extract_settlements(score: Raster, config: PostprocessConfig, runtime: Runtime) -> Settlements:
    """Polygons where `score` (0 to 1, NaN where never seen) is high. `config` has no open choices."""
    grid = score.grid
    polygons = join_tiles(partial(_outline_tile, score, config), grid, runtime)
    holes = holes_of(polygons)
    fill = shapely.area(holes) < config.max_hole_ha * HECTARE
    # Wide ground that was never seen stays no data, even inside a village.
    fill[fill] = zonal_means(holes[fill], partial(_unobserved, score), 1, grid, runtime)[:, 0] == 0
    polygons = canonical_form(fill_holes(polygons, fill))
    found = Settlements(polygons, confidence(polygons, score, runtime))
    return found[found.is_kept(config)]


def confidence(polygons: Array, score: Raster, runtime: Runtime) -> Array:
    return np.asarray(
        zonal_means(polygons, partial(read_quantised, score), 1, score.grid, runtime)[:, 0] / SCORE_STEPS
    )


def read_quantised(score: Raster, window: Window) -> Array:
    """The score in whole numbers, whose sums do not depend on the tiles; 0 where it was never seen."""
    return np.asarray(np.rint(np.nan_to_num(score.read(window)) * SCORE_STEPS))


def _unobserved(score: Raster, window: Window) -> Array:
    return np.asarray(np.isnan(score.read(window)))


def _outline_tile(score: Raster, config: PostprocessConfig, tile: Window) -> Array:
    assert config.threshold is not None
    level = (
        int(config.threshold * SCORE_STEPS) + 0.5
    )  # between two whole numbers, so no outline meets a centre
    if not config.subpixel:
        return polygonize(_close_and_smooth(score, config, tile) > level, tile)
    # Contours run between pixel centres. A tile shares its first row and column with its neighbours, and
    # the grid is ringed with zeros.
    grid = score.grid
    last_row, last_col = tile.row + tile.height == grid.height, tile.col + tile.width == grid.width
    window = Window(tile.row - 1, tile.col - 1, tile.height + 1 + last_row, tile.width + 1 + last_col)
    tracer = contourpy.contour_generator(z=_close_and_smooth(score, config, window), fill_type="OuterOffset")
    origin = [window.col + 0.5, window.row + 0.5]
    pieces = []
    for points, starts in zip(*tracer.filled(level, np.inf), strict=True):
        corners = np.rint((np.asarray(points) + origin) / PRECISION) * PRECISION
        rings = np.split(corners, np.asarray(starts)[1:-1])
        pieces.append(shapely.Polygon(rings[0], rings[1:]))
    return geometry_array(pieces)


def _close_and_smooth(score: Raster, config: PostprocessConfig, window: Window) -> Array:
    """The quantised score after closing and smoothing."""
    assert config.threshold is not None
    resolution = score.grid.resolution
    gap = round((config.closing_m or 0) / resolution)
    sigma = (config.smoothing_m or 0) / resolution
    halo = gap + int(3 * sigma) + 1
    raw = score.read(window.grow(halo))
    if not (raw > config.threshold - 1 / SCORE_STEPS).any():  # neither step can raise the highest score
        return np.zeros(window.shape)
    values = np.nan_to_num(raw).astype(np.float64)
    if gap:
        values = ndimage.grey_closing(values, gap + 1)
    if sigma:
        values = ndimage.gaussian_filter(values, sigma, radius=int(3 * sigma) + 1)
    return trim_halo(np.where(np.isnan(raw), 0, np.rint(values * SCORE_STEPS)), halo)
