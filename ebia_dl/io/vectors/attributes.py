"""Choosing a vector file's rows by its columns."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd

from ebia_dl.errors import InputError, some_of, suggest, unless_checked
from ebia_dl.io.vectors.kml import FOLDER, FOLDERS, LINK
from ebia_dl.text.parsing import normalise_name

_MOST_OFFERED = 40
_ASK_FOR_ENCODING = "If its words look wrong, give their encoding: {path: …, encoding: gbk}."


def rows_where(
    frame: gpd.GeoDataFrame, where: Mapping[str, Sequence[object]], path: Path, *, must_be_whole: bool = False
) -> gpd.GeoDataFrame:
    """The rows that have one of the wanted values in each column, whatever their case or type.

    With `must_be_whole` it refuses to leave out rows that may be meant too: numbered ones, and subfolders.
    """
    chosen, meant = pd.Series(True, frame.index), pd.Series(True, frame.index)
    for name, wanted in where.items():
        column = find_column(frame, name, path)
        cells = frame[FOLDERS].explode() if column == FOLDER and FOLDERS in frame else frame[column]
        words = cells.map(normalise_name).astype(str)
        exact, related = [], []
        for value in wanted:
            if not (found := _matches(words, normalise_name(value))).any():
                raise InputError(
                    f"No row of {path} has '{value}' in the column '{column}'. "
                    f"{_offer(str(value), commonest(cells))}"
                )
            # A folder that holds only subfolders stands for them.
            own = found.groupby(level=0).last()
            exact.append(own if own.any() else found.groupby(level=0).any())
            related.append(
                (found | (words.map(without_number) == normalise_name(value))).groupby(level=0).any()
            )
        chosen &= np.any(exact, axis=0)
        meant &= np.any(related, axis=0)
    if must_be_whole and (left := meant & ~chosen).any():
        others = [value for name in where for value in commonest(frame[find_column(frame, name, path)][left])]
        raise InputError(
            f"{path}: {left.sum()} rows would be left out that are in a subfolder of those in 'where', or "
            f"are named like them with a number ({some_of(others)}). List those that are settlements too; "
            f"'village*' stands for all that start so. {unless_checked('reference')}"
        )
    return frame[chosen]


def _matches(words: pd.Series, wanted: str) -> pd.Series:
    """The cells that are `wanted`. If there are none, a number after it or leading zeros are ignored."""
    if (found := words == wanted).any():
        return found
    if wanted.endswith("*"):
        return words.str.startswith(wanted[:-1])
    if re.fullmatch(r"[\d.]+", wanted):
        return pd.to_numeric(words, errors="coerce") == pd.to_numeric(wanted, errors="coerce")
    return words.map(without_number) == wanted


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
    return [column for column in frame.columns if column not in (frame.geometry.name, FOLDERS, LINK)]


def commonest(column: pd.Series) -> list[str]:
    texts = column.dropna().map(lambda value: str(value).removesuffix(".0"))
    return list(texts.value_counts().index[:_MOST_OFFERED])
