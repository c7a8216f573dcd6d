"""Tiles of reflectance with their labels, stored so that a chip is cut from them in microseconds."""

import json
import mmap
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
import shapely
from scipy import ndimage

from ebia_dl.common.arrays import Array
from ebia_dl.common.atomic import atomic_write
from ebia_dl.geo.grid import Grid
from ebia_dl.imagery.scene import ROLES
from ebia_dl.labels.legends import Cover
from ebia_dl.routes.unet.data.robust import land_quantiles
from ebia_dl.routes.unet.data.targets import SettlementTarget, points_in

# The layers of a tile's labels, each a byte. Those that are shares of a pixel reach `FULL`.
SETTLEMENT, WEIGHT, BUILT_OVER, COVER = 0, 1, 2, slice(3, None)
FULL, UNIT_WEIGHT = 255, 40
CENTRES = 200  # of each kind, in a tile
_TYPES = {"F16": np.float16, "F32": np.float32, "U8": np.uint8, "I32": np.int32}


@dataclass(frozen=True)
class Tile:
    views: Sequence[Array]  # (y, x, percentile, band); one date has one percentile. NaN where unseen.
    quantiles: Array  # (view, quantile, band), of the land nearby
    labels: Array  # (y, x, layer)
    centres: Array  # (kind, centre, 2): rows and columns at settlements, at decoys, and anywhere
    resolution: float


def write_tile(
    path: Path,
    grid: Grid,
    composites: Sequence[Array],
    settlements: Array,
    labelled: Array,
    cover: Array,
    small_weight: float,
    *,
    built_over: Array | None = None,
    quantiles: Array | None = None,
    sought: Array | None = None,
    share: Array | None = None,
) -> None:
    """Store views of one place, each (percentile, band, y, x). `quantiles` default to the views' own.

    `labelled` marks the pixels on which `settlements` are complete. `cover` has each class's share.
    `sought` are polygons on which chips are centred, in place of the settlements. `share` says how far each
    pixel is settlement, where that is known better than the outlines tell.
    """
    outlined, weight = SettlementTarget(settlements, small_weight).read(grid, grid.window)
    share = outlined if share is None else share
    layers = [
        FULL * share,
        UNIT_WEIGHT * weight * labelled,
        FULL * (np.zeros_like(share) if built_over is None else built_over),
        *(FULL * cover),
    ]
    if quantiles is None:
        quantiles = np.stack([_own_quantiles(composite) for composite in composites])
    if sought is None:
        centres = _centres(grid.to_pixels(settlements), outlined, labelled, cover, composites[0])
    else:
        inside = grid.rasterize(sought, grid.window) > 0
        centres = _centres(grid.to_pixels(sought), inside, labelled, cover, composites[0])
    arrays = {
        "labels": np.rint(np.stack(layers, -1)).astype(np.uint8),
        "centres": centres.astype(np.int32),
        "quantiles": quantiles.astype(np.float32),
        "resolution": np.array([grid.resolution], np.float32),
        "settlements": np.frombuffer(
            shapely.GeometryCollection(list(grid.to_pixels(settlements))).wkb, np.uint8
        ),
        **{f"view{n}": each.transpose(2, 3, 0, 1).astype(np.float16) for n, each in enumerate(composites)},
    }
    with atomic_write(path) as partial:
        partial.write_bytes(safetensors.numpy.save({k: np.ascontiguousarray(v) for k, v in arrays.items()}))


def _own_quantiles(composite: Array) -> Array:
    medians = composite[len(composite) // 2].reshape(composite.shape[1], -1)
    return land_quantiles(medians[:, ~np.isnan(medians[0])][:, ::3])


def _centres(settlements: Array, share: Array, labelled: Array, cover: Array, composite: Array) -> Array:
    random = np.random.default_rng(0)
    anywhere = random.choice(np.argwhere(labelled | cover.any(0)), CENTRES)
    # Decoys are open country that is built, bare, or as grainy as a village.
    red = np.nan_to_num(composite[len(composite) // 2, ROLES.index("red")])
    grain = ndimage.uniform_filter(abs(red - ndimage.median_filter(red, 3)), 7)
    is_open = labelled & (ndimage.maximum_filter(share, 7) == 0)
    kinds = (cover[Cover.BUILT] > 0.4, cover[Cover.BARE] > 0.5, grain > np.quantile(grain, 0.85))
    pools = [pool for kind in kinds if len(pool := np.argwhere(kind & is_open))] or [anywhere]
    decoys = np.concatenate([random.choice(pool, CENTRES) for pool in pools])
    at_settlements = anywhere
    if len(settled := np.argwhere(share > 0)):
        # Some by area, so that the inside of a town is learnt as well as a hamlet.
        by_settlement = points_in(settlements, CENTRES - CENTRES // 3, random)
        at_settlements = np.concatenate([by_settlement, random.choice(settled, CENTRES // 3)])
    return np.array([at_settlements, random.choice(decoys, CENTRES), anywhere])


def read_tile(path: Path) -> Tile:
    """The tile, mapped into memory: only the rows of a chip are read."""
    arrays = _mapped(path)
    views = [arrays[f"view{number}"] for number in range(len(arrays["quantiles"]))]
    return Tile(views, arrays["quantiles"], arrays["labels"], arrays["centres"], arrays["resolution"].item())


def read_settlements(path: Path) -> Array:
    """A tile's outlines, in pixels."""
    return np.asarray(shapely.get_parts(shapely.from_wkb(_mapped(path)["settlements"].tobytes())))


def _mapped(path: Path) -> dict[str, Array]:
    # safetensors' own reader parses the header anew for each chip, and cannot gather scattered pixels.
    with path.open("rb", buffering=0) as file:
        content = np.frombuffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), np.uint8)
    return {
        name: content[start:stop].view(kind).reshape(shape)
        for name, kind, shape, start, stop in _layout(path)
    }


@lru_cache(1 << 15)
def _layout(path: Path) -> list[tuple[Any, ...]]:
    """Each array's name, type, shape, first byte and end."""
    with path.open("rb") as file:
        length = int.from_bytes(file.read(8), "little")
        header = json.loads(file.read(length))
    return [
        (name, _TYPES[each["dtype"]], each["shape"], *(8 + length + at for at in each["data_offsets"]))
        for name, each in header.items()
    ]
