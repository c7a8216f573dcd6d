"""Reading the buildings of a box from files of any size, a batch at a time."""

import csv
import logging
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from glob import glob
from pathlib import Path
from typing import Any

import geopandas as gpd
import pyarrow as pa
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError, FeatureError
from pyproj import CRS

from ebia_dl.common.arrays import Array
from ebia_dl.errors import InputError
from ebia_dl.geo.crs import WGS84, transformer
from ebia_dl.geo.grid import Bounds
from ebia_dl.io.vectors.geoparquet import BATCH_ROWS, GeoParquet, meets
from ebia_dl.io.vectors.layer_text import BYTES
from ebia_dl.io.vectors.reading import PARQUET, VECTOR_SUFFIXES, checked_crs, chosen_layers
from ebia_dl.io.vectors.shape_tables import ShapeTable, read_head

log = logging.getLogger(__name__)

_TABLES = (".csv", ".tsv", ".txt", ".gz")
_GEOFABRIK_BUILDINGS = "gis_osm_buildings"
_OTHER_THEMES = re.compile("gis_osm_(?!buildings)")  # of Geofabrik's extracts: roads, land use and so on
_DAMAGED = (
    DataSourceError,
    DataLayerError,
    FeatureError,
    pa.ArrowException,
    ValueError,
    OSError,
    EOFError,
    zipfile.BadZipFile,
    zlib.error,
    csv.Error,
)

Batches = tuple[CRS, Iterator[Array]]


def footprint_files(path: Path) -> list[Path]:
    """The file; or those of a folder or a pattern, as products come in tiles."""
    if path.is_file() or (path.is_dir() and path.suffix == ".gdb"):
        return [path]
    found = path.rglob("*") if path.is_dir() else map(Path, glob(str(path)))  # noqa: PTH207
    suffixes = (*PARQUET, *VECTOR_SUFFIXES, ".csv", ".gz", ".geojsonl", ".zip", ".pbf")
    files = sorted(file for file in found if file.suffix.lower() in suffixes and file.is_file())
    files = [file for file in files if not _OTHER_THEMES.match(file.name)]
    if not files:
        problem = "holds no vector file" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {problem}. Give a file of building footprints, or 'overture'.")
    return files


def read_footprints(
    path: Path, boxes: Sequence[Bounds], layer: str | None = None, crs: str | None = None
) -> Iterator[gpd.GeoSeries]:
    """The shapes that meet `boxes` (degrees), in the file's CRS or the stated one."""
    lacking = 0
    try:
        for own_crs, batches in _sources(path, boxes, layer, crs):
            own_boxes = _boxes_in(own_crs, boxes)
            for shapes in batches:
                lacking += (shapely.is_missing(shapes) | shapely.is_empty(shapes)).sum()
                if own_crs.is_geographic and (abs(shapely.bounds(shapes)) > 360).any():
                    raise InputError(
                        f"The coordinates in {path} are not degrees. Give their CRS, as in "
                        "{buildings: …, crs: 'EPSG:32631'}."
                    )
                yield gpd.GeoSeries(shapes[meets(shapes, own_boxes)], crs=own_crs)
    except _DAMAGED as error:
        reason = str(error).split(";")[0].rstrip(".")
        raise InputError(f"Cannot read {path} ({reason}). Download or export it again.") from error
    if lacking:
        log.warning("%s: %d rows have no shape, and were left out.", path.name, lacking)


def _sources(path: Path, boxes: Sequence[Bounds], layer: str | None, crs: str | None) -> Iterator[Batches]:
    suffix = path.suffix.lower()
    if suffix in _TABLES and read_head(path).lstrip().startswith(b"{"):  # as Microsoft's .csv.gz are
        source = f"GeoJSONSeq:{'/vsigzip/' * (suffix == '.gz')}{path}"
        yield _from_gdal(path, source, None, boxes, crs)
    elif layer and suffix in (*PARQUET, *_TABLES):
        raise InputError(f"{path} has no layers. Leave 'layer' out.")
    elif suffix in PARQUET:
        file = GeoParquet(path)
        own_crs = checked_crs(file.crs, crs, path)
        groups = file.groups_in(_boxes_in(own_crs, boxes))
        yield own_crs, (batch for group in groups for batch in file.read(group))
    elif suffix in _TABLES:
        table = ShapeTable.open(path)
        yield checked_crs(WGS84 if table.may_be_degrees else None, crs, path), table.read()
    elif suffix in (".pbf", ".osm"):
        yield _from_gdal(path, str(path), "multipolygons", boxes, crs, building_tag="building")
    else:
        for source, name in chosen_layers(path, layer, _GEOFABRIK_BUILDINGS):
            yield _from_gdal(path, source, name, boxes, crs)


def _from_gdal(
    path: Path,
    source: str,
    layer: str | None,
    boxes: Sequence[Bounds],
    crs: str | None,
    building_tag: str | None = None,
) -> Batches:
    encoding = BYTES if source.lower().endswith(".shp") else None  # no text is read, so none can fail
    own_crs = checked_crs(pyogrio.read_info(source, layer, encoding)["crs"], crs, path)
    keys: dict[str, Any] = {"columns": [], "encoding": encoding}
    if building_tag:
        keys = {"columns": [building_tag], "where": f"{building_tag} IS NOT NULL AND {building_tag} <> 'no'"}

    def batches() -> Iterator[Array]:
        for box in _boxes_in(own_crs, boxes):
            with (
                warnings.catch_warnings(action="ignore"),
                pyogrio.open_arrow(
                    source, layer, bbox=box, batch_size=BATCH_ROWS, use_pyarrow=True, return_fids=True, **keys
                ) as (described, reader),
            ):
                for batch in reader:
                    column = batch[described["geometry_name"] or "wkb_geometry"]
                    try:
                        yield shapely.from_wkb(column.to_numpy(zero_copy_only=False), on_invalid="fix")
                    except NotImplementedError:  # curves, which pyogrio's slower reader makes into lines
                        rows = batch[described["fid_column"]].to_numpy()
                        found = pyogrio.read_dataframe(source, layer, columns=[], fids=rows, on_invalid="fix")
                        yield found.geometry.to_numpy()

    return own_crs, batches()


def _boxes_in(crs: CRS, boxes: Sequence[Bounds]) -> list[Bounds]:
    return [transformer(WGS84, crs.to_wkt()).transform_bounds(*box) for box in boxes]
