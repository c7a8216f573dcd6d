"""Settlement outlines from OpenStreetMap's land use."""

import logging
import re
import warnings
from functools import partial
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError, FeatureError
from scipy import ndimage

from ebia_dl.config import Outlines
from ebia_dl.geo.grid import HECTARE, Bounds, Grid, Window, trim
from ebia_dl.geo.layer import Raster
from ebia_dl.geo.listing import list_files
from ebia_dl.geo.placing import DEGREES, bounds_in_degrees
from ebia_dl.geo.polygons import canonical, dissolve, fill_holes, holes_of, polygons_of, vectorise
from ebia_dl.geo.runtime import Runtime
from ebia_dl.labels.cover import main_class
from ebia_dl.labels.legends import Cover
from ebia_dl.support.arrays import Array
from ebia_dl.support.errors import InputError

log = logging.getLogger(__name__)

CREDIT = "© OpenStreetMap contributors, ODbL"
TAGS = {
    "landuse": (
        "residential",
        "commercial",
        "retail",
        "industrial",
        "cemetery",
        "education",
        "recreation_ground",
    ),
    "amenity": ("school", "college", "university", "kindergarten", "hospital", "grave_yard"),
    "leisure": ("sports_centre", "pitch", "stadium"),
}
GAP_M = 60
MAX_HOLE_HA = 25
MIN_AREA_HA = 0.36


def is_osm(source: Outlines) -> bool:
    name = source.path.name.lower() if source.path else ""
    return (
        source.osm
        or name.endswith((".pbf", ".osm", "-free.shp.zip", "-free.shp"))
        or name.startswith("gis_osm_")
    )


def read_settlements(source: Outlines, grid: Grid, cache: Path) -> Array:
    bounds = bounds_in_degrees(grid)
    if source.path is None:
        from ebia_dl.remote.overpass import fetch_features

        log.info("Asking Overpass for the land use of the site (%s).", CREDIT)
        features = fetch_features(bounds, TAGS, source.overpass, cache)
    else:
        features = _read_extract(source.path, bounds, cache)
    return settlements_in(features, grid.crs)


def settlements_in(features: gpd.GeoDataFrame, crs: str) -> Array:
    """The settlements among areas with OpenStreetMap's tags."""
    tags = features.reindex(columns=[*TAGS, "fclass"])  # Geofabrik puts every tag's value in 'fclass'
    wanted = tags.isin([value for values in TAGS.values() for value in values] + ["graveyard"]).any(axis=1)
    residential = (tags == "residential").any(axis=1)
    shapes = shapely.make_valid(features.geometry.to_crs(crs).to_numpy())
    return settlements_from(polygons_of(shapes[residential]), polygons_of(shapes[wanted & ~residential]))


def settlements_from(residential: Array, other: Array) -> Array:
    """Residential land and the other land that touches it, with narrow gaps closed and small holes filled."""
    touching = np.unique(shapely.STRtree(other).query(residential, predicate="dwithin", distance=1)[1])
    grown = dissolve(
        shapely.buffer(
            np.concatenate([residential, other[touching]]), GAP_M / 2, join_style="mitre", mitre_limit=2
        )
    )
    closed = polygons_of(shapely.buffer(grown, -GAP_M / 2, join_style="mitre", mitre_limit=2))
    filled = fill_holes(closed, shapely.area(holes_of(closed)) < MAX_HOLE_HA * HECTARE)
    return canonical(filled[shapely.area(filled) >= MIN_AREA_HA * HECTARE])


def _read_extract(path: Path, bounds: Bounds, cache: Path) -> gpd.GeoDataFrame:
    if path.suffix == ".shp" and path.exists():
        path = path.with_name("gis_osm_*.shp")  # schools and sports grounds are in a file of their own
    layers = [
        (file.path, None if file.name.endswith(".shp") else "multipolygons")
        for file in list_files(path, cache)
        if re.fullmatch(r".*\.(pbf|osm)|gis_osm_(landuse|pois)_a.*\.shp", file.name.lower())
    ]
    if not layers:
        raise InputError(
            f"{path} is neither an .osm.pbf nor a Geofabrik extract with gis_osm_landuse_a_free_1.shp."
        )
    try:
        with warnings.catch_warnings(action="ignore"):
            frames = [
                pyogrio.read_dataframe(name, layer=layer, bbox=bounds, on_invalid="fix")
                for name, layer in layers
            ]
    except (DataSourceError, DataLayerError, FeatureError) as error:
        raise InputError(f"Cannot read {path} ({str(error).split(';')[0]}). Download it again.") from error
    return pd.concat(frames, ignore_index=True).set_crs(DEGREES, allow_override=True)


def unmapped(settlements: Array, cover: Raster, runtime: Runtime) -> shapely.Geometry:
    """The ground around built-up patches that have no outline: OpenStreetMap is silent on it."""
    patches = vectorise(partial(_built_up, cover), cover.grid, runtime)
    outlined = shapely.union_all(settlements)
    rest = polygons_of(shapely.difference(shapely.multipolygons(patches), outlined.buffer(GAP_M)))
    rest = rest[shapely.area(rest) >= MIN_AREA_HA * HECTARE]
    return shapely.union_all(shapely.buffer(rest, GAP_M, quad_segs=2)).difference(outlined)


def _built_up(cover: Raster, window: Window) -> Array:
    """Built pixels in patches wider than a road."""
    size = max(round(GAP_M / cover.grid.resolution), 1)
    built = main_class(cover.read(window.grow(size))) == Cover.BUILT
    return trim(ndimage.binary_opening(built, np.ones((size, size))), size)
