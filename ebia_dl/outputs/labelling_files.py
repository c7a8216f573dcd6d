"""Files for a person to label, in QGIS, Google Earth or a spreadsheet."""

from collections.abc import Sequence
from pathlib import Path

import geopandas as gpd
import pandas as pd

from ebia_dl.geo.crs import WGS84
from ebia_dl.io.vectors.writing import export_copy, write_geopackage, write_table


def write_labelling_files(
    folder: Path, name: str, frame: gpd.GeoDataFrame, columns: Sequence[str] = ("label",)
) -> None:
    """`name` as GeoPackage, KML and CSV, each with empty `columns` to fill."""
    frame = frame.reset_index(drop=True)
    frame.insert(0, "id", frame.index + 1)
    for place, column in enumerate(columns, 1):
        frame.insert(place, column, pd.Series(pd.NA, frame.index, "Int64"))
    path = folder / f"{name}.gpkg"
    places = frame.representative_point().to_crs(WGS84)
    write_geopackage(path, {name: frame})
    export_copy(path, frame, "kml")
    table = pd.DataFrame(frame.drop(columns="geometry")).assign(
        longitude=places.x.round(7), latitude=places.y.round(7)
    )
    write_table(path.with_suffix(".csv"), table)
