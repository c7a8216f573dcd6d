"""Labelled points, from a table or a vector file as people save them."""

import csv
import logging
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

log = logging.getLogger(__name__)

_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_LABELS = ("label", "settlement", "is_settlement", "class")
_ANSWERS = {
    **dict.fromkeys(("1", "yes", "y", "true", "settlement", "rural", "wahr", "vrai", "verdadero"), True),
    **dict.fromkeys(
        ("0", "no", "n", "false", "other", "non_settlement", "nonrural", "falsch", "faux", "falso"), False
    ),
}
_BLANKS = ("", "nan", "none", "null", "na", "n/a", "#n/a", "<na>", "?")


def read_points(source: Samples, name: str = "label") -> gpd.GeoDataFrame:
    """The rows labelled in the column `name`: a point, a boolean `label`, and all columns in lower case."""
    path = source.path
    if path.suffix.lower() in (".csv", ".tsv", ".txt", *_WORKBOOKS):
        frame = _read_table(source)
    else:
        frame = read_features(path, source.layer, source.crs, source.encoding).rename(columns=normalise_cell)
        frame = frame.set_axis(frame.index + 1).set_geometry(
            shapely.point_on_surface(frame.geometry.to_numpy()), crs=frame.crs
        )
    column = _column(frame.columns, _LABELS if name == "label" else [name], path)
    texts = frame[column].map(normalise_cell) if column else None
    if name == "label" and path.suffix.lower() in (".kml", ".kmz") and "description" in frame:
        # Google Earth edits no attribute but a placemark's name and description.
        typed = frame["description"].map(normalise_cell)
        texts = typed if texts is None else typed.where(typed.isin(_ANSWERS), texts)
    if texts is None:
        raise InputError(f"{path} has no column '{name}'. Add one, with 1 for settlement and 0 for other.")
    texts = texts.str.replace(r"[.,]0+$", "", regex=True)
    if len(odd := texts[~texts.isin([*_ANSWERS, *_BLANKS])]):
        raise InputError(
            f"{path}, row {odd.index[0]}: the label '{odd.iloc[0]}' is neither 1 (settlement) nor 0."
        )
    labelled = frame.assign(label=texts.map(_ANSWERS)).dropna(subset="label").astype({"label": bool})
    if labelled.empty:
        raise InputError(f"{path} has no labels yet. Fill '{column or name}' with 1 (settlement) or 0.")
    if len(nowhere := labelled[labelled.geometry.isna() | labelled.geometry.is_empty]):
        raise InputError(f"{path}, row {nowhere.index[0]}: it has a label but no position.")
    if len(labelled) < len(frame):
        log.warning(
            "%s: %d of %d rows have no label, and were left out.",
            path.name,
            len(frame) - len(labelled),
            len(frame),
        )
    return labelled


def _column(columns: Sequence[str], names: Sequence[str], path: Path) -> str | None:
    name = next((name for name in names if name in columns), None)
    if list(columns).count(name or "?") > 1:
        raise InputError(f"{path} has two columns named '{name}'. Remove one.")
    return name


def _read_table(source: Samples) -> gpd.GeoDataFrame:
    path = source.path
    for rows, decimal_comma in _candidate_tables(source):
        for number, row in enumerate(rows[:50], 1):  # a title may stand above the header
            header = [normalise_cell(cell) for cell in row]
            for xs, ys in COORDINATE_COLUMNS:
                if (x := _column(header, xs, path)) and (y := _column(header, ys, path)):
                    frame = _to_frame(header, rows[number:], number + 1, path)
                    xy = [[_number(t, decimal_comma, path, n) for n, t in frame[c].items()] for c in (x, y)]
                    points = [None if None in pair else shapely.Point(pair) for pair in zip(*xy, strict=True)]
                    located = gpd.GeoDataFrame(frame, geometry=gpd.GeoSeries(points, frame.index))
                    return with_crs(located, WGS84 if xs is COORDINATE_COLUMNS[0][0] else source.crs, path)
    raise InputError(f"{path} has no header with 'longitude' and 'latitude', or 'x' and 'y'. Add one.")


def _candidate_tables(source: Samples) -> list[tuple[list[list[str]], bool]]:
    """The cells under each way to read the file, and whether its commas can only be decimal."""
    if source.path.suffix.lower() in _WORKBOOKS:
        return [(rows, False) for rows in _sheets(source)]
    lines = read_text(source.path, source.encoding).splitlines(keepends=True)
    try:
        return [
            (list(csv.reader(lines, delimiter=mark, skipinitialspace=True)), mark == ";") for mark in ",;\t|"
        ]
    except csv.Error as error:
        raise InputError(f"{source.path} is not a table ({error}). Save it again as CSV.") from error


def _sheets(source: Samples) -> list[list[list[str]]]:
    path = source.path
    try:
        with CalamineWorkbook.from_path(path) as book:
            if source.layer is not None and source.layer not in book.sheet_names:
                raise InputError(
                    f"{path} has no sheet '{source.layer}'. {suggest(source.layer, book.sheet_names)}"
                )
            names = [source.layer] if source.layer else book.sheet_names
            sheets = [book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names]
    except (OSError, CalamineError) as error:
        raise InputError(f"Cannot read {path} as a workbook ({error}). Save it again.") from error
    # A workbook stores each whole number, such as an id, as a float.
    return [[[str(cell).removesuffix(".0") for cell in row] for row in rows] for rows in sheets]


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
