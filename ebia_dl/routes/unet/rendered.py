"""Chips of rendered landscapes, for pretraining."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import safetensors.numpy
import shapely
from safetensors import safe_open
from scipy import ndimage

from ebia_dl.arrays import Array
from ebia_dl.atomic import atomic_write
from ebia_dl.config import UNetConfig
from ebia_dl.geo.grid import Grid
from ebia_dl.hashing import digest
from ebia_dl.labels.legends import Cover
from ebia_dl.raster.base import Raster, in_memory
from ebia_dl.routes.unet.robust import HALO, SWIR, site_quantiles, standardise
from ebia_dl.routes.unet.targets import (
    SETTLEMENT,
    WEIGHT,
    SettlementTarget,
    chip_corner,
    points_in,
    target_layers,
)

CENTRES = 200  # of each kind, in a rendering
WITHOUT_SWIR, VEILED, RESAMPLED = 0.12, 0.3, 0.55  # shares of the chips


def write_rendering(
    path: Path, config: UNetConfig, grid: Grid, composites: Sequence[Array], cover: Array, settlements: Array
) -> None:
    """Store the views of one surface with their target, ready to be cut into chips."""
    random = np.random.default_rng(0)
    target = np.concatenate(
        [SettlementTarget(settlements, config.small_weight).read(grid, grid.window), cover]
    )
    anywhere = random.integers(grid.window.shape, size=(CENTRES, 2))
    decoys = np.argwhere((cover[Cover.BUILT] + cover[Cover.BARE] > 0.5) & (target[SETTLEMENT] == 0))
    at_settlements = anywhere
    if len(settled := np.argwhere(target[SETTLEMENT] > 0)):
        # Half by settlement and half by area, so that the inside of a town is learnt as well as a hamlet.
        by_settlement = points_in(grid.to_pixels(settlements), CENTRES // 2, random)
        at_settlements = np.concatenate([by_settlement, random.choice(settled, CENTRES // 2)])
    centres = [
        at_settlements,
        random.choice(decoys, CENTRES) if len(decoys) else anywhere,
        anywhere,
    ]
    arrays = {
        "target": target.astype(np.float16),
        "centres": np.array(centres),
        "resolution": np.array([grid.resolution]),
    }
    arrays["settlements"] = np.frombuffer(
        shapely.GeometryCollection(list(grid.to_pixels(settlements))).wkb, np.uint8
    )
    for view, composite in enumerate(composites):
        medians = composite[len(composite) // 2].reshape(composite.shape[1], -1)
        observed = medians[:, ~np.isnan(medians[0])]
        arrays[f"composite{view}"] = composite.astype(np.float16)
        arrays[f"quantiles{view}"] = site_quantiles(observed[:, ::3])
    with atomic_write(path) as partial:
        partial.write_bytes(safetensors.numpy.save({k: np.ascontiguousarray(v) for k, v in arrays.items()}))


def read_views(path: Path, jitter: float, random: np.random.Generator) -> Iterator[tuple[Raster, Array]]:
    """The network's input for each whole view in a file, recoloured as chips are, with its settlements."""
    arrays = safetensors.numpy.load_file(path)
    grid = Grid("EPSG:32631", 0, 0, float(arrays["resolution"][0]), *arrays["target"].shape[1:])
    settlements = grid.to_map(shapely.get_parts(shapely.from_wkb(arrays["settlements"].tobytes())))
    for view in range(sum(name.startswith("composite") for name in arrays)):
        margins = [(0, 0), (0, 0), (HALO, HALO), (HALO, HALO)]
        composite = np.pad(arrays[f"composite{view}"].astype(np.float32), margins, constant_values=np.nan)
        recoloured = _recolour(composite, arrays[f"quantiles{view}"], jitter, random)
        yield in_memory(standardise(*recoloured, grid.resolution), grid), settlements


@dataclass(frozen=True)
class RenderedChips:
    """Draws chips from the files of `write_rendering`."""

    files: Sequence[Path]
    config: UNetConfig

    @property
    def key(self) -> str:
        return digest(self.files)

    def draw(self, number: int, size: int, random: np.random.Generator) -> dict[str, Array]:
        with safe_open(self.files[int(random.integers(len(self.files)))], "np") as file:
            view = random.integers(sum(name.startswith("composite") for name in file.keys()))  # noqa: SIM118
            target = file.get_slice("target")
            corner = chip_corner(list(file.get_tensor("centres")), self.config, size, random)
            row, col = np.clip(corner, HALO, np.array(target.get_shape()[1:]) - size - HALO).tolist()
            mask = target[:, row : row + size, col : col + size].astype(np.float32)
            rows, cols = (slice(first - HALO, first + size + HALO) for first in (row, col))
            composite = file.get_slice(f"composite{view}")[:, :, rows, cols]
            quantiles = file.get_tensor(f"quantiles{view}")
            resolution = file.get_tensor("resolution")[0]
        composite, quantiles = _recolour(composite.astype(np.float32), quantiles, self.config.jitter, random)
        if random.random() < WITHOUT_SWIR:
            composite, quantiles = composite[:, : SWIR.start], quantiles[:, : SWIR.start]
        image = standardise(composite, quantiles, resolution)
        unseen = np.isnan(image[0])
        image[:, unseen] = 0
        mask[WEIGHT:, unseen] = 0
        return {"image": image, **target_layers(mask)}


def _add_thin_cloud(composite: Array, spread: Array, random: np.random.Generator) -> Array:
    """Under thin cloud or its shadow, which deepens from one side of the chip to the other."""
    steps = np.linspace(-1, 1, composite.shape[-1], dtype=np.float32)
    level, down, across = random.normal(0, [1, 0.6, 0.6]).astype(np.float32)
    depth = level + down * steps[:, None] + across * steps
    colour = spread[0] * np.array([1, 0.95, 0.9, 0.8, 0.55, 0.4], np.float32)[:, None, None]
    shade = 0.18 * np.array([0.3, 0.45, 0.65, 1, 1.1, 1.1], np.float32)[:, None, None]
    return np.asarray(composite * np.exp(shade * depth.clip(max=0)) + 0.8 * colour * depth.clip(min=0))


def _blur(composite: Array, random: np.random.Generator) -> Array:
    """Softer, as imagery is that has been interpolated once or twice on its way to the user."""
    side, blurred = random.uniform(0.03, 0.27), composite
    for axis in (-1, -2):
        blurred = ndimage.correlate1d(blurred, [side, 1 - 2 * side, side], axis, mode="nearest")
    return np.where(np.isnan(blurred), composite, blurred)


def _recolour(
    composite: Array, quantiles: Array, strength: float, random: np.random.Generator
) -> tuple[Array, Array]:
    """As if the sensor had other bands, and the rest of the site were other country."""
    strength *= random.uniform(0, 2)
    bands = composite.shape[1]
    typical = quantiles[2]
    spread = np.maximum(quantiles[3] - quantiles[1], 1e-3)
    mixing = np.eye(bands) + 0.5 * strength * random.standard_normal((bands, bands))
    mixing = (mixing * spread[:, None] / spread).astype(np.float32)
    centre = typical[:, None, None]
    composite = np.einsum("ab,pbyx->payx", mixing, composite - centre) + centre
    if random.random() < VEILED:
        composite = _add_thin_cloud(composite, spread, random)
    if random.random() < RESAMPLED:
        composite = _blur(composite, random)
    if len(composite) > 1:
        composite.sort(0)

    def shaken() -> Array:
        return np.asarray(strength * (random.standard_normal() + 0.7 * random.standard_normal(bands)))

    quantiles = typical + spread * shaken() + (quantiles - typical) * np.exp(1.5 * shaken())
    return composite, quantiles.astype(np.float32)
