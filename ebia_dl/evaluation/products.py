"""Outside settlement products, prepared as in Wang et al. 2025, §2.2.2."""

import logging
from dataclasses import replace
from functools import partial

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.config import Outlines, Product
from ebia_dl.errors import InputError
from ebia_dl.geo.crs import bounds_in_degrees
from ebia_dl.geo.grid import Grid, Window
from ebia_dl.io.listing import list_files
from ebia_dl.io.rasters.header import RasterHeader, read_header
from ebia_dl.io.rasters.masks import WSF_YEARS, check_label_raster, is_marked
from ebia_dl.io.rasters.warp import WarpedReader
from ebia_dl.io.vectors.reading import read_polygons
from ebia_dl.tiling.runtime import Runtime
from ebia_dl.tiling.vectorise import vectorise

log = logging.getLogger(__name__)

GHS_BUILT_SHARE = 90 / 30**2  # 90 m² in a pixel of 30 m


def read_product(product: Product, grid: Grid, runtime: Runtime, year: int | None = None) -> Array:
    """The product's settlements in the grid's CRS. Rasters, which may come in tiles, are put on the grid.

    `year` is that of the site, for a product of many years that states none.
    """
    headers = [read_header(file.path) for file in list_files(product.path, runtime.cache) if file.is_raster]
    if not headers:
        return np.asarray(read_polygons(as_outlines(product), grid.crs).to_numpy())
    if not (headers := [header for header in headers if header.meets(grid.bounds(), grid.crs)]):
        raise InputError(f"{product.path} does not overlap the scored area. Check its extent and CRS.")
    headers = [check_label_raster(header, is_read_whole=False) for header in headers]
    if product.kind == "wsf_evolution":
        product = replace(product, values=_years_until(product.year or year, product))
    return vectorise(partial(_settlement_mask, product, headers, grid), grid, runtime)


def as_outlines(product: Product) -> Outlines:
    shared = "path", "layer", "crs", "values", "where", "encoding"
    return Outlines(**{key: getattr(product, key) for key in shared}, checked=True)


def _years_until(year: int | None, product: Product) -> list[int]:
    """WSF Evolution holds the year in which each pixel was first settled."""
    first, last = WSF_YEARS
    if year is not None and year < first:
        raise InputError(f"{product.path}: WSF Evolution begins in {first}, after {year}. Leave it out.")
    if year is None or year > last:
        log.warning(
            "%s is read as of %d, its last year. 'year' takes an earlier one.", product.path.name, last
        )
    return list(range(first, (year or last) + 1))


def _settlement_mask(product: Product, headers: list[RasterHeader], grid: Grid, tile: Window) -> Array:
    settled = np.zeros(tile.shape, bool)
    with WarpedReader(grid, tile) as reader:
        for header in headers:
            if product.kind == "ghs_built_s":
                values, valid = reader.read_valid(header, 1, header.subsamples(grid))
                cell = header.pixel_area(latitude=sum(bounds_in_degrees(grid)[1::2]) / 2)
                built = np.where(valid & (values >= 0) & (values <= 1.05 * cell), values, 0)
                settled |= built.mean(0) / cell > GHS_BUILT_SHARE + 1e-9
            else:
                values, covered = reader.read(header, 1, header.subsamples(grid))
                marked = covered & is_marked(np.where(covered, values, 0), header, product.values)
                settled |= marked.any(0) if product.kind else marked.mean(0) >= 0.5
    return settled
