"""Reading back the GeoTIFFs that a command wrote."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import Grid, Window
from ebia_dl.io.rasters.header import RasterHeader, read_header
from ebia_dl.io.rasters.warp import WarpedReader
from ebia_dl.tiling.raster import LazyRaster, Raster


def open_geotiff(path: Path, fills: Sequence[float]) -> Raster:
    """(band, y, x) on the file's own grid. `fills` has each band's value beyond it."""
    header = read_header(str(path))
    west, _, _, north = header.bounds
    grid = Grid(header.crs, west, north, header.pixel_size, header.height, header.width)
    return LazyRaster(grid, header.fingerprint, partial(_read, header, grid, fills))


def _read(header: RasterHeader, grid: Grid, fills: Sequence[float], window: Window) -> Array:
    with WarpedReader(grid, window) as reader:
        bands = [(reader.read(header, band), fill) for band, fill in enumerate(fills, 1)]
    return np.concatenate([np.where(covered, values, fill) for (values, covered), fill in bands])
