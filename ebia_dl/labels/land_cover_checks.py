"""Signs that land cover is read under another product's legend, whose codes it happens to share."""

from dataclasses import replace

import numpy as np
import shapely

from ebia_dl.common.arrays import Array
from ebia_dl.config import LandCover
from ebia_dl.errors import InputError, unless_checked
from ebia_dl.geo.grid import Window
from ebia_dl.imagery.time_series import TimeSeries
from ebia_dl.labels.land_cover import pure_class
from ebia_dl.labels.legends import CLASSES, Cover, legend_of
from ebia_dl.tiling.raster import Raster

_WINDOW, _WINDOWS, _DATES = 256, 6, 7  # how much is looked at
_ENOUGH = 30  # pixels


def check_legend(source: LandCover, cover: Raster, settlements: Array, series: TimeSeries | None) -> None:
    """Refuse land cover that the imagery or the outlines contradict."""
    # A catalogue names its product, and no other product has only the codes of WorldCover.
    if source.checked or source.legend is None or legend_of(source.legend).name == "worldcover":
        return
    if doubt := (series and _against_imagery(cover, series)) or _against_outlines(cover, settlements):
        raise InputError(
            f"{doubt} Check that 'land_cover.legend' is this product's. {unless_checked('land_cover')}"
        )


def _against_outlines(cover: Raster, settlements: Array) -> str | None:
    grid, totals = cover.grid, np.zeros(len(Cover))
    for outline in settlements[np.argsort(-shapely.area(settlements))[:30]]:
        centre = grid.around(shapely.point_on_surface(outline).bounds)
        window = grid.around(outline.bounds).overlap(centre.grow(_WINDOW // 2))
        totals += cover.read(window)[:, grid.pixels_inside(outline, window)].sum(1)
    if totals[Cover.BUILT] < 0.01 * totals.sum():
        usual = CLASSES[totals.argmax()]
        return f"By the land cover, the reference's settlements are mostly {usual}, and hardly ever built."
    return None


def _against_imagery(cover: Raster, series: TimeSeries) -> str | None:
    if not {"green", "red", "nir"} <= set(series.roles):
        return None
    step = max(len(series.acquisitions) // _DATES, 1)
    series = replace(series, acquisitions=series.acquisitions[::step], roles=["green", "red", "nir"])
    tiles = cover.grid.tiles(_WINDOW)
    chosen = [tiles[index] for index in np.random.default_rng(0).permutation(len(tiles))[:_WINDOWS]]
    classes = np.concatenate([pure_class(cover, tile).ravel() for tile in chosen])
    is_wet, is_green = np.concatenate([_wet_and_green(series, tile) for tile in chosen], axis=1)

    def mostly(condition: Array, among: Array) -> bool:
        return bool(among.sum() >= _ENOUGH and condition[among].mean() > 0.7)

    if mostly(is_wet, classes == Cover.BUILT):
        return "The land cover's built-up land is open water in the imagery."
    if is_green.mean() > 0.3 and (classes[is_green] == Cover.BUILT).mean() > 0.6:
        return "The land cover calls the imagery's fields and woods built-up."
    if mostly(is_green, classes == Cover.WATER):
        return (
            "The land cover's water is green land in the imagery. If 0 stands for unmapped pixels too, "
            "export it with a no-data value."
        )
    if not (classes == Cover.WATER).any() and mostly(np.isin(classes, [Cover.TREES, Cover.BUILT]), is_wet):
        return "The land cover has trees or buildings where the imagery has open water."
    return None


def _wet_and_green(series: TimeSeries, tile: Window) -> Array:
    """(2, pixel): which are open water, and which are green, on most of their clear dates."""
    votes, seen = np.zeros((2, *tile.shape)), np.zeros(tile.shape)
    for _, (green, red, nir) in series.read(tile):
        votes += [(green > 1.2 * nir) & (nir < 0.08), (nir > 2.5 * red) & (nir > 0.15)]
        seen += ~np.isnan(nir)
    return np.asarray(votes > seen / 2).reshape(2, -1)
