"""Outside settlement products, prepared as in Wang et al. 2025, §2.2.2."""

from functools import partial

import numpy as np

from ebia_dl.config import Outlines, Product
from ebia_dl.geo.grid import Grid, Window
from ebia_dl.geo.listing import list_files
from ebia_dl.geo.placing import bounds_in_degrees
from ebia_dl.geo.polygons import vectorise
from ebia_dl.geo.runtime import Runtime
from ebia_dl.geo.sampling import Header, Sampler, read_header
from ebia_dl.geo.vectors import is_marked, read_polygons
from ebia_dl.support.arrays import Array
from ebia_dl.support.errors import InputError

GHS_BUILT_SHARE = 90 / 30**2  # 90 m² in a pixel of 30 m


def read_product(product: Product, grid: Grid, runtime: Runtime) -> Array:
    """The product's settlements in the grid's CRS. Rasters, which may come in tiles, are put on the grid."""
    headers = [read_header(file.path) for file in list_files(product.path, runtime.cache) if file.is_raster]
    if not headers:
        outlines = Outlines(path=product.path, layer=product.layer, crs=product.crs)
        return np.asarray(read_polygons(outlines, grid.crs, merge=False).to_numpy())
    if not (headers := [header for header in headers if header.meets(grid.bounds(), grid.crs)]):
        raise InputError(f"{product.path} does not overlap the scored area. Check its extent and CRS.")
    return vectorise(partial(_settled, product, headers, grid), grid, runtime)


def _settled(product: Product, headers: list[Header], grid: Grid, tile: Window) -> Array:
    settled = np.zeros(tile.shape, bool)
    with Sampler(grid, tile) as sampler:
        for header in headers:
            values, covered = sampler.read(header, 1, header.subsamples(grid))
            if product.kind == "ghs_built_s":
                cell = header.pixel_area(latitude=sum(bounds_in_degrees(grid)[1::2]) / 2)
                built = np.where(covered & (values != header.nodata) & (values <= 1.05 * cell), values, 0)
                settled |= built.mean(0) / cell > GHS_BUILT_SHARE + 1e-9
            else:
                marked = covered & is_marked(values, header, product.values)
                settled |= marked.any(0) if product.kind else marked.mean(0) >= 0.5
    return settled
