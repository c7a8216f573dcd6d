"""Choosing the site's grid, and putting its area on it."""

from collections import Counter
from collections.abc import Sequence
from itertools import combinations

import numpy as np
import shapely

from ebia_dl.config.site import Outlines
from ebia_dl.errors import InputError
from ebia_dl.geo.crs import WGS84, is_metric, reproject, transformer, utm_zone
from ebia_dl.geo.grid import Bounds, Grid
from ebia_dl.geo.longitudes import unwrap_longitudes
from ebia_dl.io.rasters.header import RasterHeader
from ebia_dl.io.vectors.reading import read_polygons

LANDSAT_M = 30
SOUTHERN_EQUATOR_M = 10_000_000  # its northing in the southern UTM zones
MAX_PIXELS = 2_500_000_000  # a square of 1,500 km at 30 m; beyond it one projection no longer serves


def read_area(area: Bounds | Outlines, crs: str) -> shapely.Geometry:
    """A box in degrees, or the union of a file's polygons, in `crs`.

    In degrees, an area across the 180th meridian is in one piece, with longitudes beyond 180.
    """
    if not isinstance(area, Outlines):
        west, south, east, north = area
        box = shapely.box(west, south, east if west < east else east + 360, north)
        return reproject(box.segmentize(0.01), WGS84, crs)
    if area.path is None:
        raise InputError(
            "An area cannot come from OpenStreetMap or from buildings. Give a box or a polygon file."
        )
    polygons = read_polygons(area, crs, settlements=False)
    if polygons.empty:
        raise InputError(f"{area.path} is empty. Give a file with the outline of the area.")
    return shapely.union_all(unwrap_longitudes(polygons.to_numpy())) if crs == WGS84 else polygons.union_all()


def grid_for_area(area: shapely.Geometry, resolution: float) -> Grid:
    """A grid over an area in degrees, in its UTM zone, for use before any imagery is known."""
    zone = utm_zone(*area.envelope.centroid.coords[0])
    return grid_over(reproject(area, WGS84, zone).bounds, Grid(zone, 0, 0, resolution, 0, 0))


def grid_for_imagery(
    headers: Sequence[RasterHeader], area: Bounds | Outlines | None, resolution: float | None
) -> Grid:
    """A grid over `area`, or over all the files, on the pixels that most of them share."""
    crs = _commonest_crs(headers, area)
    own = [header for header in headers if header.crs == crs]
    lattice = Counter(map(_lattice, own or headers)).most_common(1)[0][0]
    anchor = next(header for header in own or headers if _lattice(header) == lattice)
    size = _nominal_pixel_size(anchor)
    west, north = (anchor.bounds[0], anchor.bounds[3]) if own else _usual_corner(crs, size)
    if area is None:
        corners = np.array([header.bounds_in(crs) for header in headers])
        bounds = (*corners[:, :2].min(0), *corners[:, 2:].max(0))
    else:
        bounds = read_area(area, crs).bounds
    return grid_over(bounds, Grid(crs, west, north, resolution or size, 0, 0))


def _usual_corner(zone: str, size: float) -> tuple[float, float]:
    """A corner of the pixels that an export in degrees most likely came from, so that it returns to them.

    Landsat's centres lie on multiples of 30 m, counted from the equator also in the south.
    """
    if size != LANDSAT_M:
        return 0, 0
    return LANDSAT_M / 2, LANDSAT_M / 2 + (SOUTHERN_EQUATOR_M if zone.startswith("EPSG:327") else 0)


def grid_over(bounds: Bounds, lattice: Grid) -> Grid:
    """The part of an endless `lattice` that holds `bounds`."""
    width, height = bounds[2] - bounds[0], bounds[3] - bounds[1]
    if not width * height <= MAX_PIXELS * lattice.resolution**2:
        raise InputError(
            f"The site spans {width / 1000:,.0f} × {height / 1000:,.0f} km, which at "
            f"{lattice.resolution:g} m is over the limit of {MAX_PIXELS:,} pixels. "
            "Give a smaller 'area' or a coarser 'resolution'."
        )
    return lattice.crop(lattice.around(bounds))


def _commonest_crs(headers: Sequence[RasterHeader], area: Bounds | Outlines | None) -> str:
    if metric := Counter(header.crs for header in headers if is_metric(header.crs)):
        return metric.most_common(1)[0][0]
    if area is not None:
        return utm_zone(*read_area(area, WGS84).centroid.coords[0])
    centre = shapely.box(*headers[0].bounds).centroid
    return utm_zone(*transformer(headers[0].crs, WGS84).transform(centre.x, centre.y))


def _nominal_pixel_size(header: RasterHeader) -> float:
    if is_metric(header.crs):
        return round(header.pixel_size, 6)
    # Degree pixels vary in size with latitude; their nominal scale is a whole number of metres.
    return round(header.pixel_size, 0 if header.pixel_size > 2.5 else 2)


def _lattice(header: RasterHeader) -> tuple[float, int, int]:
    size, (west, _, _, north) = header.pixel_size, header.bounds
    return round(size, 2), round(west / size * 20) % 20, round(north / size * 20) % 20


def shared_grid(grids: Sequence[Grid]) -> Grid:
    """The ground that at least two of `grids` cover, on the pixels of the last of the coarsest."""
    coarsest = max(reversed(grids), key=lambda grid: round(grid.resolution))
    if len(grids) == 1:
        return coarsest
    boxes = [reproject(grid.box().segmentize(1000), grid.crs, coarsest.crs) for grid in grids]
    shared = shapely.union_all([one & other for one, other in combinations(boxes, 2)])
    if shared.area == 0:
        raise InputError("No two years have imagery of the same ground. Check the scenes, and 'area'.")
    return grid_over(shared.bounds, coarsest)
