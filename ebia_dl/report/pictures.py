"""Rasters as colour images."""

import io
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from matplotlib import colormaps
from PIL import Image

from ebia_dl.features.inputs import Inputs
from ebia_dl.geo.grid import Grid, Window
from ebia_dl.labels.legends import COLOURS
from ebia_dl.report.page import data_url
from ebia_dl.support.arrays import Array

MAX_SIDE = 2048  # pixels; larger sites are thinned out
TRUE_COLOUR, FALSE_COLOUR = ("red", "green", "blue"), ("nir", "red", "green")
NOT_SEEN = (32, 38, 44)


def overview(read: Callable[[Window], Array], grid: Grid) -> Array:
    """The whole raster, with every nth pixel if it is large."""
    step = -(-max(grid.height, grid.width) // MAX_SIDE)
    size = step * max(512 // step, 1)
    strips = grid.window.split(size, grid.width)
    return np.block(
        [[read(tile)[..., ::step, ::step].copy() for tile in strip.split(size, size)] for strip in strips]
    )


@dataclass(frozen=True)
class Backdrop:
    """A site's median composite in colour."""

    inputs: Inputs
    roles: tuple[str, str, str] = TRUE_COLOUR

    def read(self, window: Window) -> Array:
        """(3, y, x) bytes."""
        composite = self.inputs.composite
        names = [
            f"{role if role in composite.variables else composite.variables[0]}_p50" for role in self.roles
        ]
        values = np.concatenate(
            [composite.stored.read(window, slice(i, i + 1)) for i in map(composite.names.index, names)]
        )
        mean, spread = np.array([self.inputs.statistics[name] for name in names]).T[..., None, None]
        colours = (np.clip((values - mean) / spread / 5.5 + 0.33, 0, 1) ** 0.85) * 255
        return np.where(np.isnan(values), np.reshape(NOT_SEEN, (3, 1, 1)), colours).astype(np.uint8)

    @cached_property
    def whole(self) -> Array:
        """(y, x, 3) bytes."""
        return np.moveaxis(overview(self.read, self.inputs.grid), 0, -1)


def cover_colours(classes: Array) -> Array:
    table = np.full((256, 3), NOT_SEEN, np.uint8)
    table[list(COLOURS)] = list(COLOURS.values())
    return np.asarray(table[classes])


def probability_colours(values: Array) -> Array:
    colours = colormaps["cividis"](np.nan_to_num(values), bytes=True)[..., :3]
    return np.where(np.isnan(values)[..., None], np.array(NOT_SEEN, np.uint8), colours)


def encoded(colours: Array, exact: bool = False) -> str:
    """(y, x, 3) bytes as a data URL."""
    Image.fromarray(colours).save(
        buffer := io.BytesIO(), "webp", lossless=exact, quality=30 if exact else 90, method=1
    )
    return data_url(buffer.getvalue(), "webp")
