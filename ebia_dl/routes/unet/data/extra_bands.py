"""The user's own rasters as further bands of a site. They are warped once, not for every chip."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pyproj
import shapely
from torchgeo.datasets import DatasetNotFoundError, GeoDataset, RasterDataset

from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest
from ebia_dl.errors import InputError
from ebia_dl.geo.grid import Grid, Window
from ebia_dl.routes.unet.data.chip_store import TILE
from ebia_dl.routes.unet.data.normalisation import LIMIT, Normalisation
from ebia_dl.tiling.raster import Raster
from ebia_dl.tiling.runtime import Runtime

log = logging.getLogger(__name__)

SAMPLE = 50_000  # pixels, for a band's statistics


@dataclass(frozen=True)
class BandSource:
    """A dataset in the CRS and the resolution of `grid`."""

    dataset: GeoDataset
    grid: Grid
    area: shapely.Geometry
    period: slice

    def read(self, tile: Window) -> Array | None:
        """(band, y, x), and NaN beyond `area`; or None if the tile is all beyond it."""
        if not (inside := self.grid.pixels_inside(self.area, tile)).any():
            return None
        (west, south, east, north), size = self.grid.bounds(tile), self.grid.resolution
        sample = self.dataset[west:east:size, south:north:size, self.period]
        if "image" not in sample or sample["image"].shape[1:] != tile.shape:
            raise InputError(
                f"{type(self.dataset).__name__} gives no 'image' of (band, y, x). Only imagery is added to a "
                "site; labels go in its 'reference' and 'land_cover'."
            )
        return np.where(inside, sample["image"].float().numpy(), np.float32(np.nan))

    @cached_property
    def key_and_statistics(self) -> tuple[str, Array]:
        """The latter are (band, 2): a middle and a spread from quantiles, which a few −9999 do not move."""
        step, keys, samples = max(self.grid.height * self.grid.width // SAMPLE, 1), [], []
        for values in (each for each in map(self.read, self.grid.tiles(TILE)) if each is not None):
            keys.append(digest(values))
            samples.append(values.reshape(len(values), -1)[:, ::step].copy())
        lowest, low, middle, high, highest = np.nanpercentile(np.hstack(samples), [0, 16, 50, 84, 100], 1)
        spread = np.where(high > low, (high - low) / 2, np.where(highest > lowest, highest - lowest, 1))
        return digest(keys), np.stack([middle, spread], 1)

    def standardised(self, statistics: Array, tile: Window) -> Array:
        if (values := self.read(tile)) is None:
            return np.zeros((len(statistics), *tile.shape), np.float32)
        middle, spread = statistics.T[..., None, None]
        return np.asarray(np.nan_to_num((values - middle) / spread).clip(-LIMIT, LIMIT), np.float32)


def read_extra_bands(
    paths: Sequence[Path], bands: Sequence[str], stored: Normalisation, grid: Grid, runtime: Runtime
) -> list[Raster]:
    """The files as a training saw its extra `bands`. With none `stored`, they go by their own statistics."""
    sources = [_open(path, grid) for path in paths]
    counts = [len(source.key_and_statistics[1]) for source in sources]
    if sum(counts) != len(bands):
        raise InputError(f"extra_bands: the model takes {len(bands)}, and these files have {sum(counts)}.")
    rasters: list[Raster] = []
    for source, names in zip(sources, np.split(np.array(bands), np.cumsum(counts)[:-1]), strict=True):
        key, own = source.key_and_statistics
        statistics = np.array([stored[name] for name in names]) if stored else own
        read, local = partial(source.standardised, statistics), replace(runtime, workers=1, cluster=None)
        rasters.append(local.compute("extra bands", digest(key, statistics), grid, read, fill=0))
    return rasters


def _open(path: Path, grid: Grid) -> BandSource:
    dataset = None
    with suppress(DatasetNotFoundError):
        dataset = RasterDataset(path, pyproj.CRS(grid.crs), grid.resolution) if path.exists() else None
    if dataset is None:
        raise InputError(f"extra_bands: {path} is no raster, and no folder of rasters.")
    area = dataset.index.union_all().intersection(grid.box())
    if (share := area.area / grid.box().area) < 0.5:
        raise InputError(
            f"extra_bands: {path} covers {share:.0%} of the site. Give the site a smaller 'area'."
        )
    if share < 0.99:
        log.warning("%s covers %.0f %% of the site. Elsewhere its usual value is taken.", path, 100 * share)
    return BandSource(dataset, grid, area, slice(None))
