"""Coordinate reference systems: reprojecting, UTM zones, and whether a CRS measures metres."""

import math
from functools import lru_cache
from typing import Any

import shapely
from pyproj import CRS, Transformer

from ebia_dl.geo.grid import Bounds, Grid

WGS84 = "EPSG:4326"
DEGREE_M = 110_574  # of latitude, where it is shortest
_EQUAL_AREA = "+proj=cea +ellps=WGS84 +over"  # in one piece beyond 180°


@lru_cache(maxsize=64)
def transformer(source: str, target: str) -> Transformer:
    return Transformer.from_crs(source, target, always_xy=True)


def reproject(geometry: Any, source: str, target: str) -> Any:
    """Geometry in another CRS."""
    if source == target:
        return geometry
    return shapely.transform(geometry, transformer(source, target).transform, interleaved=False)


def utm_zone(longitude: float, latitude: float) -> str:
    return f"EPSG:{(32601 if latitude >= 0 else 32701) + int((longitude + 180) // 6) % 60}"


@lru_cache(maxsize=64)
def is_geographic(crs: str) -> bool:
    return CRS(crs).is_geographic


@lru_cache(maxsize=64)
def is_metric(crs: str) -> bool:
    """Whether lengths and areas in `crs` are metres on the ground, near enough. Mercator's are not."""
    parsed = CRS(crs)
    if not parsed.is_projected or parsed.axis_info[0].unit_conversion_factor != 1:
        return False
    method = parsed.coordinate_operation.method_name if parsed.coordinate_operation else ""
    stretched = "Mercator" in method and not ("Transverse" in method or "Oblique" in method)
    return not (stretched or "Equidistant Cylindrical" in method)


def bounds_in_degrees(grid: Grid) -> Bounds:
    return transformer(grid.crs, WGS84).transform_bounds(*grid.bounds())


def with_margin(bounds: Bounds, metres: float) -> Bounds:
    """A box in degrees, grown on all sides."""
    west, south, east, north = bounds
    down = metres / DEGREE_M
    across = down / math.cos(math.radians(min(max(abs(south), abs(north)), 85)))
    return west - across, max(south - down, -90), east + across, min(north + down, 90)


def square_km(area: shapely.Geometry) -> float:
    """The size of an area in degrees."""
    return float(reproject(area, WGS84, _EQUAL_AREA).area / 1e6)
