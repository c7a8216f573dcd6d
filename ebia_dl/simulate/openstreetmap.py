"""Landscapes from an OpenStreetMap extract."""

import math
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError, FeatureError

from ebia_dl.common.arrays import Array
from ebia_dl.errors import InputError
from ebia_dl.geo.crs import WGS84, reproject, utm_zone
from ebia_dl.geo.grid import HECTARE, Grid
from ebia_dl.geo.polygons import clip, drop_empty, polygon_parts
from ebia_dl.labels import osm
from ebia_dl.simulate.landscape import CELL_M, Landscape, LandUse

SIDE = 2304  # cells
VILLAGE_HA = 2
# The values of 'landuse', 'natural', 'leisure' or 'amenity' for each use. Later ones lie over earlier ones.
AREAS = {
    LandUse.FARMLAND: ("farmland", "allotments", "plant_nursery"),
    LandUse.GRASS: ("meadow", "grass", "grassland"),
    LandUse.FOREST: ("forest", "wood"),
    LandUse.ORCHARD: ("orchard", "vineyard"),
    LandUse.SCRUB: ("scrub", "heath"),
    LandUse.WETLAND: ("wetland",),
    LandUse.SAND_OR_ROCK: ("sand", "beach", "bare_rock", "scree", "shingle", "quarry"),
    LandUse.RESIDENTIAL: ("residential",),
    LandUse.WORKS: ("industrial", "commercial", "retail", "education", "school", "hospital"),
    LandUse.PARK: ("park", "cemetery", "grave_yard", "pitch", "recreation_ground"),
    LandUse.WATER: ("water", "reservoir", "basin"),
}
# A line's use, its key, and its width in metres for each value.
LINES = (
    (LandUse.WATER, "waterway", {"river": 15, "canal": 10, "stream": 4}),
    (LandUse.TRACK, "highway", {"track": 4}),
    (LandUse.RAIL, "railway", {"rail": 7}),
    (
        LandUse.ROAD,
        "highway",
        {
            "motorway": 12,
            "trunk": 10,
            "primary": 9,
            "secondary": 7,
            "tertiary": 6,
            "unclassified": 5,
            "residential": 5,
            "living_street": 5,
            "service": 4,
        },
    ),
)


def landscapes_from(
    extract: Path, count: int, area: shapely.Geometry | None
) -> Iterator[tuple[str, Landscape]]:
    """Names and landscapes of the `count` squares with the most villages. `area` is in degrees."""
    residential = _read(extract, "multipolygons", area, "landuse = 'residential'")
    if not (grids := _best_squares(residential.geometry, count)):
        raise InputError(
            f"{extract} has no residential land of {VILLAGE_HA} ha or more"
            f"{'' if area is None else ' in the area'}, so it shows no village. "
            "Take a region that is mapped better."
        )
    squares = [reproject(grid.box(), grid.crs, WGS84) for grid in grids]
    areas, lines = (_read(extract, layer, shapely.union_all(squares)) for layer in ("multipolygons", "lines"))
    for grid, square in zip(grids, squares, strict=True):
        own_areas, own_lines = (
            each.iloc[each.sindex.query(square)].to_crs(grid.crs) for each in (areas, lines)
        )
        name = f"{grid.crs.removeprefix('EPSG:')}_{grid.west:.0f}_{grid.north:.0f}"
        settlements = drop_empty(clip(osm.settlements_in(own_areas, grid.crs), grid.box()))
        yield name, Landscape(grid, _land_use(own_areas, own_lines, grid), settlements)


def _read(
    path: Path, layer: str, mask: shapely.Geometry | None, where: str | None = None
) -> gpd.GeoDataFrame:
    if not path.is_file() or path.suffix.lower() not in (".pbf", ".osm"):
        raise InputError(f"extract: {path} is not an .osm.pbf or .osm file. Check the path.")
    try:
        with warnings.catch_warnings(action="ignore"):
            frame = pyogrio.read_dataframe(path, layer=layer, mask=mask, where=where, on_invalid="fix")
    except (DataSourceError, DataLayerError, FeatureError) as error:
        raise InputError(f"Cannot read {path} ({str(error).split(';')[0]}). Download it again.") from error
    return frame[frame.geometry.notna()]


def _best_squares(residential: gpd.GeoSeries, count: int) -> list[Grid]:
    """Squares of a lattice in each UTM zone."""
    villages: Counter[Grid] = Counter()
    middles = shapely.get_coordinates(shapely.centroid(residential.to_numpy()))
    side_m = SIDE * CELL_M
    for zone, shapes in residential.groupby(np.array([utm_zone(*middle) for middle in middles])):
        projected = gpd.GeoSeries(shapes, crs=WGS84).to_crs(zone)
        for point in projected[projected.area >= VILLAGE_HA * HECTARE].centroid:
            west = math.floor(point.x / side_m) * side_m
            north = math.ceil(point.y / side_m) * side_m
            villages[Grid(str(zone), west, north, CELL_M, SIDE, SIDE)] += 1
    return [grid for grid, _ in villages.most_common(count)]


def _land_use(areas: gpd.GeoDataFrame, lines: gpd.GeoDataFrame, grid: Grid) -> Array:
    land_use = np.zeros(grid.window.shape, np.uint8)

    def draw(shapes: Array, use: LandUse) -> None:
        land_use[grid.rasterize(polygon_parts(shapely.make_valid(shapes)), grid.window) > 0] = use

    tags = areas.reindex(columns=["landuse", "natural", "leisure", "amenity"])
    for use, values in AREAS.items():
        draw(areas.geometry[tags.isin(values).any(axis=1)].to_numpy(), use)
    above_ground = lines[_tag(lines, "tunnel").fillna("no") == "no"]
    for use, key, widths in LINES:
        width = _tag(above_ground, key).map(widths).dropna()
        centre_lines = above_ground.geometry[width.index].to_numpy()
        draw(shapely.buffer(centre_lines, width.to_numpy(float) / 2, quad_segs=2), use)
    draw(areas.geometry[_tag(areas, "building").fillna("no") != "no"].to_numpy(), LandUse.BUILDING)
    return land_use


def _tag(features: gpd.GeoDataFrame, key: str) -> pd.Series:
    """GDAL gives some tags a column, which ones depending on its version, and packs the rest into one."""
    if key in features:
        return features[key]
    return features["other_tags"].astype("string").str.extract(f'"{key}"=>"([^"]*)"', expand=False)
