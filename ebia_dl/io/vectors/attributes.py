"""Choosing a vector file's rows by its columns."""

import logging
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd

from ebia_dl.errors import InputError, some_of, suggest
from ebia_dl.io.vectors.kml import FOLDER, FOLDERS
from ebia_dl.text.parsing import normalise_name

log = logging.getLogger(__name__)

_MOST_OFFERED = 40
_ASK_FOR_ENCODING = "If its words look wrong, give their encoding: {path: …, encoding: gbk}."


def rows_where(
    frame: gpd.GeoDataFrame, where: Mapping[str, Sequence[object]], path: Path
) -> gpd.GeoDataFrame:
    """The rows that have one of the wanted values in each column, whatever their case or type."""
    chosen = pd.Series(True, frame.index)
    for name, wanted in where.items():
        column = find_column(frame, name, path)
        is_folder = column == FOLDER and FOLDERS in frame  # which takes in the folders in it
        cells = frame[FOLDERS].explode() if is_folder else frame[column]
        matches = [_matches(cells, value).groupby(level=0).any() for value in wanted]
        for value, rows in zip(wanted, matches, strict=True):
            if not rows.any():
                raise InputError(
                    f"No row of {path} has '{value}' in the column '{column}'. "
                    f"{_offer(str(value), commonest(cells))}"
                )
        chosen &= np.any(matches, axis=0)
        if is_folder and len(names := frame[FOLDER][chosen].unique()) > len(wanted):
            log.warning("%s: subfolders were taken too. The folders are %s.", path.name, some_of(list(names)))
    return frame[chosen]


def _matches(cells: pd.Series, value: object) -> pd.Series:
    """The cells that are `value`. Only if none is do a code's leading zeros not count."""
    words, wanted = cells.map(normalise_name), normalise_name(value)
    found = (words == wanted) | (words.map(without_number) == wanted)
    if found.any() or not re.fullmatch(r"[\d.]+", wanted):
        return found
    return pd.to_numeric(words, errors="coerce") == pd.to_numeric(wanted, errors="coerce")


def _offer(word: str, known: Collection[str]) -> str:
    is_plain = all(each.isascii() for each in known)
    return suggest(word, known) + ("" if is_plain else f" {_ASK_FOR_ENCODING}")


def without_number(word: str) -> str:
    """People number the shapes that they draw: village 1, village 2."""
    return re.sub(r"(?:(?<=[^\W\d_]{3})|(?<=[\u3040-\u9fff]))_?\d+$", "", word)


def find_column(frame: gpd.GeoDataFrame, name: str, path: Path) -> str:
    columns = {normalise_name(column): str(column) for column in attribute_columns(frame)}
    if normalise_name(name) not in columns:
        remedy = _offer(name, columns.values()) if columns else "It has none."
        raise InputError(f"{path} has no column '{name}'. {remedy}")
    return columns[normalise_name(name)]


def attribute_columns(frame: gpd.GeoDataFrame) -> list[str]:
    return [column for column in frame.columns if column not in (frame.geometry.name, FOLDERS)]


def commonest(column: pd.Series) -> list[str]:
    texts = column.dropna().map(lambda value: str(value).removesuffix(".0"))
    return list(texts.value_counts().index[:_MOST_OFFERED])
