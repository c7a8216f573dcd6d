"""The answers that people gave for points: settlement or not."""

import logging
from collections.abc import Sequence
from pathlib import Path

import geopandas as gpd
import pandas as pd

from ebia_dl.config import Samples
from ebia_dl.errors import InputError
from ebia_dl.io.vectors.point_tables import first_column, read_point_tables
from ebia_dl.text.parsing import normalise_cell

log = logging.getLogger(__name__)

_LABELS = ("label", "settlement", "is_settlement", "class")
_ANSWERS = {
    **dict.fromkeys(("1", "yes", "y", "true", "settlement", "rural", "wahr", "vrai", "verdadero"), True),
    **dict.fromkeys(
        ("0", "no", "n", "false", "other", "non_settlement", "nonrural", "falsch", "faux", "falso"), False
    ),
}
_BLANKS = ("", "nan", "none", "null", "na", "n/a", "#n/a", "<na>", "?")


def read_points(source: Samples, names: Sequence[str] = ("label",)) -> gpd.GeoDataFrame:
    """Each labelled point once, with a boolean in the columns `names`, and all columns in lower case."""
    path, names = source.path, list(names)
    frame = _answered(read_point_tables(source), names, path)
    is_filled = frame[names].notna()
    if len(halves := frame.index[is_filled.any(axis=1) & ~is_filled.all(axis=1)]):
        raise InputError(f"{path}, row {halves[0]}: fill both '{names[0]}' and '{names[1]}', or neither.")
    labelled = frame[is_filled.all(axis=1)].astype(dict.fromkeys(names, bool))
    if labelled.empty:
        raise InputError(f"{path} has no labels yet. Fill '{names[0]}' with 1 (settlement) or 0.")
    if len(nowhere := labelled[labelled.geometry.isna() | labelled.geometry.is_empty]):
        raise InputError(f"{path}, row {nowhere.index[0]}: it has a label but no position.")
    labelled = _each_once(labelled, names, path)
    if blanks := _identities(frame).nunique() - len(labelled):
        if len(given := set(labelled[names].to_numpy().ravel())) == 1:
            raise InputError(
                f"In {path} no label is {int(not given.pop())}, and {blanks} are empty. An empty cell means "
                "that the point was not looked at, so give every point that was a 1 or a 0."
            )
        log.warning(
            "%s: %d of %d rows have no label, and were left out.", path.name, blanks, blanks + len(labelled)
        )
    return labelled


def _answered(tables: Sequence[gpd.GeoDataFrame], names: Sequence[str], path: Path) -> gpd.GeoDataFrame:
    """The tables as one, with True, False or NaN in the columns `names`."""
    answered = []
    for table in tables:
        answers = {name: _answers(table, name, path) for name in names}
        if missing := [name for name, each in answers.items() if each is None]:
            continue
        answered.append(table.loc[:, ~table.columns.duplicated()].assign(**answers))
    if not answered:
        raise InputError(
            f"{path} has no column '{missing[0]}'. Add one, with 1 for settlement and 0 for other."
        )
    return pd.concat([table.to_crs(answered[0].crs) for table in answered])


def _answers(table: gpd.GeoDataFrame, name: str, path: Path) -> pd.Series | None:
    column = first_column(table.columns, _LABELS if name == "label" else [name], path)
    texts = table[column].map(normalise_cell) if column else None
    if name == "label" and path.suffix.lower() in (".kml", ".kmz") and "description" in table:
        # Google Earth edits no attribute but a placemark's name and description.
        typed = table["description"].map(normalise_cell)
        texts = typed if texts is None else typed.where(typed.isin(_ANSWERS), texts)
    if texts is None:
        return None
    texts = texts.astype(str).str.replace(r"[.,]0+$", "", regex=True)
    if len(odd := texts[~texts.isin([*_ANSWERS, *_BLANKS])]):
        raise InputError(
            f"{path}, row {odd.index[0]}: the label '{odd.iloc[0]}' is neither 1 (settlement) nor 0."
        )
    return texts.map(_ANSWERS)


def _identities(frame: gpd.GeoDataFrame) -> pd.Series:
    """What the rows of one point share. Points that were rounded onto one place still differ in `id`."""
    places = frame.geometry.to_wkt(rounding_precision=6 if frame.crs.is_geographic else 1)
    if is_rounded(frame.geometry):
        return places + frame.get("id", frame.index.to_series()).astype(str)
    return places


def is_rounded(points: gpd.GeoSeries) -> bool:
    """Whether many points all lie on a mesh of about 100 m or more, as after a spreadsheet has cut them."""
    steps = points.get_coordinates().to_numpy() / (0.001 if points.crs.is_geographic else 100)
    return len(steps) >= 10 and bool((abs(steps - steps.round()) < 1e-6).all())


def _each_once(labelled: gpd.GeoDataFrame, names: list[str], path: Path) -> gpd.GeoDataFrame:
    """Several people may have labelled a point, or a sheet was pasted twice."""
    point = _identities(labelled)
    is_disputed = labelled.groupby(point)[names].transform("nunique").gt(1).any(axis=1)
    if is_disputed.any():
        rows = labelled.index[point == point[is_disputed].iloc[0]]
        raise InputError(
            f"{path}, rows {' and '.join(map(str, rows))}: one point is repeated with different labels "
            f"({point[is_disputed].nunique()} such points). Settle on one label for each."
        )
    return labelled[~point.duplicated()]
