"""Reading the polygons that users bring, from any format and CRS."""

import logging
import warnings
import zipfile
from pathlib import Path, PurePosixPath

import geopandas as gpd
import numpy as np
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError
from pyproj import CRS
from pyproj.exceptions import CRSError

from ebia_dl.config.site import Outlines
from ebia_dl.errors import InputError, some_of, suggest, unless_checked
from ebia_dl.geo.crs import WGS84
from ebia_dl.geo.longitudes import has_swapped_axes, swap_axes
from ebia_dl.geo.repair import UNFINISHED, repair
from ebia_dl.io.listing import File
from ebia_dl.io.rasters.masks import read_mask
from ebia_dl.io.vectors.attributes import rows_where
from ebia_dl.io.vectors.class_columns import require_one_class
from ebia_dl.io.vectors.kml import LINK, read_kml
from ebia_dl.io.vectors.layer_text import read_layer

log = logging.getLogger(__name__)

PARQUET = (".parquet", ".geoparquet")
_ASK_FOR_CRS = "Give it as 'crs', as in {path: …, crs: 'EPSG:32631'}."
VECTOR_SUFFIXES = (".shp", ".gpkg", ".geojson", ".kml", ".gml", ".fgb", ".tab")


def read_features(
    path: Path,
    layer: str | None = None,
    crs: str | None = None,
    encoding: str | None = None,
) -> gpd.GeoDataFrame:
    """A vector file's features. `crs` and `encoding` serve a file that states none."""
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    try:
        with warnings.catch_warnings(action="ignore"):
            if path.suffix.lower() in PARQUET:
                frame = gpd.read_parquet(path)
            elif path.suffix.lower() == ".csv":
                frame = _read_shape_table(path, encoding)
            elif documents := _kml_documents(path):
                frame = read_kml(path, documents, layer, encoding)
            else:
                frame = read_layer(*chosen_layers(path, layer)[0], encoding)
    except (
        DataSourceError,
        DataLayerError,
        ValueError,
        OSError,
        RecursionError,
        zipfile.BadZipFile,
    ) as error:
        reason = str(error).split(";")[0].rstrip(".")
        raise InputError(f"Cannot read {path} as a vector file ({reason}). Export it again.") from error
    return with_crs(frame, crs, path)


def _read_shape_table(path: Path, encoding: str | None) -> gpd.GeoDataFrame:
    """A CSV with a column of WKT or, as Earth Engine writes it, of GeoJSON in degrees."""
    frame = gpd.read_file(path, encoding=encoding, GEOM_POSSIBLE_NAMES=".geo,wkt,geom,the_geom")
    if not isinstance(frame, gpd.GeoDataFrame):
        raise ValueError("it has no column of shapes")
    return frame.set_crs(WGS84) if ".geo" in frame else frame


def checked_crs(own: object, stated: str | None, path: Path) -> CRS:
    """The CRS that the user stated for a file, or else its own."""
    if stated is not None:
        try:
            own = CRS(stated)
        except CRSError as error:
            raise InputError(f"'{stated}', given for {path}, is not a CRS. {_ASK_FOR_CRS}") from error
    crs = None if own is None else CRS.from_user_input(own)
    if crs is None or not (crs.is_geographic or crs.is_projected):
        raise InputError(f"{path} has no CRS. {_ASK_FOR_CRS}")
    return crs


def with_crs(frame: gpd.GeoDataFrame, crs: str | None, path: Path) -> gpd.GeoDataFrame:
    """`frame` with the stated CRS or its own, provided that its coordinates can be in that CRS."""
    frame = frame.set_crs(checked_crs(frame.crs, crs, path), allow_override=True)
    if not frame.crs.is_geographic:
        return frame
    points = shapely.get_coordinates(frame.geometry.to_numpy())
    if len(odd := points[(np.abs(points) > [360, 90]).any(1)]):
        if crs is None and (np.abs(points) <= [90, 180]).all():
            return frame.set_geometry(_fix_swapped_axes(frame.geometry, path))
        raise InputError(
            f"Coordinates in {path}, such as {odd[0, 0]:g}, {odd[0, 1]:g}, are not degrees, "
            f"and it states no other CRS. {_ASK_FOR_CRS}"
        )
    return frame


def chosen_layers(path: Path, layer: str | None, usual: str | None = None) -> list[tuple[str, str]]:
    """What to read of a file or an archive: GDAL's name for each source, and its layer.

    If no `layer` is given, one whose name starts with `usual` is taken among several.
    """
    sources = _sources_in_archive(path) if path.suffix.lower() in (".zip", ".kmz") else [str(path)]
    layers = [(source, name) for source in sources for name, kind in pyogrio.list_layers(source) if kind]
    names = [name for _, name in layers]
    if not layers:
        raise InputError(f"{path} holds no layer with geometry. Export it again, or unpack it.")
    if layer is not None:
        if layer not in names:
            raise InputError(f"{path} has no layer '{layer}'. {suggest(layer, names)}")
        if names.count(layer) > 1:
            raise InputError(f"{path} has several layers called '{layer}'. Unpack it, and give one file.")
        layers = [layers[names.index(layer)]]
    elif usual and (known := [each for each in layers if each[1].startswith(usual)]):
        layers = known
    elif len(layers) > 1 and path.suffix.lower() not in (".kml", ".kmz"):  # whose layers are mere folders
        raise InputError(f"{path} has several layers: {', '.join(names)}. Name one: {{path: …, layer: …}}.")
    return layers


def _kml_documents(path: Path) -> list[File]:
    if path.suffix.lower() not in (".kmz", ".zip"):
        return [File(path)] if path.suffix.lower() == ".kml" else []
    sources = _sources_in_archive(path)
    members = [source.partition("}/")[2] for source in sources if source.lower().endswith(".kml")]
    return [File(path, member) for member in members] if len(members) == len(sources) else []


def _sources_in_archive(path: Path) -> list[str]:
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
    # A download may have each layer in several formats. GADM's GeoJSON ends in .json, as others' metadata do.
    by_stem: dict[str, str] = {}
    for suffix in VECTOR_SUFFIXES:
        by_stem = {name[: -len(suffix)]: name for name in names if name.lower().endswith(suffix)} | by_stem
    members = sorted(by_stem.values()) or [name for name in names if name.lower().endswith(".json")]
    tables = [PurePosixPath(name) for name in names if name.lower().endswith(".gdbtable")]
    databases = sorted({str(table.parent) for table in tables})
    if databases == ["."]:  # GDAL knows a geodatabase only by its folder's name, or by .gdb.zip
        return [f"/vsizip/{path}"] if path.name.lower().endswith(".gdb.zip") else []
    return [f"/vsizip/{{{path}}}/{name}" for name in members + databases]


def layer_metadata(path: Path, layer: str | None = None) -> dict[str, str]:
    """That of a GeoPackage's layer, by default its first; empty where there is no such file or layer."""
    layers = pyogrio.list_layers(path)[:, 0].tolist() if path.suffix == ".gpkg" else []
    if not layers or layer not in (None, *layers):
        return {}
    return dict(pyogrio.read_info(path, layer or layers[0])["layer_metadata"] or {})


def is_raster_file(path: Path) -> bool:
    return File(path).is_raster


def read_rows(source: Outlines, *, settlements: bool, near: gpd.GeoSeries | None) -> gpd.GeoDataFrame:
    """The chosen rows of a vector file, as they were drawn. The keys are those of `read_polygons`."""
    assert source.path is not None
    frame = read_features(source.path, source.layer, source.crs, source.encoding)
    if isinstance(source.where, dict) and source.where:
        frame = rows_where(frame, source.where, source.path, must_be_whole=settlements and not source.checked)
    elif settlements and source.where != "all":
        require_one_class(frame, source.path)
    if LINK in frame and frame[LINK].any() and not source.checked:
        raise InputError(
            f"{source.path} links to {some_of(frame[LINK].dropna().tolist())}, and links are not followed. "
            f"Save the places themselves. {unless_checked('reference' if settlements else 'area')}"
        )
    if near is not None and has_swapped_axes(frame.geometry, near):
        return frame.set_geometry(_fix_swapped_axes(frame.geometry, source.path))
    return frame


def read_polygons(
    source: Outlines,
    crs: str | None = None,
    *,
    settlements: bool = True,
    near: gpd.GeoSeries | None = None,
) -> gpd.GeoSeries:
    """One valid, flat (multi)polygon a feature, in `crs` or the file's own. Repairs are reported.

    `settlements` is false for the outline of an area, whose classes and parts do not matter.
    `near` is ground that the file should reach, which shows whether its axes are swapped.
    """
    assert source.path is not None
    key = "reference" if settlements else "area"
    if is_raster_file(source.path):
        if source.where:
            raise InputError(f"{source.path} is a raster. Choose its codes with 'values', not 'where'.")
        found = read_mask(source.path, source.values)
    else:
        found = read_rows(source, settlements=settlements, near=near).geometry
    found = found.to_crs(crs or found.crs)
    if not np.isfinite(shapely.get_coordinates(found.to_numpy())).all():
        raise InputError(f"{source.path} lies far outside the imagery. Check its CRS and its axes' order.")
    polygons, repairs = repair(found, split=settlements)
    if repairs[UNFINISHED] and not source.checked:
        raise InputError(
            f"{source.path} has {repairs[UNFINISHED]} lines that are open, so they outline no ground. Close "
            f"or remove them. {unless_checked(key)}"
        )
    if len(found) and not len(polygons):
        raise InputError(f"{source.path} holds no polygons, only points or open lines. Give outlines.")
    if repairs:
        log.warning("%s: %s.", source.path.name, "; ".join(f"{n} {what}" for what, n in repairs.items()))
    return gpd.GeoSeries(polygons, crs=found.crs)


def _fix_swapped_axes(shapes: gpd.GeoSeries, path: Path) -> gpd.GeoSeries:
    log.warning("%s has its axes swapped, with latitude first. They were exchanged.", path.name)
    return swap_axes(shapes)
