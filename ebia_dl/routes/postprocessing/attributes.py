"""The table of settlements that users get."""

from functools import partial

import geopandas as gpd
import numpy as np
import shapely

from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import HECTARE, Grid, Window
from ebia_dl.labels.legends import CLASSES, Cover
from ebia_dl.routes.postprocessing.vectoriser import Settlements
from ebia_dl.tiling.raster import Raster
from ebia_dl.tiling.runtime import Runtime
from ebia_dl.tiling.zonal import zonal_means


def settlement_table(
    found: Settlements, cover: Raster | None, grid: Grid, runtime: Runtime
) -> gpd.GeoDataFrame:
    """One row a settlement. Shares of land cover are empty where the route maps none."""
    area = shapely.area(found.polygons)
    perimeter = shapely.length(found.polygons)
    shares = cover_shares(found.polygons, cover, runtime)
    columns = {
        "id": np.arange(1, len(area) + 1),
        "area_ha": area / HECTARE,
        "perimeter_m": perimeter,
        "compactness": 4 * np.pi * area / perimeter**2,  # Polsby-Popper: 1 for a circle
        "confidence": found.confidence,
        **{f"share_{name}": shares[:, index] for index, name in enumerate(CLASSES)},
    }
    return gpd.GeoDataFrame(columns, geometry=found.polygons, crs=grid.crs)


def cover_shares(polygons: Array, cover: Raster | None, runtime: Runtime) -> Array:
    """(polygon, class), of the pixels that have a land cover. A bridged gap has none."""
    if cover is None:
        return np.full((len(polygons), len(Cover)), np.nan)
    shares = zonal_means(polygons, partial(_one_hot, cover), len(Cover), cover.grid, runtime)
    return np.asarray(shares / shares.sum(1, keepdims=True).clip(1e-9))


def _one_hot(cover: Raster, window: Window) -> Array:
    return np.asarray(cover.read(window) == np.arange(len(Cover))[:, None, None])
