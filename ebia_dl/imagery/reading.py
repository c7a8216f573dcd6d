"""Windows of scenes as masked reflectance on the site's grid."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ebia_dl.config import CompositeConfig
from ebia_dl.geo.grid import Grid, Window
from ebia_dl.geo.nodata import HUGE, has_data
from ebia_dl.geo.sampling import Header, Sampler
from ebia_dl.imagery.fills import flat_fill, out_of_range
from ebia_dl.imagery.masks import OWN_MASK, RULES
from ebia_dl.imagery.scene import Band, Scene
from ebia_dl.support.arrays import Array
from ebia_dl.support.files import digest

# Slope and intercept from ETM+ to OLI surface reflectance: Roy et al. 2016, Table 2, ordinary least squares.
ROY = {
    "blue": (0.8474, 0.0003),
    "green": (0.8483, 0.0088),
    "red": (0.9047, 0.0061),
    "nir": (0.8462, 0.0412),
    "swir1": (0.8937, 0.0254),
    "swir2": (0.9071, 0.0172),
}


class Reading(NamedTuple):
    values: Array  # (band, y, x)
    clear: Array  # by the masks and the declared no-data values
    impossible: Array  # by the values themselves


@dataclass(frozen=True)
class Series:
    """Acquisitions on a grid, read one at a time."""

    acquisitions: Sequence[Sequence[Scene]]
    roles: Sequence[str]
    headers: Mapping[str, Header]
    grid: Grid
    config: CompositeConfig

    @property
    def key(self) -> str:
        masks = self.config.harmonise, self.config.mask_snow, self.config.mask_saturation
        files = [
            self.headers[band.path]
            for scenes in self.acquisitions
            for scene in scenes
            for band in (*scene.bands.values(), *scene.quality.values())
        ]
        return digest(self.acquisitions, [file.fingerprint for file in files], self.roles, self.grid, masks)

    def read(self, window: Window) -> Iterator[tuple[int, Array]]:
        """The number and the (band, y, x) values of each acquisition that saw some of the window clear."""
        with Sampler(self.grid, window) as sampler:
            for number, scenes in enumerate(self.acquisitions):
                mosaic = None
                for scene in scenes:
                    if (values := self.read_scene(scene, sampler)) is not None:
                        mosaic = values if mosaic is None else np.where(np.isnan(mosaic), values, mosaic)
                if mosaic is not None:
                    yield number, mosaic

    def read_scene(self, scene: Scene, sampler: Sampler) -> Array | None:
        """(band, y, x), NaN in all bands where any is masked or missing; None if nothing is clear."""
        if (reading := self.read_unscreened(scene, sampler)) is None:
            return None
        values, clear = reading.values, reading.clear & ~reading.impossible
        if not clear.all():
            values += np.where(clear, np.float32(0), np.float32(np.nan))
        return values if clear.any() else None

    def read_unscreened(self, scene: Scene, sampler: Sampler) -> Reading | None:
        """The scene's values with nothing blanked; None if nothing is clear."""
        if not (clear := self._cloudless(scene, sampler)).any():
            return None
        values = np.empty((len(self.roles), *clear.shape), np.float32)
        filled = np.zeros_like(clear)  # exports write 0 in every band for no data, and do not say so
        impossible, raws = np.zeros_like(clear), []
        for role, out in zip(self.roles, values, strict=True):
            band = scene.bands[role]
            raw, valid = self._read(band, sampler)
            saturated = band.saturated if self.config.mask_saturation else None
            valid &= has_data(raw, band.nodata, self.headers[band.path].nodatas[band.index - 1], saturated)
            if not (clear := clear & valid.all(0)).any():
                return None
            if raw.dtype.kind == "f":
                raw = np.where(valid, raw, 0)
            impossible |= out_of_range(raw, band, role, scene.level1)
            raws.append(raw)
            filled |= (raw != 0).all(0) if len(self.roles) > 1 else (raw != 0).any(0)
            slope, intercept = (
                ROY[role] if self.config.harmonise and scene.before_oli and not scene.level1 else (1, 0)
            )
            with np.errstate(over="ignore", invalid="ignore"):  # a fill may be the largest float
                mean = raw[0] if len(raw) == 1 else raw.mean(0)
                np.multiply(mean, band.scale * slope, out=out, dtype=np.float32)
            out += band.offset * slope + intercept
        if scene.scale_stated or scene.maybe_scaled:  # a product declares its fill
            impossible |= flat_fill(raws, [scene.bands[role] for role in self.roles])
        clear &= filled
        return Reading(values, clear, impossible) if clear.any() else None

    def _cloudless(self, scene: Scene, sampler: Sampler) -> Array:
        clear = np.ones(sampler.window.shape, bool)
        for rule, band in scene.quality.items():
            flags, covered = self._read(band, sampler)
            if flags.dtype.kind == "f":
                covered = covered & (np.abs(flags) < HUGE)
                flags = np.where(covered, flags, 0)
            flags = flags if flags.dtype == np.uint16 else flags.astype(np.int32)
            passed = (
                np.isin(flags, band.clear_values) if rule == OWN_MASK else RULES[rule](flags, self.config)
            )
            clear &= (covered & passed).all(0)
            if not clear.any():
                break
        return clear

    def _read(self, band: Band, sampler: Sampler) -> tuple[Array, Array]:
        header = self.headers[band.path]
        return sampler.read(header, band.index, header.subsamples(self.grid))
