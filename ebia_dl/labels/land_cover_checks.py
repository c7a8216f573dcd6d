"""Signs that land cover is read under another product's legend, whose codes it happens to share."""

import logging
from dataclasses import replace

import numpy as np
import shapely

from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import Window
from ebia_dl.imagery.time_series import TimeSeries
from ebia_dl.labels.land_cover import pure_class
from ebia_dl.labels.legends import CLASSES, Cover
from ebia_dl.tiling.raster import Raster

log = logging.getLogger(__name__)

_REMEDY = "Check that 'land_cover.legend' is this product's."
_WINDOW, _WINDOWS, _DATES = 256, 6, 7  # how much is looked at
_ENOUGH = 30  # pixels


def check_against_outlines(cover: Raster, settlements: Array) -> None:
    """Warn if the reference's settlements are all but never built-up land."""
    grid, totals = cover.grid, np.zeros(len(Cover))
    for outline in settlements[np.argsort(-shapely.area(settlements))[:30]]:
        centre = grid.around(shapely.point_on_surface(outline).bounds)
        window = grid.around(outline.bounds).overlap(centre.grow(_WINDOW // 2))
        totals += cover.read(window)[:, grid.pixels_inside(outline, window)].sum(1)
    if totals[Cover.BUILT] < 0.01 * totals.sum():
        log.warning(
            "By the land cover, the reference's settlements are mostly %s, and hardly ever built. %s",
            CLASSES[totals.argmax()],
            _REMEDY,
        )


def check_against_imagery(cover: Raster, series: TimeSeries) -> None:
    """Warn if the land cover contradicts the open water or the green land in the imagery."""
    if not {"green", "red", "nir"} <= set(series.roles):
        return
    step = max(len(series.acquisitions) // _DATES, 1)
    series = replace(series, acquisitions=series.acquisitions[::step], roles=["green", "red", "nir"])
    tiles = cover.grid.tiles(_WINDOW)
    chosen = [tiles[index] for index in np.random.default_rng(0).permutation(len(tiles))[:_WINDOWS]]
    classes = np.concatenate([pure_class(cover, tile).ravel() for tile in chosen])
    is_wet, is_green = np.concatenate([_wet_and_green(series, tile) for tile in chosen], axis=1)

    def mostly(condition: Array, among: Array) -> bool:
        return bool(among.sum() >= _ENOUGH and condition[among].mean() > 0.7)

    if mostly(is_wet, classes == Cover.BUILT):
        log.warning("The land cover's built-up land is open water in the imagery. %s", _REMEDY)
    elif is_green.mean() > 0.3 and (classes[is_green] == Cover.BUILT).mean() > 0.6:
        log.warning("The land cover calls the imagery's fields and woods built-up. %s", _REMEDY)
    elif mostly(is_green, classes == Cover.WATER):
        log.warning(
            "The land cover's water is green land in the imagery. %s If 0 stands for unmapped pixels too, "
            "export it with a no-data value.",
            _REMEDY,
        )
    elif not (classes == Cover.WATER).any() and mostly(np.isin(classes, [Cover.TREES, Cover.BUILT]), is_wet):
        log.warning("The land cover has trees or buildings where the imagery has open water. %s", _REMEDY)


def _wet_and_green(series: TimeSeries, tile: Window) -> Array:
    """(2, pixel): which are open water, and which are green, on most of their clear dates."""
    votes, seen = np.zeros((2, *tile.shape)), np.zeros(tile.shape)
    for _, (green, red, nir) in series.read(tile):
        votes += [(green > 1.2 * nir) & (nir < 0.08), (nir > 2.5 * red) & (nir > 0.15)]
        seen += ~np.isnan(nir)
    return np.asarray(votes > seen / 2).reshape(2, -1)
