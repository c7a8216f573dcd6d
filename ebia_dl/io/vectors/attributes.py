"""A vector file's columns: choosing rows by them, and noticing rows that are not settlements."""

import logging
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd

from ebia_dl.common.arrays import Array
from ebia_dl.errors import InputError, some_of, suggest
from ebia_dl.io.vectors import class_words
from ebia_dl.io.vectors.kml import FOLDER, FOLDERS
from ebia_dl.text.parsing import normalise_name

log = logging.getLogger(__name__)

_MOST_CLASSES = 40
_FEW_CLASSES = 15  # in a column whose name says nothing
_ASK_FOR_ENCODING = "If its words look wrong, give their encoding: {path: …, encoding: gbk}."


def rows_where(
    frame: gpd.GeoDataFrame, where: Mapping[str, Sequence[object]], path: Path
) -> gpd.GeoDataFrame:
    """The rows that have one of the wanted values in each column, whatever their case or type."""
    chosen = pd.Series(True, frame.index)
    for name, wanted in where.items():
        column = find_column(frame, name, path)
        is_folder = column == FOLDER and FOLDERS in frame
        cells = frame[FOLDERS].explode() if is_folder else frame[column]
        matches = [_matches(cells, value).groupby(level=0).any() for value in wanted]
        for value, rows in zip(wanted, matches, strict=True):
            if not rows.any():
                raise InputError(
                    f"No row of {path} has '{value}' in the column '{column}'. "
                    f"{_offer(str(value), _commonest(cells))}"
                )
        taken = np.any(matches, axis=0)
        if is_folder:
            named = np.any([_matches(frame[FOLDER], value) for value in wanted], axis=0)
            taken &= named | _in_subfolders(frame[FOLDER], taken & ~named, path)
        chosen &= taken
    return frame[chosen]


def _matches(cells: pd.Series, value: object) -> pd.Series:
    """The cells that are `value`. Only if none is do a code's leading zeros not count."""
    words, wanted = cells.map(normalise_name), normalise_name(value)
    found = (words == wanted) | (words.map(_strip_number) == wanted)
    if found.any() or not re.fullmatch(r"[\d.]+", wanted):
        return found
    return pd.to_numeric(words, errors="coerce") == pd.to_numeric(wanted, errors="coerce")


def _in_subfolders(folders: pd.Series, is_inside: Array, path: Path) -> Array:
    """A folder takes in those in it, unless their names say that they hold something else."""
    is_other = folders.map(
        lambda name: bool(class_words.OTHER.fullmatch(_strip_number(normalise_name(name))))
    ).to_numpy()
    for rows, verdict in ((is_inside & ~is_other, "taken too"), (is_inside & is_other, "left out")):
        if rows.any():
            names = some_of(list(folders[rows].unique()))
            log.warning("%s: %d outlines in subfolders (%s) were %s.", path.name, rows.sum(), names, verdict)
    return np.asarray(is_inside & ~is_other)


def _offer(word: str, known: Collection[str]) -> str:
    is_plain = all(each.isascii() for each in known)
    return suggest(word, known) + ("" if is_plain else f" {_ASK_FOR_ENCODING}")


def _strip_number(word: str) -> str:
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


def check_all_settlements(frame: gpd.GeoDataFrame, path: Path) -> None:
    """Refuse a file with a column that calls some rows something else; warn of one that may."""
    for column in attribute_columns(frame):
        name = normalise_name(column)
        words = set(frame[column].dropna().map(normalise_name)) - {""}
        is_class_column = bool(class_words.CLASS_COLUMN.fullmatch(name))
        if name in ("name", FOLDER):
            _check_names(words, column, path)
        has_few_words = _has_few_words(frame[column], are_names="name" in name or name == "description")
        if not 2 <= len(words) <= _MOST_CLASSES or ("name" in name and not is_class_column):
            if has_few_words:
                log.warning(
                    "%s For now, all are taken as settlements.", _ask_which(frame, column, set(), path)
                )
            continue
        if any(re.fullmatch(r"-?\d*\.\d+", word) for word in words):  # a measure, such as a share built
            continue
        others = {word for word in words if class_words.OTHER.fullmatch(word)}
        settled = {word for word in words - others if class_words.SETTLEMENT.search(word)}
        repeats = len(words) < frame[column].count()
        message = _ask_which(frame, column, settled, path)
        is_yes_or_no = (
            len(words) == 2 and words & class_words.NO and class_words.ANSWER_COLUMN.fullmatch(name)
        )
        if (is_class_column and (others or is_yes_or_no)) or (others and settled and repeats):
            raise InputError(message)
        is_id_of_class = name == "id" and 3 * len(words) <= len(frame)  # as QGIS's default column is used
        # A file that was dissolved by class has each once.
        has_classes = class_words.SURE_CLASS_COLUMN.fullmatch(name) or (
            repeats and (is_class_column or is_id_of_class)
        )
        if (has_classes or has_few_words or _has_few_codes(frame[column])) and settled != words:
            log.warning("%s For now, all are taken as settlements.", message)


def _has_few_words(column: pd.Series, are_names: bool) -> bool:
    """Whether a column sorts the rows into a few kinds, whatever it and they are called."""
    words = (
        column[column.map(lambda value: isinstance(value, str)).astype(bool)].astype(str).map(normalise_name)
    )
    counts = (words.map(_strip_number) if are_names else words)[words != ""].value_counts()
    if any(re.match(r"\d{4}[_/]\d|.{60}", word) for word in counts.index):  # dates, or sentences
        return False
    is_of_settlements = all(class_words.SETTLEMENT.search(word) for word in counts.index)
    # A few places may share a name, such as the one that a program gives them.
    repeated = (counts > 1).sum() >= 1 + are_names and counts.sum() >= 2 * len(counts)
    return bool(2 <= len(counts) <= _FEW_CLASSES and repeated and not is_of_settlements)


def _has_few_codes(column: pd.Series) -> bool:
    """Whether a few whole numbers, each used again and again, may be the codes of a legend."""
    if not pd.api.types.is_numeric_dtype(column):
        return False
    counts = column.value_counts()
    stated = counts.index.difference([0, 9999]).to_series()  # which stand for no year
    are_years = len(stated) > 0 and stated.between(1900, 2100).all()
    return bool(len(counts) <= _FEW_CLASSES and counts.min() > 1 and counts.mean() >= 3 and not are_years)


def _ask_which(frame: gpd.GeoDataFrame, column: str, settled: set[str], path: Path) -> str:
    values = _commonest(frame[column])
    example = next((value for value in values if normalise_name(value) in settled), "VALUE")
    return (
        f"The column '{column}' of {path} holds {', '.join(values[:8])}. "
        f"Say which of these are settlements: {{path: …, where: {{{column}: [{example}]}}}}."
    )


def _check_names(words: set[str], column: str, path: Path) -> None:
    """In Google Earth a class can only be a name. A place may be called Forest, but hardly Village."""
    stems = sorted(set(map(_strip_number, words)))
    settled = list(filter(class_words.PLAIN_SETTLEMENT.fullmatch, stems))
    others = list(filter(class_words.OTHER.fullmatch, stems))
    if settled and others:
        raise InputError(
            f"The column '{column}' of {path} holds {', '.join([*settled, *others][:8])}. "
            f"Say which of these are settlements: {{path: …, where: {{{column}: [{settled[0]}]}}}}."
        )


def _commonest(column: pd.Series) -> list[str]:
    texts = column.dropna().map(lambda value: str(value).removesuffix(".0"))
    return list(texts.value_counts().index[:_MOST_CLASSES])
