"""A page that shows points in the imagery of two years, for a person to label."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import rasterio
from rasterio.errors import RasterioIOError

from ebia_dl.common.arrays import Array
from ebia_dl.common.atomic import atomic_write
from ebia_dl.errors import InputError
from ebia_dl.geo.grid import Window
from ebia_dl.outputs.report.page import render_template
from ebia_dl.outputs.report.pictures import to_data_url

REACH_M = 600


def write_chips(path: Path, points: Array, images: Mapping[int, Path], credits: str) -> None:
    """Points are numbered from 1. `images` are colour GeoTIFFs in their CRS."""
    chips = zip(*(_chips(image, points) for image in images.values()), strict=True)
    html = render_template("chips.html", years=list(images), points=list(chips), credits=credits)
    with atomic_write(path) as partial:
        partial.write_text(html, encoding="utf-8")


def _chips(image: Path, points: Array) -> list[str]:
    try:
        with rasterio.open(image) as file:
            half, chips = round(REACH_M / file.res[0]), []
            for point in points:
                row, col = file.index(point.x, point.y)
                window = Window(row - half, col - half, 2 * half + 1, 2 * half + 1)
                inner = window.overlap(Window(0, 0, *file.shape))
                chip = np.zeros((3, *window.shape), np.uint8)
                rows, cols = inner.within(Window(0, 0, *file.shape))
                chip[:, *inner.within(window)] = file.read(
                    window=((rows.start, rows.stop), (cols.start, cols.stop))
                )
                chips.append(to_data_url(np.moveaxis(chip, 0, -1), exact=True))
            return chips
    except RasterioIOError as error:
        raise InputError(f"Cannot read {image}. Run 'ebia change' again.") from error
