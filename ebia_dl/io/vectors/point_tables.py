"""Points with their columns, from a table, a workbook or a vector file as people save them."""

import csv
from collections.abc import Sequence
from pathlib import Path

import geopandas as gpd
import pandas as pd
import shapely
from python_calamine import CalamineError, CalamineWorkbook

from ebia_dl.config import Samples
from ebia_dl.errors import InputError, suggest
from ebia_dl.geo.crs import WGS84
from ebia_dl.io.vectors.reading import read_features, with_crs
from ebia_dl.text.encodings import read_text
from ebia_dl.text.parsing import COORDINATE_COLUMNS, normalise_cell, parse_number

_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_CRS_COLUMN = "location_srs"  # Collect Earth's
_GEOJSON_COLUMN = ".geo"  # Earth Engine's

Rows = list[list[str]]


def read_point_tables(source: Samples) -> list[gpd.GeoDataFrame]:
    """The file's table, or each of a workbook's. Columns are in lower case, and the index names the rows."""
    path = source.path
    if path.suffix.lower() in _WORKBOOKS:
        sheets = _sheets(source)
        located = {name: _locate(rows, False, source) for name, rows in sheets.items()}
        tables = [
            table.rename(lambda row, name=name: f"{row} of the sheet '{name}'") if len(sheets) > 1 else table
            for name, table in located.items()
            if table is not None
        ]
    elif path.suffix.lower() in (".csv", ".tsv", ".txt"):
        readings = (_locate(rows, mark == ";", source) for mark, rows in _split_lines(source).items())
        tables = next(([table] for table in readings if table is not None), [])
    else:
        frame = read_features(path, source.layer, source.crs, source.encoding).rename(columns=normalise_cell)
        places = shapely.point_on_surface(frame.geometry.to_numpy())
        tables = [frame.set_axis(frame.index + 1).set_geometry(places, crs=frame.crs)]
    if not tables:
        raise InputError(f"{path} has no header with 'longitude' and 'latitude', or 'x' and 'y'. Add one.")
    return tables


def first_column(columns: Sequence[str], names: Sequence[str], path: Path) -> str | None:
    """The first of `names` that is among the `columns`."""
    name = next((name for name in names if name in columns), None)
    if list(columns).count(name or "?") > 1:
        raise InputError(f"{path} has two columns named '{name}'. Remove one.")
    return name


def _locate(rows: Rows, decimal_comma: bool, source: Samples) -> gpd.GeoDataFrame | None:
    """None if no row is a header that names coordinates."""
    path = source.path
    for number, row in enumerate(rows[:50], 1):  # a title may stand above the header
        header = [normalise_cell(cell) for cell in row]
        for xs, ys in COORDINATE_COLUMNS:
            if (x := first_column(header, xs, path)) and (y := first_column(header, ys, path)):
                frame = _to_frame(header, rows[number:], number + 1, path)
                xy = [[_number(t, decimal_comma, path, n) for n, t in frame[c].items()] for c in (x, y)]
                points = [None if None in pair else shapely.Point(pair) for pair in zip(*xy, strict=True)]
                crs = WGS84 if xs is COORDINATE_COLUMNS[0][0] else source.crs or _own_crs(frame, path)
                return _with_points(frame, points, crs, path)
        if _GEOJSON_COLUMN in header:
            frame = _to_frame(header, rows[number:], number + 1, path)
            shapes = shapely.from_geojson(frame[_GEOJSON_COLUMN].to_numpy(), on_invalid="ignore")
            return _with_points(frame, list(shapely.point_on_surface(shapes)), WGS84, path)
    return None


def _with_points(
    frame: pd.DataFrame, points: Sequence[shapely.Point | None], crs: str | None, path: Path
) -> gpd.GeoDataFrame:
    return with_crs(gpd.GeoDataFrame(frame, geometry=gpd.GeoSeries(points, frame.index)), crs, path)


def _own_crs(frame: pd.DataFrame, path: Path) -> str | None:
    if len(stated := sorted(set(frame.get(_CRS_COLUMN, ())) - {""})) > 1:
        raise InputError(f"{path} has points in {' and '.join(stated)}. Save them all in one CRS.")
    return stated[0] if stated else None


def _split_lines(source: Samples) -> dict[str, Rows]:
    """The cells under each delimiter."""
    lines = read_text(source.path, source.encoding).splitlines(keepends=True)
    try:
        return {mark: list(csv.reader(lines, delimiter=mark, skipinitialspace=True)) for mark in ",;\t|"}
    except csv.Error as error:
        raise InputError(f"{source.path} is not a table ({error}). Save it again as CSV.") from error


def _sheets(source: Samples) -> dict[str, Rows]:
    path = source.path
    try:
        with CalamineWorkbook.from_path(path) as book:
            if source.layer is not None and source.layer not in book.sheet_names:
                raise InputError(
                    f"{path} has no sheet '{source.layer}'. {suggest(source.layer, book.sheet_names)}"
                )
            names = [source.layer] if source.layer else book.sheet_names
            sheets = {name: book.get_sheet_by_name(name, load_merged_cells=False) for name in names}
    except (OSError, CalamineError) as error:
        raise InputError(f"Cannot read {path} as a workbook ({error}). Save it again.") from error
    # A workbook stores each whole number, such as an id, as a float.
    return {
        name: [
            [str(cell).removesuffix(".0") for cell in row] for row in sheet.to_python(skip_empty_area=False)
        ]
        for name, sheet in sheets.items()
    }


def _to_frame(header: list[str], rows: Sequence[list[str]], first: int, path: Path) -> pd.DataFrame:
    width = max(index for index, name in enumerate(header, 1) if name)
    records = {}
    for number, row in enumerate(rows, first):
        if any(cell.strip() for cell in row[len(header) :]):
            raise InputError(
                f"{path}, row {number}: more cells than the header has. With decimal commas, separate by ';'."
            )
        if any("\n" in cell and cell.count(",") + cell.count(";") >= width - 1 for cell in row):
            raise InputError(f"{path}, row {number}: a quotation mark is not closed. Remove it.")
        if any(cell.strip() for cell in row) and [normalise_cell(cell) for cell in row] != header:
            records[number] = (row + [""] * width)[:width]
    return pd.DataFrame(list(records.values()), list(records), header[:width], dtype=object)


def _number(text: str, decimal_comma: bool, path: Path, row: int) -> float | None:
    try:
        return parse_number(text, decimal_comma) if text.strip() else None
    except ValueError as error:
        raise InputError(f"{path}, row {row}: {error}.") from None
