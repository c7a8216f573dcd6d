"""Real sites as tiles. Only their labelled ground is stored, so a site may be of any size."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import shapely

from ebia_dl.common.hashing import digest
from ebia_dl.errors import InputError
from ebia_dl.geo.grid import HECTARE, Window
from ebia_dl.geo.polygons import clip, drop_empty
from ebia_dl.labels.land_cover import FULL_SHARE
from ebia_dl.labels.legends import Cover
from ebia_dl.labels.reference import Labels
from ebia_dl.routes.protocol import LabelledSite
from ebia_dl.routes.unet.data.images import percentiles_and_quantiles, read_percentiles
from ebia_dl.routes.unet.pretraining.tiles import write_tile
from ebia_dl.tiling.raster import Raster
from ebia_dl.tiling.resample import downsample
from ebia_dl.tiling.runtime import Runtime

TILE = 256  # pixels
MARGIN = 32  # pixels of its neighbours that a tile shows too, as the surroundings of its labels


@dataclass(frozen=True)
class RealTile:
    path: Path
    settled: float  # how often it is drawn for a chip at a settlement, beside other tiles
    labelled: float  # and for any other chip
    settlement_weight: float = 1  # of a settlement's pixel, beside one of open country


def write_real_tiles(example: LabelledSite, small_weight: float, runtime: Runtime) -> list[RealTile]:
    source, quantiles = percentiles_and_quantiles(example.inputs)
    labels, grid = example.labels, source.grid
    key = digest(source.key, labels.labelled_area.wkb, list(shapely.to_wkb(labels.settlements)), small_weight)
    folder = runtime.scratch / "sites" / digest(key, labels.cover and labels.cover.key)
    write = partial(_write, source, quantiles, labels, small_weight, folder)
    if not (tiles := [tile for tile in runtime.map(write, grid.tiles(TILE), "Chips") if tile]):
        raise InputError(
            f"{example.site.name} has no label on ground that was seen clear. Give it a 'reference', "
            "'no_settlement' or 'land_cover', or leave it out of 'sites'."
        )
    return tiles


def _write(
    source: Raster, quantiles: Raster, labels: Labels, small_weight: float, folder: Path, tile: Window
) -> RealTile | None:
    window = tile.grow(MARGIN).overlap(source.grid.window)
    grid = source.grid.crop(window)
    labelled = grid.pixels_inside(labels.labelled_area, grid.window)
    cover = np.zeros((len(Cover), *window.shape))
    if labels.cover:
        factor = round(grid.resolution / labels.cover.grid.resolution)
        cover = downsample(labels.cover, factor).read(window) / FULL_SHARE
    if not (known := (labelled | cover.any(0))[tile.within(window)]).any():
        return None
    composite = read_percentiles(source, window)
    seen = ~np.isnan(composite[1, 0])
    if not (pixels := (known & seen[tile.within(window)]).sum()):
        return None
    if np.allclose(composite[0], composite[-1], atol=1e-5, equal_nan=True):
        composite = composite[1:2]
    path = folder / f"{tile.row}_{tile.col}.safetensors"
    settlements = drop_empty(clip(labels.settlements, grid.box()))
    labelled, cover = labelled & seen, cover * seen
    usual = np.median(quantiles.read(window)[..., seen], -1)
    write_tile(path, grid, [composite], settlements, labelled, cover, small_weight, quantiles=usual[None])
    hectares = shapely.area(clip(settlements, source.grid.box(tile))) / HECTARE
    # Roots, so that a city counts as a few villages, and many small sites as more than one large one.
    return RealTile(path, float((hectares**0.25).sum()), float(np.sqrt(pixels)))
