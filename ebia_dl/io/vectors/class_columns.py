"""Noticing a column that sorts a file's rows into classes, of which only some may be settlements."""

import re
from pathlib import Path

import geopandas as gpd
import pandas as pd

from ebia_dl.errors import InputError
from ebia_dl.io.vectors.attributes import attribute_columns, commonest, without_number
from ebia_dl.io.vectors.kml import FOLDER
from ebia_dl.text.parsing import normalise_name

FEW_CLASSES = 15
# A file that was dissolved by class has each class once, so only the column's name tells.
_NAMED_SO = re.compile(
    rf".*(class|land_?use|land_?cover|lulc).*|label|type|kind|category|{FOLDER}"
    r"|gridcode|dn|raster_val|mask|is_settlement"
)
# Rows that differ only in these are all settlements.
_SETTLEMENT_KINDS = r"(rural_)?(village|hamlet|town)s?|city|linear|clustered|nucleated|scattered|dispersed"


def require_one_class(frame: gpd.GeoDataFrame, path: Path) -> None:
    """Refuse a file whose rows may not all be settlements."""
    for name in attribute_columns(frame):
        if _holds_classes(frame[name].dropna(), normalise_name(name)):
            raise InputError(
                f"The column '{name}' of {path} holds {', '.join(commonest(frame[name])[:8])}. Say which of "
                f"these are settlements, as in {{path: …, where: {{{name}: [VALUE]}}}}; or give 'where: all'."
            )


def _holds_classes(column: pd.Series, name: str) -> bool:
    words = column.map(normalise_name).astype(str)
    is_name = "name" in name or name == "description"
    counts = (words.map(without_number) if is_name else words)[words != ""].value_counts()
    # Measures, dates and sentences are no classes.
    is_other = name.startswith("share_") or counts.index.str.match(r"-?\d*\.\d|\d{4}[_/]\d|.{60}").any()
    if len(counts) < 2 or is_other or counts.index.str.fullmatch(_SETTLEMENT_KINDS).all():
        return False
    if _NAMED_SO.fullmatch(name):
        return True
    if len(counts) > FEW_CLASSES or counts.mean() < 2:
        return False
    if pd.api.types.is_numeric_dtype(column):
        return _are_codes(counts)
    # A few places may share a name, such as the one that a program gives them.
    return bool((counts > 1).sum() >= 1 + is_name)


def _are_codes(counts: pd.Series) -> bool:
    """Whether whole numbers are those of a mask or a legend, and no counts or years."""
    numbers = pd.to_numeric(counts.index.to_series(), errors="coerce")
    if set(numbers) == {0, 1}:
        return True
    are_years = numbers[~numbers.isin([0, 9999])].between(1900, 2100).all()  # those two stand for no year
    return bool(counts.min() > 1 and counts.mean() >= 3 and not are_years)
