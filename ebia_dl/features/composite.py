"""The percentile composite (Wang et al. 2025, §3.2.2.1)."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import shapely

from ebia_dl.features.indices import index, possible_indices
from ebia_dl.features.percentiles import percentiles
from ebia_dl.geo.grid import Grid, Window, trim
from ebia_dl.geo.layer import Layer
from ebia_dl.geo.runtime import Runtime
from ebia_dl.imagery.reading import Series
from ebia_dl.support.arrays import Array
from ebia_dl.support.files import digest

LEVELS = (20, 50, 80)
METHOD = 2  # part of the cache key: raise it whenever the composite of the same scenes changes
STRIP_VALUES = 1 << 18  # of one band, over all dates, in memory at once
SPILL_BYTES = 32 << 20


@dataclass(frozen=True)
class Composite:
    """Percentiles of each band and index, then the texture of the NIR percentiles."""

    stored: Layer  # the percentiles, and last the number of clear observations
    variables: Sequence[str]

    @property
    def grid(self) -> Grid:
        return self.stored.grid

    @property
    def key(self) -> str:
        return self.stored.key

    @property
    def names(self) -> list[str]:
        names = [f"{variable}_p{level}" for variable in self.variables for level in LEVELS]
        return names + [f"{name}_std" for name in names if name.startswith("nir_")]

    def read(self, window: Window) -> Array:
        values = self.stored.read(window, slice(-1))
        if "nir" not in self.variables:
            return values
        first = self.variables.index("nir") * len(LEVELS)
        nir = self.stored.read(window.grow(1), slice(first, first + len(LEVELS)))
        return np.concatenate([values, local_std(nir)])

    def observations(self, window: Window) -> Array:
        return np.asarray(np.nan_to_num(self.stored.read(window, slice(-1, None))[0]).astype(np.uint16))

    def seen(self, window: Window) -> Array:
        return self.observations(window) > 0


def local_std(values: Array) -> Array:
    """The standard deviation of the seen pixels of each 3 × 3 window. The halo of one pixel is dropped."""
    centre = trim(values, 1)
    height, width = centre.shape[-2:]
    count, total, squares = np.zeros((3, *centre.shape), np.float32)
    for row, col in np.ndindex(3, 3):
        step = values[..., row : row + height, col : col + width] - centre  # small, so float32 is enough
        gap = np.isnan(step)
        step[gap] = 0
        count += ~gap
        total += step
        squares += step * step
    with np.errstate(invalid="ignore"):
        return np.asarray(np.sqrt(np.maximum(squares / count - (total / count) ** 2, 0)))


def make_composite(series: Series, area: shapely.Geometry | None, runtime: Runtime) -> Composite:
    key = digest(METHOD, series.key, area and area.wkb)
    function = partial(_composite_tile, series, area, runtime.scratch)
    stored = runtime.compute("composite", key, series.grid, function, keep=True)
    return Composite(stored, [*series.roles, *possible_indices(series.roles)])


def _composite_tile(series: Series, area: shapely.Geometry | None, scratch: Path, tile: Window) -> Array:
    roles, indices = series.roles, possible_indices(series.roles)
    pixels = tile.height * tile.width
    out = np.full(((len(roles) + len(indices)) * len(LEVELS) + 1, pixels), np.nan, np.float32)
    inside = np.ones(pixels, bool) if area is None else series.grid.inside(area, tile).ravel()
    out[-1] = dates = 0
    scratch.mkdir(parents=True, exist_ok=True)
    # Each scene is decoded once and set aside on disk, so that memory does not grow with the dates.
    with tempfile.SpooledTemporaryFile(SPILL_BYTES, dir=str(scratch)) as spill:
        for _, values in series.read(tile) if inside.any() else ():
            spill.write(values.data)
            out[-1] += ~np.isnan(values[0].ravel())
            dates += 1
        strip = max(STRIP_VALUES // max(dates, 1), 4096)
        for start in range(0, pixels if dates else 0, strip):
            stack = np.empty((len(roles), dates, min(strip, pixels - start)), np.float32)
            for date, band in np.ndindex(dates, len(roles)):
                spill.seek(((date * len(roles) + band) * pixels + start) * stack.itemsize)
                spill.readinto(stack[band, date].data)
            bands = dict(zip(roles, stack, strict=True))
            variables = [*stack, *(index(name, bands) for name in indices)]
            out[:-1, start : start + strip] = np.concatenate([percentiles(v, LEVELS) for v in variables])
    out[:, ~inside] = np.nan
    return out.reshape(-1, *tile.shape)
