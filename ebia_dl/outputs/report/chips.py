"""The page on which a person labels points. It holds nothing of the map."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import geopandas as gpd
import numpy as np

from ebia_dl.common.atomic import atomic_write
from ebia_dl.common.hashing import digest
from ebia_dl.geo.crs import WGS84
from ebia_dl.outputs.report.page import render_template
from ebia_dl.outputs.report.pictures import NOT_SEEN, to_data_url
from ebia_dl.text.entities import Wording
from ebia_dl.tiling.raster import Raster

PAGE = "chips.html"
REACH_M = 600
MOST_SHOWN = 2000  # the points are in random order, so the first are a sample too


class Question(NamedTuple):
    column: str
    title: str
    images: Sequence[Raster]  # (3, y, x) bytes, in the points' CRS


def write_chips(
    folder: Path, points: gpd.GeoSeries, questions: Sequence[Question], credits: str, wording: Wording
) -> None:
    points = points[:MOST_SHOWN]
    chips = [[_chips(image, points) for image in question.images] for question in questions]
    places = points.to_crs(WGS84).get_coordinates().round(7).to_numpy().tolist()
    titles = {question.column: question.title for question in questions}
    shown = [
        {"longitude": x, "latitude": y, "chips": [[urls[number] for urls in each] for each in chips]}
        for number, (x, y) in enumerate(places)
    ]
    data = {"key": digest(places, titles), "questions": titles, "points": shown}
    sought = wording("a settlement") if wording.entity else "a settlement, with its gardens, trees and ponds"
    with atomic_write(folder / PAGE) as partial:
        partial.write_text(render_template(PAGE, data=data, sought=sought, credits=credits), encoding="utf-8")


def _chips(image: Raster, points: gpd.GeoSeries) -> list[str]:
    """Under one stretch for all of them, since one for the whole site leaves villages murky."""
    half = round(REACH_M / image.grid.resolution)
    windows = [image.grid.around(point.bounds).grow(half) for point in points]
    chips = np.moveaxis(np.stack([image.read(window) for window in windows]), 1, -1)
    if (is_seen := (chips != NOT_SEEN).any(-1)).any():
        low, high = np.percentile(chips[is_seen], [0.5, 99.5], axis=0)
        chips[is_seen] = 255 * np.clip((chips[is_seen] - low) / np.maximum(high - low, 1), 0, 1) ** 0.75
    return [to_data_url(chip, exact=True) for chip in chips]
