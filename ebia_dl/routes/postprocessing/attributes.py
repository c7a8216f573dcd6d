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
    if cover is None:
        shares = np.full((len(area), len(Cover)), np.nan)
    else:
        shares = zonal_means(found.polygons, partial(_one_hot, cover), len(Cover), grid, runtime)
        shares /= shares.sum(1, keepdims=True).clip(1e-9)  # a bridged gap has no land cover
    columns = {
        "id": np.arange(1, len(area) + 1),
        "area_ha": area / HECTARE,
        "perimeter_m": perimeter,
        "compactness": 4 * np.pi * area / perimeter**2,  # Polsby-Popper: 1 for a circle
        "confidence": found.confidence,
        **{f"share_{name}": shares[:, index] for index, name in enumerate(CLASSES)},
    }
    return gpd.GeoDataFrame(columns, geometry=found.polygons, crs=grid.crs)


def _one_hot(cover: Raster, window: Window) -> Array:
    return np.asarray(cover.read(window) == np.arange(len(Cover))[:, None, None])
