"""Writing features for QGIS, Google Earth and other tools."""

import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Literal, assert_never
from xml.etree.ElementTree import Element, SubElement, tostring

import geopandas as gpd
import pandas as pd
import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError, FeatureError

from ebia_dl.atomic import atomic_write
from ebia_dl.geo.crs import WGS84

Format = Literal["geoparquet", "geojson", "shapefile", "kml"]
Style = tuple[str, Mapping[str, str]]  # a column, and a colour for each of its values
ORANGE = "#e69f00"


def write_geopackage(
    path: Path,
    layers: Mapping[str, gpd.GeoDataFrame],
    note: str = "",
    style: Style | None = None,
    metadata: Mapping[str, str] | None = None,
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
                    layer_metadata={"DESCRIPTION": note, **(metadata or {})},
                )
        except (DataSourceError, DataLayerError, FeatureError) as error:
            raise OSError(f"Cannot write {path.name} ({error})") from error
    with atomic_write(path.with_suffix(".qml")) as partial:
        partial.write_text(_vector_style(style), encoding="utf-8")


def export_copy(path: Path, frame: gpd.GeoDataFrame, kind: Format) -> None:
    """Write `frame` under the name of `path`, with the format's own suffix."""
    with warnings.catch_warnings(action="ignore"):
        match kind:
            case "geoparquet":
                with atomic_write(path.with_suffix(".parquet")) as partial:
                    frame.to_parquet(partial)
            case "geojson":
                with atomic_write(path.with_suffix(".geojson")) as partial:
                    frame.to_crs(WGS84).to_file(partial, layer=path.stem)
            case "kml":
                named = frame.assign(Name=frame["id"].astype(str))
                with atomic_write(path.with_suffix(".kml")) as partial:
                    named.to_crs(WGS84).to_file(partial, layer=path.stem, driver="KML")
            case "shapefile":
                _write_shapefile(path.with_suffix(".shp"), frame)
            case _:
                assert_never(kind)


def _write_shapefile(path: Path, frame: gpd.GeoDataFrame) -> None:
    short_names = {name: name.replace("share_", "sh_")[:10] for name in frame.columns}
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        frame.rename(columns=short_names).to_file(Path(folder, path.name))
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


def _vector_style(style: Style | None) -> str:
    root = Element("qgis", version="3.28", styleCategories="Symbology")
    column, colours = style or ("", {"": ORANGE})
    renderer = SubElement(
        root, "renderer-v2", type="categorizedSymbol" if style else "singleSymbol", attr=column
    )
    categories = SubElement(renderer, "categories")
    symbols = SubElement(renderer, "symbols")
    for number, (value, colour) in enumerate(colours.items()):
        if style:
            SubElement(categories, "category", value=value, label=value, symbol=str(number), render="true")
        layer = SubElement(
            SubElement(symbols, "symbol", name=str(number), type="fill"), "layer", {"class": "SimpleFill"}
        )
        options = SubElement(layer, "Option", type="Map")
        rgb = ",".join(map(str, bytes.fromhex(colour[1:])))
        for name, setting in {
            "color": f"{rgb},70",
            "outline_color": f"{rgb},255",
            "outline_width": "0.5",
        }.items():
            SubElement(options, "Option", name=name, value=setting, type="QString")
    return tostring(root, encoding="unicode")
