"""The seven features of an object the slow and obvious way, with polygons: the oracle of `semantics`."""

import geopandas as gpd
import numpy as np
import rasterio.features
import shapely

from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import Grid
from ebia_dl.labels.legends import NO_COVER, Cover
from ebia_dl.routes.rf.object_features import FEATURES


def plain_semantics(cover: Array, grid: Grid, reach_m: float) -> gpd.GeoDataFrame:
    """One row for each 4-connected object of a (y, x) map of classes, in reading order."""
    traced = rasterio.features.shapes(cover, cover != NO_COVER, transform=grid.transform)
    rows = [(shapely.geometry.shape(shape), kind == Cover.BUILT) for shape, kind in traced]
    rows.sort(key=lambda row: min((-y, x) for x, y in row[0].exterior.coords))
    objects = gpd.GeoDataFrame(rows, columns=["geometry", "label"])
    objects["area"] = objects.area

    built = objects[objects["label"]]
    zones = built.set_geometry(built.buffer(reach_m + 1e-6))
    pairs = objects.sjoin(zones, predicate="intersects")
    pairs = pairs[pairs.index != pairs["index_right"]]
    areas = pairs.groupby(level=0)["area_right"]
    objects = objects.assign(count=areas.size(), max_area=areas.max(), total_area=areas.sum())

    near = zones.loc[pairs["index_right"]].dissolve(np.asarray(pairs.index)).geometry
    boundary = objects.boundary[near.index]
    objects["p_boundary"] = boundary.intersection(near).length / boundary.length
    objects["r_area"] = objects["area"] / objects["total_area"]
    return objects[[*FEATURES, "geometry"]].fillna(dict.fromkeys(FEATURES, 0))
