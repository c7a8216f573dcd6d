"""The percentile composite (Wang et al. 2025, §3.2.2.1)."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Protocol

import numba
import numpy as np
import shapely

from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest
from ebia_dl.geo.grid import Grid, Window
from ebia_dl.imagery.features.composite_store import INDEX_STEP, REFLECTANCE_STEP, CompositeStore
from ebia_dl.imagery.features.indices import INDICES, possible_indices
from ebia_dl.imagery.features.percentiles import percentiles
from ebia_dl.imagery.features.stack import read_stacks
from ebia_dl.imagery.time_series import TimeSeries
from ebia_dl.io.rasters.open_files import OpenFiles
from ebia_dl.io.rasters.shared_blocks import SharedBlocks
from ebia_dl.tiling.cache import cache_entry
from ebia_dl.tiling.runtime import Runtime
from ebia_dl.tiling.store import TiledRaster

PERCENTILES = (20, 50, 80)
CACHE_VERSION = 4  # part of the cache key: raise it whenever the composite of the same scenes changes
MANY_TILES = 128


class PercentileStore(Protocol):
    """Where a composite's percentiles are stored, a plane each."""

    @property
    def grid(self) -> Grid: ...

    def read(self, window: Window, planes: Sequence[int], /) -> Array: ...

    def observations(self, window: Window) -> Array: ...


@dataclass(frozen=True)
class Composite:
    """Percentiles of each band and index, then the texture of the NIR percentiles."""

    stored: PercentileStore
    variables: Sequence[str]
    key: str

    @property
    def grid(self) -> Grid:
        return self.stored.grid

    @property
    def names(self) -> list[str]:
        names = [f"{variable}_p{level}" for variable in self.variables for level in PERCENTILES]
        return names + [f"{name}_std" for name in names if name.startswith("nir_")]

    def read(self, window: Window, names: Sequence[str] | None = None) -> Array:
        """(feature, y, x) of all features, or of those in `names`."""
        names, offered = names or self.names, self.names
        planes = [offered.index(name.removesuffix("_std")) for name in names]
        values = self.stored.read(window, planes)
        if textures := [place for place, name in enumerate(names) if name.endswith("_std")]:
            values[textures] = local_std(self.stored.read(window.grow(1), [planes[i] for i in textures]))
        return values

    def observations(self, window: Window) -> Array:
        return self.stored.observations(window)

    def observed(self, window: Window) -> Array:
        return self.observations(window) > 0


@numba.njit(cache=True, nogil=True, error_model="numpy")
def local_std(values: Array) -> Array:
    """The standard deviation of the seen pixels of each 3 × 3 window. The halo of one pixel is dropped."""
    planes, height, width = values.shape[0], values.shape[1] - 2, values.shape[2] - 2
    out = np.empty((planes, height, width), np.float32)
    zero, one = np.float32(0), np.float32(1)
    for plane, row in np.ndindex(planes, height):
        image = values[plane]
        for col in range(width):
            count = total = squares = zero
            for down in range(3):
                for across in range(3):
                    step = image[row + down, col + across] - image[row + 1, col + 1]  # small, for float32
                    is_seen = step == step
                    count += one if is_seen else zero
                    total += step if is_seen else zero
                    squares += step * step if is_seen else zero
            variance = squares / count - (total / count) * (total / count)
            out[plane, row, col] = np.sqrt(zero if variance < 0 else variance)
    return out


def make_composite(
    series: TimeSeries, area: shapely.Geometry | None, runtime: Runtime, *, with_indices: bool = True
) -> Composite:
    """The composite that models read, from the cache. Without indices it takes less time and disk."""
    indices = possible_indices(series.roles)
    store = _open_store(series, area, indices, runtime)
    if not with_indices and store.missing():
        indices, store = [], _open_store(series, area, [], runtime)
    with _shared_blocks(series, runtime) as shared:
        function = partial(_composite_tile, series, area, indices, runtime.scratch, shared)
        runtime.fill(store, function, "Composite")
    variables = [*series.roles, *indices] if with_indices else series.roles
    return Composite(store, variables, digest(composite_key(series, area), variables))


def make_unrounded_composite(
    series: TimeSeries, area: shapely.Geometry | None, runtime: Runtime
) -> Composite:
    """The composite in full precision, for `composite.tif`. On the way it fills the cache for the models."""
    indices = possible_indices(series.roles)
    store = _open_store(series, area, indices, runtime)
    with _shared_blocks(series, runtime) as shared:
        function = partial(_composite_tile, series, area, indices, runtime.scratch, shared)
        layer = runtime.with_tile_size(store.tile_size).compute(
            "composite", store.key, series.grid, partial(_compute_and_store, function, store)
        )
    return Composite(_Unrounded(layer), [*series.roles, *indices], layer.key)


def composite_key(series: TimeSeries, area: shapely.Geometry | None) -> str:
    return digest(CACHE_VERSION, INDICES, PERCENTILES, series.key, area and area.wkb)


@dataclass(frozen=True)
class _Unrounded:
    layer: TiledRaster

    @property
    def grid(self) -> Grid:
        return self.layer.grid

    def read(self, window: Window, planes: Sequence[int]) -> Array:
        return self.layer.read(window, list(planes))

    def observations(self, window: Window) -> Array:
        return np.asarray(np.nan_to_num(self.layer.read(window, slice(-1, None))[0]).astype(np.uint16))


@contextmanager
def _shared_blocks(series: TimeSeries, runtime: Runtime) -> Iterator[SharedBlocks]:
    # A file of several bands needs GDAL's cache, which holds the others while one is read.
    is_plain = all(each.driver == "GTiff" and len(each.nodatas) == 1 for each in series.headers.values())
    with (
        OpenFiles().kept() if is_plain else nullcontext() as files,
        SharedBlocks(runtime.scratch, files) as shared,
    ):
        yield shared


def _open_store(
    series: TimeSeries, area: shapely.Geometry | None, indices: Sequence[str], runtime: Runtime
) -> CompositeStore:
    # On a cluster, each tile decodes all the blocks that it touches. So a site that has tiles enough for
    # every worker takes larger ones.
    tile_size = runtime.tile_size
    if len(series.grid.tiles(tile_size)) >= MANY_TILES:
        tile_size *= 2
    steps = [INDEX_STEP if name in INDICES else REFLECTANCE_STEP for name in (*series.roles, *indices)]
    key = digest(composite_key(series, area), indices, tile_size)
    return CompositeStore(series.grid, key, cache_entry(runtime.cache, "composite", key), tile_size, steps)


def _compute_and_store(function: Callable[[Window], Array], store: CompositeStore, tile: Window) -> Array:
    values = function(tile)
    if not store.has(tile):
        store.write(tile, values)
    return values


def _composite_tile(
    series: TimeSeries,
    area: shapely.Geometry | None,
    indices: Sequence[str],
    scratch: Path,
    shared: SharedBlocks | None,
    tile: Window,
) -> Array:
    """(plane, y, x): the percentiles of each variable, and last the number of clear observations."""
    planes = (len(series.roles) + len(indices)) * len(PERCENTILES)
    out = np.full((planes + 1, tile.height * tile.width), np.nan, np.float32)
    out[-1] = 0
    inside = np.ones(out.shape[1], bool) if area is None else series.grid.pixels_inside(area, tile).ravel()
    if inside.any():
        for pixels, stack in read_stacks(series, tile, scratch, shared):
            if not inside.all():
                np.logical_and(stack.clear, inside[pixels], out=stack.clear)
            out[:-1, pixels] = percentiles(stack, series.roles, indices, PERCENTILES).reshape(planes, -1)
            out[-1, pixels] = stack.clear.sum(0, np.uint16)
        of_bands = out[: len(series.roles) * len(PERCENTILES)].reshape(
            len(series.roles), len(PERCENTILES), -1
        )
        for level, outer in series.outer.items():  # the indices keep the one value of the medians
            own = _composite_tile(outer, area, [], scratch, shared, tile)[:-1].reshape(of_bands.shape)[:, 1]
            np.copyto(of_bands[:, PERCENTILES.index(level)], own, where=~np.isnan(own + of_bands[:, 1]))
    return out.reshape(-1, *tile.shape)
