"""A land-cover product on the site's grid (Wang et al. 2025, §2.2.3)."""

import logging
from collections import Counter
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import ndimage

from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest
from ebia_dl.config import LandCover
from ebia_dl.errors import InputError
from ebia_dl.geo.grid import Grid, Window, trim_halo
from ebia_dl.io.rasters.nodata import is_usual_fill
from ebia_dl.io.rasters.warp import WarpedReader
from ebia_dl.labels.land_cover_sources import ClassBand, find_land_cover
from ebia_dl.labels.legends import NO_COVER, Cover, Legend
from ebia_dl.tiling.raster import Raster
from ebia_dl.tiling.runtime import Runtime

log = logging.getLogger(__name__)

FULL_SHARE = 225  # the share of a pixel that is all one class
PURE_WINDOW_M = 90  # the paper's 9 × 9 pixels of 10 m


def read_land_cover(source: LandCover, year: int, grid: Grid, runtime: Runtime) -> Raster:
    """(class, y, x): how much of each pixel, out of `FULL_SHARE`, is of that class in every year."""
    years, legend = find_land_cover(source, year, grid, runtime)
    for maps in years:
        _check_codes(maps[0], legend, grid)
    function = partial(_class_shares, years, legend, grid)
    shares = runtime.compute("land cover labels", digest(years, legend), grid, function, fill=0)
    if not any(shares.read(tile).any() for tile in grid.tiles(runtime.tile_size)):
        raise InputError(
            f"The land cover {years[0][0][0].path} has none of its legend's codes on the imagery. "
            "Check 'land_cover.legend', and the file's extent."
        )
    return shares


def _check_codes(first: ClassBand, legend: Legend, grid: Grid) -> None:
    """Another product's legend, or a map that was resampled, would give wrong labels in silence."""
    header, band = first
    step = max(max(grid.height, grid.width) // 300, 1)
    shape = grid.height // step + 1, grid.width // step + 1
    coarse = Grid(grid.crs, grid.west, grid.north, grid.resolution * step, *shape)
    foreign: Counter[float] = Counter()
    total = 0
    for tile in coarse.tiles(max(1024 // step, 1)):
        with WarpedReader(coarse, tile) as reader:
            codes, valid = reader.read_valid(header, band)
        codes = codes[valid & ~is_usual_fill(codes)]
        foreign.update(codes[~legend.translate(codes)[1]].tolist())
        total += len(codes)
    listed = ", ".join(f"{code:g}" for code, _ in foreign.most_common(5))
    # A mean of neighbouring classes gives fractions, or many rare codes between those of the legend.
    between = [code for code in foreign if min(legend.classes) < code < max(legend.classes)]
    is_blurred = legend.name and len(between) >= 15 and foreign.total() < total / 2
    if is_blurred or any(code % 1 for code in foreign):
        raise InputError(
            f"{header.path} holds codes between those of its classes, such as {listed}, so it was resampled "
            "by averaging. Give the original, or resample it by nearest neighbour."
        )
    if not legend.name:  # a user's own legend may leave out codes
        return
    message = f"{header.path} holds codes that {legend.name} does not have: {listed}."
    if foreign.total() > 0.02 * total:
        raise InputError(
            f"{message} Name its own legend, or list each class's codes, in 'land_cover.legend'."
        )
    if foreign:
        log.warning("%s They are taken as unlabelled.", message)


def _class_shares(years: Sequence[Sequence[ClassBand]], legend: Legend, grid: Grid, tile: Window) -> Array:
    factor = max(header.subsamples(grid) for maps in years for header, _ in maps)
    with WarpedReader(grid, tile) as reader:
        classes = np.stack([_majority_class(maps, legend, reader, factor) for maps in years])
    stable = np.where((classes == classes[0]).all(0), classes[0], NO_COVER)
    return np.stack([(stable == cover).sum(0) * FULL_SHARE // factor**2 for cover in Cover]).astype(np.uint8)


def _majority_class(maps: Sequence[ClassBand], legend: Legend, reader: WarpedReader, factor: int) -> Array:
    def read(each: ClassBand) -> Array:
        codes, valid = reader.read_valid(*each, factor)
        return np.where(valid, legend.translate(codes)[0], NO_COVER)

    if len(maps) == 1:
        return read(maps[0])
    votes = np.zeros((len(Cover), factor**2, *reader.window.shape), np.uint16)
    for classes in map(read, maps):
        votes += np.stack([classes == cover for cover in Cover])
    return np.where(votes.any(0), votes.argmax(0), NO_COVER)


def main_class(shares: Array) -> Array:
    """The class that covers most of each pixel, if one does."""
    return np.where(shares.max(0) > FULL_SHARE // 2, shares.argmax(0), NO_COVER).astype(np.uint8)


def pure_class(cover: Raster, window: Window) -> Array:
    """The class of the pixels whose surroundings are mostly of that class too."""
    halo = round((PURE_WINDOW_M / cover.grid.resolution - 1) / 2)
    shares = cover.read(window.grow(halo))
    around = ndimage.uniform_filter(shares.astype(np.float64), (1, 2 * halo + 1, 2 * halo + 1))
    own = main_class(trim_halo(shares, halo))
    return np.where(own == main_class(trim_halo(around, halo) - 0.5 - 1e-6), own, np.uint8(NO_COVER))
