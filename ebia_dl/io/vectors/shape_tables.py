"""Reading shapes from a large CSV in batches: from a column of WKT or GeoJSON, or from coordinates."""

import csv
import gzip
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from ebia_dl.common.arrays import Array
from ebia_dl.errors import InputError
from ebia_dl.io.vectors.geoparquet import BATCH_ROWS
from ebia_dl.text.encodings import detect_encoding
from ebia_dl.text.parsing import COORDINATE_COLUMNS, normalise_cell

HEAD_BYTES = 2**16
_DECIMAL = re.compile(r"-?\d+[.,]\d+")
_WKT = re.compile(r"\s*(MULTI)?(POLYGON|POINT)[ ZM]*\(", re.IGNORECASE)
_GEOJSON = re.compile(r'\s*\{.*"coordinates".*\}\s*')
_PLUS_CODE = re.compile(r"[2-9CFGHJMPQRVWX]{8}\+[2-9CFGHJMPQRVWX]+")


@dataclass(frozen=True)
class ShapeTable:
    path: Path
    encoding: str
    delimiter: str
    skipped: int  # lines above the first row
    columns: Sequence[int]  # one of WKT or GeoJSON, or x and y
    may_be_degrees: bool

    @classmethod
    def open(cls, path: Path) -> "ShapeTable":
        """Some of Open Buildings' files have no header, so shapes are known by their text."""
        head = read_head(path)
        encoding = detect_encoding(head) or "utf-8"
        lines = re.split(r"\r\n|\r|\n", head.decode(encoding, "replace").replace("\0", ""))[:50]
        tables = {mark: list(csv.reader(lines, delimiter=mark, skipinitialspace=True)) for mark in ";\t|,"}
        for mark, rows in tables.items():
            for number, row in enumerate(rows):
                for column, cell in enumerate(row):
                    if _is_shape(cell):
                        return cls(path, encoding, mark, _first_row(rows[: number + 1]), [column], True)
        for mark, rows in tables.items():
            for number, row in enumerate(rows, 1):
                header = list(map(normalise_cell, row))
                for names in COORDINATE_COLUMNS:
                    xs, ys = ([n for n, name in enumerate(header) if name in each] for each in names)
                    if len(xs) == len(ys) == 1 and not re.search("POLYGON", "".join(lines[1:])):
                        return cls(path, encoding, mark, number, xs + ys, names is COORDINATE_COLUMNS[0])
            if rows and len(first := rows[0]) == 5 and _PLUS_CODE.fullmatch(first[-1]):
                return cls(path, encoding, mark, 0, [1, 0], True)  # Open Buildings' points: latitude is first
        raise InputError(
            f"{path} has neither a column of WKT nor a header with 'longitude' and 'latitude'. Add one; "
            "WKT with commas goes in quotes."
        )

    def read(self) -> Iterator[Array]:
        """An empty cell gives None."""
        with pd.read_csv(
            self.path,
            sep=self.delimiter,
            header=None,
            skiprows=self.skipped,
            usecols=self.columns,
            dtype=object,
            encoding=self.encoding,
            encoding_errors="replace",
            skipinitialspace=True,
            compression="gzip" if _is_gzip(self.path) else None,
            chunksize=BATCH_ROWS,
            index_col=False,
        ) as chunks:
            for chunk in chunks:
                cells = chunk[list(self.columns)]
                shapes = _from_text(cells) if len(self.columns) == 1 else _from_coordinates(cells)
                if (is_odd := shapely.is_missing(shapes) & cells.notna().all(axis=1).to_numpy()).any():
                    row = cells[is_odd].iloc[0]
                    raise InputError(
                        f"{self.path}, row {row.name + self.skipped + 1}: '{' '.join(row)[:60]}' is not a "
                        "shape. Mend the row, or remove it."
                    )
                yield shapes


def _first_row(rows: Sequence[Sequence[str]]) -> int:
    """The number of the first that is neither a title nor a header. The last is known to be neither."""
    return next(
        number
        for number, row in enumerate(rows)
        if any(_DECIMAL.fullmatch(cell) or _is_shape(cell) for cell in row) and len(row) == len(rows[-1])
    )


def _is_shape(cell: str) -> bool:
    if _GEOJSON.fullmatch(cell):
        return bool(shapely.from_geojson(cell, "ignore"))
    return bool(_WKT.match(cell) and cell.rstrip().endswith(")") and shapely.from_wkt(cell, "ignore"))


def read_head(path: Path) -> bytes:
    with gzip.open(path) if _is_gzip(path) else path.open("rb") as file:
        return file.read(HEAD_BYTES)


def _is_gzip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def _from_text(cells: pd.DataFrame) -> Array:
    texts = cells.iloc[:, 0].astype("string").str.replace("\xa0", " ")
    values = texts.to_numpy(object, na_value=None)
    if texts.str.startswith("{").any():
        return np.asarray(shapely.from_geojson(values, on_invalid="ignore"))
    return np.asarray(shapely.from_wkt(values, on_invalid="fix"))


def _from_coordinates(cells: pd.DataFrame) -> Array:
    xy = cells.astype("string").apply(
        lambda column: pd.to_numeric(column.str.replace(",", ".").str.replace("−", "-"), errors="coerce")
    )
    xy = xy.to_numpy(float, na_value=np.nan)
    points: Array = shapely.points(np.nan_to_num(xy))
    points[~np.isfinite(xy).all(1)] = None
    return points
