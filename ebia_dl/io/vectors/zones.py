"""Districts, or any other named areas, to sum a map by."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ebia_dl.config import Outlines, Zones
from ebia_dl.errors import InputError, some_of
from ebia_dl.geo.polygons import geometry_array, without
from ebia_dl.geo.repair import repair
from ebia_dl.io.vectors.attributes import attribute_columns, find_column
from ebia_dl.io.vectors.reading import read_rows

SLIVER = 0.02  # of a zone; digitised borders overlap by less


def read_zones(source: Zones) -> gpd.GeoSeries:
    """A shape for each name. They do not overlap."""
    keys = {key: value for key, value in vars(source).items() if key != "column"}
    frame = read_rows(Outlines(**keys), settlements=False, near=None)
    shapes = {
        name: shapely.union_all(repair(rows, split=False)[0])
        for name, rows in frame.geometry.groupby(_names(frame, source.column, source.path), sort=False)
    }
    without_area = [name for name, shape in shapes.items() if not shape.area]
    if len(without_area) == len(shapes):
        raise InputError(f"zones: {source.path} holds no polygons. Give the borders of the districts.")
    if without_area:
        raise InputError(
            f"zones: in {source.path}, no polygon can be read for {some_of(without_area)}. "
            "Mend those rows, or choose the others with 'where'."
        )
    return _apart(gpd.GeoSeries(shapes, crs=frame.crs), source.path)


def _names(frame: gpd.GeoDataFrame, column: str | None, path: Path) -> pd.Series:
    column = find_column(frame, column, path) if column else _name_column(frame, path)
    if column is None:
        return pd.Series(np.arange(1, len(frame) + 1), frame.index).astype(str)
    names = frame[column].convert_dtypes().astype("string").str.strip()  # a code of 7.0 is 7
    if unnamed := (names.fillna("") == "").sum():
        raise InputError(f"zones: {unnamed} rows of {path} have no '{column}'. Name them, or give 'column'.")
    return names


def _name_column(frame: gpd.GeoDataFrame, path: Path) -> str | None:
    """The one column of text that best tells the rows apart. None if the file has no text."""
    texts = frame[attribute_columns(frame)].select_dtypes(["object", "string"])
    distinct = texts.astype("string").replace("", None).nunique()
    best = list(distinct.index[(distinct == distinct.max()) & (distinct > 0)])
    named = [column for column in best if "name" in column.lower()] or best
    if len(named) > 1:
        raise InputError(
            f"zones: the names in {path} may be in {some_of(named)}. Choose one, as in "
            f"zones.path={path.name} zones.column={named[0]}."
        )
    return named[0] if named else None


def _apart(zones: gpd.GeoSeries, path: Path) -> gpd.GeoSeries:
    """A sliver that two share goes to the first."""
    shapes, index = zones.to_numpy(), zones.sindex
    earlier = [near[near < number] for number, near in enumerate(map(index.query, shapes))]
    kept = geometry_array(without(shapes[[n]], shapes[others])[0] for n, others in enumerate(earlier))
    if len(shared := zones.index[shapely.area(kept) < (1 - SLIVER) * shapely.area(shapes)]):
        raise InputError(
            f"zones: in {path}, other zones overlap {some_of(list(shared))}, so ground would count twice. "
            "Choose one level of districts with 'layer' or 'where'."
        )
    return gpd.GeoSeries(kept, zones.index, crs=zones.crs)
