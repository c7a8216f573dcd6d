"""Rasters as colour images."""

import io
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from PIL import Image

from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import Grid, Window
from ebia_dl.imagery.features.composite import Composite
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.labels.legends import COLOURS
from ebia_dl.outputs.report.page import data_url
from ebia_dl.tiling.raster import LazyRaster, Raster

MAX_SIDE = 2048  # pixels; larger sites are thinned out
TRUE_COLOUR, FALSE_COLOUR = ("red", "green", "blue"), ("nir", "red", "green")
HAZE = np.array([0.4, 0.6, 1.0])[:, None, None]  # in red and green, for 1 in blue
BLUE_TO_GREEN = 0.7  # of land under clear air; more blue than this is haze
NOT_SEEN = (32, 38, 44)
# No outline on the map has any of these colours.
_PROBABILITY = LinearSegmentedColormap.from_list("probability", ["#2d1160", "#9a7fd1", "#ffffff"])


def overview(read: Callable[[Window], Array], grid: Grid) -> Array:
    """The whole raster, with every nth pixel if it is large."""
    step = math.ceil(max(grid.height, grid.width) / MAX_SIDE)
    size = step * max(512 // step, 1)
    strips = grid.window.split(size, grid.width)
    return np.block(
        [[read(tile)[..., ::step, ::step].copy() for tile in strip.split(size, size)] for strip in strips]
    )


@dataclass(frozen=True)
class Backdrop:
    """A site's median composite in colour."""

    composite: Composite
    statistics: Mapping[str, tuple[float, float]]  # each feature's mean and standard deviation
    roles: tuple[str, str, str] = TRUE_COLOUR

    @classmethod
    def of(cls, inputs: SiteFeatures) -> "Backdrop":
        return cls(inputs.make_composite(), inputs.measure_statistics())

    def in_false_colour(self) -> "Backdrop":
        return replace(self, roles=FALSE_COLOUR)

    def read(self, window: Window) -> Array:
        """(3, y, x) bytes."""
        composite = self.composite
        names = [
            f"{role if role in composite.variables else composite.variables[0]}_p50" for role in self.roles
        ]
        values = composite.read(window, names)
        mean, spread = np.array([self.statistics[name] for name in names]).T[..., None, None]
        colours = 255 * (_natural_colour if self.roles == TRUE_COLOUR else _stretched)(values, mean, spread)
        return np.where(np.isnan(values), np.reshape(NOT_SEEN, (3, 1, 1)), colours).astype(np.uint8)

    def in_both_colours(self) -> list[Raster]:
        return [LazyRaster(self.composite.grid, "", each.read) for each in (self, self.in_false_colour())]

    @cached_property
    def thumbnail(self) -> Array:
        """(y, x, 3) bytes."""
        return np.moveaxis(overview(self.read, self.composite.grid), 0, -1)


def _stretched(values: Array, mean: Array, spread: Array) -> Array:
    """Each band from 0 to 1, by its own spread."""
    return np.asarray(np.clip((values - mean) / spread / 5.5 + 0.33, 0, 1) ** 0.85)


def _natural_colour(values: Array, mean: Array, spread: Array) -> Array:
    """Red, green and blue from 0 to 1, less the haze and under one gain, so that their balance is kept."""
    _, green, blue = mean
    if blue > green:  # only in raw counts and thick haze, which have no balance to keep
        return _stretched(values, mean, spread)
    haze = HAZE * np.maximum(blue - BLUE_TO_GREEN * green, 0) / (1 - BLUE_TO_GREEN * HAZE[1])
    haze = np.minimum(haze, np.maximum(mean - 1.5 * spread, 0))  # the darkest ground must not turn black
    white = np.max(1.5 * (mean - haze) + 3.5 * spread)
    return np.asarray(np.clip((values - haze) / white, 0, 1) ** 0.75)


def cover_colours(classes: Array) -> Array:
    table = np.full((256, 3), NOT_SEEN, np.uint8)
    table[list(COLOURS)] = list(COLOURS.values())
    return np.asarray(table[classes])


def probability_colours(values: Array) -> Array:
    colours = _PROBABILITY(np.nan_to_num(values), bytes=True)[..., :3]
    return np.where(np.isnan(values)[..., None], np.array(NOT_SEEN, np.uint8), colours)


def to_data_url(colours: Array, exact: bool = False) -> str:
    """(y, x, 3) bytes as a data URL."""
    Image.fromarray(colours).save(
        buffer := io.BytesIO(), "webp", lossless=exact, quality=30 if exact else 90, method=1
    )
    return data_url(buffer.getvalue(), "webp")
