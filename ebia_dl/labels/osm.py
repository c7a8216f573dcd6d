"""Settlement outlines from OpenStreetMap's land use."""

import datetime as dt
import logging
import re
import warnings
from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError, FeatureError

from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import size_and_mtime
from ebia_dl.config import Outlines, Site
from ebia_dl.config.site import OVERTURE
from ebia_dl.errors import InputError, UnavailableError
from ebia_dl.geo.crs import WGS84, square_km
from ebia_dl.geo.grid import HECTARE, Bounds, Grid
from ebia_dl.geo.polygons import (
    canonical_form,
    clip,
    dissolve,
    drop_empty,
    fill_holes,
    geometry_array,
    holes_of,
    polygon_parts,
)
from ebia_dl.io.listing import list_files
from ebia_dl.labels.completeness import NamedVillages
from ebia_dl.labels.extent import MAX_SERVICE_KM2, bounds_for, boxes_around
from ebia_dl.labels.osm_elements import features_of
from ebia_dl.tiling.runtime import Runtime

log = logging.getLogger(__name__)

CREDIT = "© OpenStreetMap contributors, ODbL"
TAGS: dict[str, Sequence[str]] = {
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
# Not hamlets, which even a complete map seldom outlines.
PLACES: dict[str, Sequence[str]] = {"place": ("city", "town", "village")}
MAX_AGE_YEARS = 10
_GEOFABRIK_LAYERS = "gis_osm_(landuse_a|pois_a|places_free).*"


def is_osm(source: Outlines) -> bool:
    name = source.path.name.lower() if source.path else ""
    return (
        source.osm
        or name.endswith((".pbf", ".osm", "-free.shp.zip", "-free.shp", "-free.gpkg.zip", "-free.gpkg"))
        or name.startswith("gis_osm_")
    )


def asks_overpass(source: Outlines | None) -> bool:
    return source is not None and source.osm and source.path is None


def present_year() -> int:
    return dt.date.today().year


def is_recent(year: int) -> bool:
    """Whether today's outlines can label the imagery of `year`."""
    return present_year() - year <= MAX_AGE_YEARS


def check_size(bounds: Bounds) -> None:
    if (size := square_km(shapely.box(*bounds))) > MAX_SERVICE_KM2:
        raise UnavailableError(
            f"Overpass is not meant for a box of {size:,.0f} km², and is asked for "
            f"{MAX_SERVICE_KM2:,} at most.",
            "To learn from OpenStreetMap, download an extract and give it as the reference: region.osm.pbf; "
            "or give a smaller 'reference_area'.",
        )


def read_osm_reference(
    site: Site, grid: Grid, labelled_area: shapely.Geometry, runtime: Runtime
) -> tuple[Array, NamedVillages]:
    """OpenStreetMap's settlements on `labelled_area`, and which of the villages that it names they lack."""
    assert site.reference is not None
    features = _read_features(site.reference.path, site.reference.overpass, bounds_for(site, grid), runtime)
    if len(broken := features[features["broken"].astype(bool) & _has_tag(features, TAGS)]):
        skipped = int((shapely.area(shapely.make_valid(broken.geometry.to_numpy())) == 0).sum())
        log.warning(
            "OpenStreetMap has %d invalid areas here: %d repaired, %d skipped.",
            len(broken),
            len(broken) - skipped,
            skipped,
        )
    settlements = settlements_in(features, grid.crs)
    named = NamedVillages.of(_places(features, grid.crs), settlements, labelled_area)
    return drop_empty(clip(settlements, labelled_area)), named


def places_beside_footprints(site: Site, grid: Grid, runtime: Runtime) -> Array:
    """The points of the named villages. Footprints in a file bring none, unless it is OpenStreetMap's."""
    source = site.reference
    assert source is not None and source.buildings is not None
    path = Path(source.buildings)
    is_extract = path.suffix == ".pbf" and path.is_file()
    if not (is_extract or source.buildings == OVERTURE):
        return geometry_array([])
    try:
        features = _read_features(
            path if is_extract else None, source.overpass, bounds_for(site, grid), runtime
        )
    except UnavailableError as error:
        log.warning("%s So the footprints are not checked against the villages that it names.", error.reason)
        return geometry_array([])
    return _places(features, grid.crs)


def _read_features(
    extract: Path | None, overpass: str | None, bounds: Bounds, runtime: Runtime
) -> gpd.GeoDataFrame:
    if extract is not None:
        return _read_extract(extract, boxes_around(bounds), runtime.cache)
    from ebia_dl.io.remote.overpass import fetch_elements

    check_size(bounds)
    return features_of(fetch_elements(boxes_around(bounds), TAGS, PLACES, overpass, runtime), TAGS | PLACES)


def _places(features: gpd.GeoDataFrame, crs: str) -> Array:
    named = features[_has_tag(features, PLACES) & (features.geom_type == "Point")]
    return np.asarray(named.geometry.to_crs(crs).to_numpy())


def _has_tag(features: gpd.GeoDataFrame, tags: Mapping[str, Sequence[str]]) -> pd.Series:
    found = features.reindex(columns=[*tags, "fclass"])  # Geofabrik puts every tag's value in 'fclass'
    wanted = [value for values in tags.values() for value in values]
    return found.isin([*wanted, "graveyard"] if "grave_yard" in wanted else wanted).any(axis=1)


def settlements_in(features: gpd.GeoDataFrame, crs: str) -> Array:
    """The settlements among areas with OpenStreetMap's tags."""
    wanted = _has_tag(features, TAGS)
    residential = _has_tag(features, {"landuse": ["residential"]})
    shapes = shapely.make_valid(features.geometry.to_crs(crs).to_numpy())
    return settlements_from(polygon_parts(shapes[residential]), polygon_parts(shapes[wanted & ~residential]))


def settlements_from(residential: Array, other: Array) -> Array:
    """Residential land and the other land that touches it, with narrow gaps closed and small holes filled."""
    touching = np.unique(shapely.STRtree(other).query(residential, predicate="dwithin", distance=1)[1])
    grown = dissolve(
        shapely.buffer(
            np.concatenate([residential, other[touching]]), GAP_M / 2, join_style="mitre", mitre_limit=2
        )
    )
    closed = polygon_parts(shapely.buffer(grown, -GAP_M / 2, join_style="mitre", mitre_limit=2))
    filled = fill_holes(closed, shapely.area(holes_of(closed)) < MAX_HOLE_HA * HECTARE)
    return canonical_form(filled[shapely.area(filled) >= MIN_AREA_HA * HECTARE])


def _read_extract(path: Path, boxes: tuple[Bounds, ...], cache: Path) -> gpd.GeoDataFrame:
    if path.suffix == ".shp" and path.exists():
        path = path.with_name("gis_osm_*.shp")  # schools and sports grounds are in a file of their own
    files = [
        file
        for file in list_files(path, cache)
        if re.fullmatch(rf".*\.(pbf|osm|gpkg)|{_GEOFABRIK_LAYERS}\.shp", file.name.lower())
    ]
    if not files:
        raise InputError(
            f"{path} is neither an .osm.pbf nor a Geofabrik extract with gis_osm_landuse_a_free_1.shp."
        )
    try:
        return _read_layers(tuple((file.path, size_and_mtime(file.container)) for file in files), boxes)
    except (DataSourceError, DataLayerError, FeatureError) as error:
        raise InputError(f"Cannot read {path} ({str(error).split(';')[0]}). Download it again.") from error


@lru_cache(maxsize=1)  # `map` looks at the outlines before it learns from them, and a country takes minutes
def _read_layers(stamped: tuple[tuple[str, object], ...], boxes: tuple[Bounds, ...]) -> gpd.GeoDataFrame:
    with warnings.catch_warnings(action="ignore"):
        frames = [
            pyogrio.read_dataframe(name, layer=layer, bbox=box, on_invalid="fix")
            for name, _ in stamped
            for layer in _layers_of(name)
            for box in boxes
        ]
        features = pd.concat(frames, ignore_index=True).set_crs(WGS84, allow_override=True)
    features = features[_has_tag(features, TAGS | PLACES)]
    return features.assign(broken=~features.is_valid)


def _layers_of(name: str) -> Sequence[str | None]:
    if name.lower().endswith(".shp"):
        return [None]
    wanted = f"multipolygons|points|{_GEOFABRIK_LAYERS}"
    if not (layers := [each for each in pyogrio.list_layers(name)[:, 0] if re.fullmatch(wanted, each)]):
        raise InputError(f"{name} has no layer of OpenStreetMap's land use, such as gis_osm_landuse_a_free.")
    return layers
