"""Whether a file is a raster. GDAL decides, except where it would take a side-car or a table for one."""

import rasterio
import rasterio.shutil
from rasterio.errors import RasterioError

# These count even if they do not open, so that a damaged file is named and not passed over.
RASTER_SUFFIXES = (".tif", ".tiff", ".vrt", ".img", ".jp2")
_SIDE_CARS = (
    ".aux",
    ".clr",
    ".enp",
    ".gri",
    ".hdr",
    ".msk",
    ".ovr",
    ".prj",
    ".rdc",
    ".rrd",
    ".sgrd",
    ".sta",
    ".stx",
    ".tfw",
    ".wld",
    ".xml",
)
_DOCUMENTS = (
    ".csv",
    ".dbf",
    ".geojson",
    ".gml",
    ".html",
    ".json",
    ".kml",
    ".kmz",
    ".log",
    ".md",
    ".osm",
    ".pbf",
    ".pdf",
    ".qml",
    ".shp",
    ".shx",
    ".txt",
    ".xsd",
    ".yaml",
    ".zip",
)


def is_raster(path: str) -> bool:
    """Whether GDAL finds bands and a position in the file. A thumbnail has no position."""
    name = path.lower()
    if name.endswith(RASTER_SUFFIXES):
        return True
    if name.endswith(_SIDE_CARS + _DOCUMENTS):
        return False
    if name.endswith(".adf") and not name.endswith("hdr.adf"):  # each file of an Esri grid opens all of it
        return False
    try:
        with rasterio.open(path) as dataset:
            return bool(dataset.count) and not dataset.transform.is_identity
    except RasterioError:
        return False
