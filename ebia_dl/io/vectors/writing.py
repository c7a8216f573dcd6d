"""Writing features for QGIS, Google Earth and other tools."""

import io
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Literal, assert_never
from xml.sax.saxutils import escape

import geopandas as gpd
import pandas as pd
import pyogrio
from pyarrow import parquet
from pyogrio.errors import DataLayerError, DataSourceError, FeatureError

from ebia_dl.common.atomic import atomic_write
from ebia_dl.geo.crs import WGS84
from ebia_dl.io.qgis_styles import Style, write_vector_style

Format = Literal["geoparquet", "geojson", "shapefile", "kml"]
GEOPACKAGE_VERSION = "1.2"  # a GDAL before 3.7 warns of a newer one each time it is opened


def write_geopackage(
    path: Path,
    layers: Mapping[str, gpd.GeoDataFrame],
    note: str = "",
    style: Style | None = None,
    metadata: Mapping[str, str] | None = None,
    *,
    filled: bool = True,
) -> None:
    """Write `layers`, and beside them the style that QGIS applies on opening the file."""
    with atomic_write(path) as partial:
        try:
            for name, frame in layers.items():
                kind = None if len(frame) else "Polygon"
                pyogrio.write_dataframe(
                    frame,
                    partial,
                    name,
                    geometry_type=kind,
                    dataset_options={"VERSION": GEOPACKAGE_VERSION},
                    layer_metadata={"DESCRIPTION": note, **(metadata or {})},
                )
        except (DataSourceError, DataLayerError, FeatureError) as error:
            raise OSError(f"Cannot write {path.name} ({error})") from error
    write_vector_style(path, style, filled=filled)


def export_copy(path: Path, frame: gpd.GeoDataFrame, kind: Format, note: str = "") -> None:
    """Write `frame` under the name of `path`, with the format's own suffix, and `note` as its description."""
    with warnings.catch_warnings(action="ignore"):
        match kind:
            case "geoparquet":
                _write_geoparquet(path.with_suffix(".parquet"), frame, note)
            case "geojson":
                described = {"DESCRIPTION": note} if note else {}
                with atomic_write(path.with_suffix(".geojson")) as partial:
                    frame.to_crs(WGS84).to_file(partial, layer=path.stem, **described)
            case "kml":
                _write_kml(path.with_suffix(".kml"), frame, note)
            case "shapefile":
                _write_shapefile(path.with_suffix(".shp"), frame, note)
            case _:
                assert_never(kind)


def _write_geoparquet(path: Path, frame: gpd.GeoDataFrame, note: str) -> None:
    frame.to_parquet(buffer := io.BytesIO())
    table = parquet.read_table(buffer)
    with atomic_write(path) as partial:
        parquet.write_table(
            table.replace_schema_metadata({**table.schema.metadata, "description": note}), partial
        )


def _write_kml(path: Path, frame: gpd.GeoDataFrame, note: str) -> None:
    with atomic_write(path) as partial:
        frame.assign(Name=frame["id"].astype(str)).to_crs(WGS84).to_file(
            partial, layer=path.stem, driver="KML"
        )
        if note:  # GDAL's driver cannot describe a folder
            name = f"<name>{path.stem}</name>"
            text = partial.read_text("utf-8").replace(
                name, f"{name}<description>{escape(note)}</description>", 1
            )
            partial.write_text(text, "utf-8")


def _write_shapefile(path: Path, frame: gpd.GeoDataFrame, note: str) -> None:
    short_names = {name: name.replace("share_", "sh_")[:10] for name in frame.columns}
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        frame.rename(columns=short_names).to_file(Path(folder, path.name))
        if note:  # the format has no place for it
            Path(folder, path.name).with_suffix(".txt").write_text(f"{note}\n", "utf-8")
        for part in Path(folder).iterdir():
            part.replace(path.parent / part.name)


def write_table(path: Path, table: pd.DataFrame) -> None:
    """Write a CSV in which no text can run as a spreadsheet's formula."""

    def inert(cell: object) -> object:
        return (
            f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell
        )

    with atomic_write(path) as partial:
        table.astype(object).map(inert).rename(columns=inert).to_csv(
            partial, index=False, lineterminator="\n"
        )
