"""A vector file's columns: choosing rows by them, and noticing rows that are not settlements."""

import logging
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd

from ebia_dl.errors import InputError, suggest
from ebia_dl.parsing import normalise_name

log = logging.getLogger(__name__)

FOLDER = "folder"  # the column that a KML's folders are read into
_SURE_CLASS_COLUMN = re.compile(r".*(class|clase|klasse|land_?use|land_?cover|lulc).*")
_PIXEL_VALUE = r"gridcode|dn|value|(raster|pixel)_?val(ue)?|mask|pred(iction)?"  # of a vectorised raster
_CLASS_COLUMN = re.compile(
    rf"{_SURE_CLASS_COLUMN.pattern}|{_PIXEL_VALUE}|m?c_?id|cls|lc|cover|code"
    r"|(label|type|typ|tipo|categor\w+|kind)(_?(id|code|name|value))?|(is_?)?(settlement|village)"
)
_ANSWER_COLUMN = re.compile(rf"(class|label)(_?(id|value))?|{_PIXEL_VALUE}|(is_?)?(settlement|village)")
_SETTLEMENT = re.compile(
    r"settle|village|hamlet|town|city|urban|rural|resident|built|build|farmstead|farmyard|dwelling|dorf"
    r"|siedlung|stadt|hameau|ville|bourg|pueblo|aldea|poblado"
)
_OTHER = re.compile(
    r"(non?|not)_?(settle|village|urban|rural|built|resid).*|other|background|negative"
    r"|(.*_)?(forests?|woods?|woodland|trees?|water|waterbody|lake|river|wetland|crops?|cropland|farmland|fields?"
    r"|agriculture|grass|grassland|meadow|pasture|shrubs?|shrubland|scrub|vegetation|bare|barren|roads?|cloud"
    r"|wald|wasser|acker|foret|eau|bosque|agua)(_.*)?"
)
_PLAIN_SETTLEMENT = re.compile(r"(rural_)?(settlement|village|hamlet|town)s?|urban|residential|built_?(up)?")
_NO = {"0", "no"}
_MOST_CLASSES = 40


def rows_where(
    frame: gpd.GeoDataFrame, where: Mapping[str, Sequence[object]], path: Path
) -> gpd.GeoDataFrame:
    """The rows that have one of the wanted values in each column, whatever their case or type."""
    chosen = pd.Series(True, frame.index)
    for name, wanted in where.items():
        column = find_column(frame, name, path)
        words = frame[column].map(normalise_name)
        matches = [
            (words == normalise_name(value)) | (words.map(_strip_number) == normalise_name(value))
            for value in wanted
        ]
        for value, rows in zip(wanted, matches, strict=True):
            if not rows.any():
                raise InputError(
                    f"No row of {path} has '{value}' in the column '{column}'. "
                    f"{suggest(str(value), _commonest(frame[column]))}"
                )
        chosen &= np.any(matches, axis=0)
    return frame[chosen]


def _strip_number(word: str) -> str:
    """People number the shapes that they draw: village 1, village 2."""
    return re.sub(r"(?<=[a-z]{3})_?\d+$", "", word)


def find_column(frame: gpd.GeoDataFrame, name: str, path: Path) -> str:
    columns = {normalise_name(column): str(column) for column in attribute_columns(frame)}
    if normalise_name(name) not in columns:
        remedy = suggest(name, columns.values()) if columns else "It has none."
        raise InputError(f"{path} has no column '{name}'. {remedy}")
    return columns[normalise_name(name)]


def attribute_columns(frame: gpd.GeoDataFrame) -> list[str]:
    return [column for column in frame.columns if column != frame.geometry.name]


def check_all_settlements(frame: gpd.GeoDataFrame, path: Path) -> None:
    """Refuse a file with a column that calls some rows something else; warn of one that may."""
    for column in attribute_columns(frame):
        name = normalise_name(column)
        words = set(frame[column].dropna().map(normalise_name)) - {""}
        is_class_column = bool(_CLASS_COLUMN.fullmatch(name))
        if name in ("name", FOLDER):
            _check_names(words, column, path)
        if not 2 <= len(words) <= _MOST_CLASSES or ("name" in name and not is_class_column):
            continue
        if any(re.fullmatch(r"-?\d*\.\d+", word) for word in words):  # a measure, such as a share built
            continue
        others = {word for word in words if _OTHER.fullmatch(word)}
        settled = {word for word in words - others if _SETTLEMENT.search(word)}
        repeats = len(words) < frame[column].count()
        example = next(
            (value for value in _commonest(frame[column]) if normalise_name(value) in settled), "VALUE"
        )
        message = (
            f"The column '{column}' of {path} holds {', '.join(_commonest(frame[column])[:8])}. "
            f"Say which of these are settlements: {{path: …, where: {{{column}: [{example}]}}}}."
        )
        is_yes_or_no = len(words) == 2 and words & _NO and _ANSWER_COLUMN.fullmatch(name)
        if (is_class_column and (others or is_yes_or_no)) or (others and settled and repeats):
            raise InputError(message)
        is_id_of_class = name == "id" and 3 * len(words) <= len(frame)  # as QGIS's default column is used
        # A file that was dissolved by class has each once.
        has_classes = _SURE_CLASS_COLUMN.fullmatch(name) or (repeats and (is_class_column or is_id_of_class))
        if has_classes and settled != words:
            log.warning("%s For now, all are taken as settlements.", message)


def _check_names(words: set[str], column: str, path: Path) -> None:
    """In Google Earth a class can only be a name. A place may be called Forest, but hardly Village."""
    stems = sorted(set(map(_strip_number, words)))
    settled = list(filter(_PLAIN_SETTLEMENT.fullmatch, stems))
    others = list(filter(_OTHER.fullmatch, stems))
    if settled and others:
        raise InputError(
            f"The column '{column}' of {path} holds {', '.join([*settled, *others][:8])}. "
            f"Say which of these are settlements: {{path: …, where: {{{column}: [{settled[0]}]}}}}."
        )


def _commonest(column: pd.Series) -> list[str]:
    texts = column.dropna().map(lambda value: str(value).removesuffix(".0"))
    return list(texts.value_counts().index[:_MOST_CLASSES])
