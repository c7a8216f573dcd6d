"""Shapes in degrees: across the 180th meridian, counted from 0 to 360, or with latitude first."""

import geopandas as gpd
import numpy as np
import shapely

from ebia_dl.common.arrays import Array
from ebia_dl.geo.crs import WGS84, is_metric, transformer, utm_zone
from ebia_dl.geo.grid import Bounds


def unwrap_longitudes(shapes: Array) -> Array:
    """The shapes with longitudes that run on past 180, if they lie on both sides of that meridian."""
    longitudes = shapely.get_coordinates(shapes)[:, 0]
    if not len(longitudes) or np.ptp(longitudes) <= 180:
        return shapes
    start = 0 if np.ptp(longitudes % 360) <= 180 else -180
    return np.asarray(
        shapely.transform(shapes, lambda x, y: ((x - start) % 360 + start, y), interleaved=False)
    )


def wrap_longitudes(bounds: Bounds) -> Bounds:
    """With longitudes from -180 to 180. Across the 180th meridian, west is then the greater, as in STAC."""
    west, south, east, north = bounds
    if west >= 180:
        west -= 360
    if east > 180:
        east -= 360
    return west, south, east, north


def metric_crs(shapes: gpd.GeoSeries) -> str:
    """The shapes' own CRS if that measures the ground, else their UTM zone."""
    if is_metric(own := str(shapes.crs.to_string())):
        return own
    west, south, east, north = shapely.total_bounds(unwrap_longitudes(shapes.to_crs(WGS84).to_numpy()))
    return utm_zone((west + east) / 2, (south + north) / 2)


def swap_axes(shapes: gpd.GeoSeries) -> gpd.GeoSeries:
    return shapes.transform(lambda xy: xy[:, ::-1])


def has_swapped_axes(shapes: gpd.GeoSeries, near: gpd.GeoSeries) -> bool:
    """Whether shapes in degrees miss the extent of `near`, and reach it once their axes are exchanged."""
    if not shapes.crs.is_geographic or near.empty:
        return False
    west, south, east, north = near.total_bounds

    def reaches(points: Array) -> bool:
        x, y = transformer(shapes.crs.to_string(), near.crs.to_string()).transform(*points.T)
        return bool(((x >= west) & (x <= east) & (y >= south) & (y <= north)).any())

    corners = shapely.get_coordinates(shapes.to_numpy())
    return not reaches(corners) and reaches(corners[:, ::-1])


def to_metric_crs(shapes: gpd.GeoSeries) -> gpd.GeoSeries:
    """In their own CRS if that measures the ground, else in their UTM zone."""
    return shapes.to_crs(metric_crs(shapes))
