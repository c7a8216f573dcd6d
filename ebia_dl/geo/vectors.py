"""Reading the polygons that users bring, from any format and CRS."""

import logging
import warnings
import zipfile
from collections import Counter
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError
from pyproj import CRS
from pyproj.exceptions import CRSError

from ebia_dl.config.site import Outlines
from ebia_dl.geo.grid import Window
from ebia_dl.geo.listing import RASTER_SUFFIXES
from ebia_dl.geo.polygons import dissolve, groups, polygons_of, present, trace, unite
from ebia_dl.geo.sampling import Header, open_raster, read_header
from ebia_dl.support.arrays import Array
from ebia_dl.support.errors import InputError, suggest

log = logging.getLogger(__name__)

OVERLAP = 0.01  # of the smaller polygon; less is a digitising sliver between two neighbours


def read_features(path: Path, layer: str | None = None, crs: str | None = None) -> gpd.GeoDataFrame:
    """A vector file's features. `crs` serves a file that states none."""
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    try:
        with warnings.catch_warnings(action="ignore"):
            is_parquet = path.suffix.lower() in (".parquet", ".geoparquet")
            frame = gpd.read_parquet(path) if is_parquet else _read_layers(path, layer)
    except (DataSourceError, DataLayerError, ValueError, OSError, zipfile.BadZipFile) as error:
        reason = str(error).split(";")[0].rstrip(".")
        raise InputError(f"Cannot read {path} as a vector file ({reason}). Export it again.") from error
    return with_crs(frame, crs, path)


def with_crs(frame: gpd.GeoDataFrame, crs: str | None, path: Path) -> gpd.GeoDataFrame:
    """`frame` with the stated CRS or its own, provided that its coordinates can be in that CRS."""
    ask = "Give it as 'crs', as in {path: …, crs: 'EPSG:32631'}."
    if crs is not None:
        try:
            frame = frame.set_crs(CRS(crs), allow_override=True)
        except CRSError as error:
            raise InputError(f"'{crs}', given for {path}, is not a CRS. {ask}") from error
    if frame.crs is None or not (frame.crs.is_geographic or frame.crs.is_projected):
        raise InputError(f"{path} has no CRS. {ask}")
    if not frame.crs.is_geographic:
        return frame
    points = shapely.get_coordinates(frame.geometry.to_numpy())
    if len(odd := points[(np.abs(points) > [360, 90]).any(1)]):
        raise InputError(
            f"Coordinates in {path}, such as {odd[0, 0]:g}, {odd[0, 1]:g}, are not degrees, "
            f"and it states no other CRS. {ask}"
        )
    return frame


def _read_layers(path: Path, layer: str | None) -> gpd.GeoDataFrame:
    sources = [str(path)]
    if path.suffix.lower() in (".zip", ".kmz"):
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
        wanted = (".shp", ".gpkg", ".geojson", ".kml")
        sources = [f"/vsizip/{{{path}}}/{name}" for name in names if name.lower().endswith(wanted)]
    layers = [(source, name) for source in sources for name, kind in pyogrio.list_layers(source) if kind]
    names = [name for _, name in layers]
    if not layers:
        raise InputError(f"{path} holds no layer with geometry. Export it again.")
    if layer is not None:
        if layer not in names:
            raise InputError(f"{path} has no layer '{layer}'. {suggest(layer, names)}")
        layers = [layers[names.index(layer)]]
    elif len(layers) > 1 and path.suffix.lower() not in (".kml", ".kmz"):  # whose layers are mere folders
        raise InputError(f"{path} has several layers: {', '.join(names)}. Name one: {{path: …, layer: …}}.")
    frames = [gpd.read_file(source, layer=name, on_invalid="fix") for source, name in layers]
    return pd.concat(frames, ignore_index=True)


def read_polygons(source: Outlines, crs: str | None = None, *, merge: bool = True) -> gpd.GeoSeries:
    """One valid, flat (multi)polygon a feature, in `crs` or the file's own. Repairs are reported.

    Overlapping polygons are merged, unless they are to be scored: a map's doubles are its false alarms.
    """
    assert source.path is not None
    if source.path.suffix.lower() in RASTER_SUFFIXES:
        found = read_mask(source.path, source.values)
    else:
        found = read_features(source.path, source.layer, source.crs).geometry
    found = found.to_crs(crs or found.crs)
    if not np.isfinite(shapely.get_coordinates(found.to_numpy())).all():
        raise InputError(f"{source.path} lies far outside the imagery. Check its CRS.")
    polygons, repairs = repair(found.to_numpy(), merge)
    if len(found) and not len(polygons):
        raise InputError(f"{source.path} holds no polygons, only points or lines. Give outlines.")
    if repairs:
        log.warning("%s: %s.", source.path.name, "; ".join(f"{n} {what}" for what, n in repairs.items()))
    return gpd.GeoSeries(polygons, crs=found.crs)


def repair(features: Array, merge: bool = True) -> tuple[Array, Counter[str]]:
    """Valid 2D polygons, and a count of each repair."""
    repairs: Counter[str] = Counter()
    repairs["flattened from 3D"] = int(shapely.has_z(features).sum())
    mended = shapely.force_2d(features)
    invalid = ~shapely.is_valid(mended) & ~shapely.is_missing(mended)
    repairs["invalid made valid"] = int(invalid.sum())
    mended[invalid] = shapely.make_valid(mended[invalid], method="structure")
    for index in np.flatnonzero(shapely.get_type_id(mended) == shapely.GeometryType.GEOMETRYCOLLECTION):
        mended[index] = shapely.union_all(polygons_of(mended[index]))
    polygons = present(mended)
    repairs["without an area dropped"] = len(features) - len(polygons)
    if not merge:
        return polygons, +repairs
    first, second = shapely.STRtree(polygons).query(polygons, predicate="intersects")
    first, second = first[first < second], second[first < second]
    area = shapely.area(polygons)
    shared = shapely.area(shapely.intersection(polygons[first], polygons[second]))
    overlapping = shared > OVERLAP * np.minimum(area[first], area[second])
    united = unite(polygons, groups(len(polygons), first[overlapping], second[overlapping]))
    repairs["merged into a polygon that they overlap"] = len(polygons) - len(united)
    return united, +repairs


def is_marked(block: Array, header: Header, values: list[int] | None) -> Array:
    """Where a mask raster holds one of `values`; by default, its one value other than 0."""
    if values is not None:
        return np.isin(block, values)
    marked: Array = (block != 0) & (block != header.nodata) & ~np.isnan(block)
    if marked.any() and block[marked].min() != block[marked].max():
        raise InputError(
            f"{header.path} holds several values. Name those of settlements: {{path: …, values: [1]}}."
        )
    return marked


def read_mask(path: Path, values: list[int] | None = None) -> gpd.GeoSeries:
    """The marked regions of a mask raster, along its own pixels."""
    header, pieces = read_header(str(path)), []
    with open_raster(header.path) as dataset:
        for tile in (everything := Window(0, 0, *dataset.shape)).split(2048, 2048):
            block = dataset.read(1, window=tuple((s.start, s.stop) for s in tile.within(everything)))
            pieces.append(trace(is_marked(block, header, values), tile))
    traced = gpd.GeoSeries(dissolve(np.concatenate(pieces)), crs=header.crs)
    return traced.affine_transform(header.transform.to_shapely())
