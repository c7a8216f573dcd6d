"""A window of one scene: its values, and what its masks say."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.config import CompositeConfig
from ebia_dl.geo.grid import Grid, Window, trim_halo
from ebia_dl.imagery.cloud_masks import OWN_MASK, RULES
from ebia_dl.imagery.fill_values import flat_fill, out_of_range
from ebia_dl.imagery.scene import Band, Scene
from ebia_dl.imagery.snow_and_cloud import NARROWEST_M, is_snow_or_cloud, without_specks
from ebia_dl.io.rasters.header import RasterHeader
from ebia_dl.io.rasters.nodata import HUGE, has_data
from ebia_dl.io.rasters.warp import WarpedReader

# Slope and intercept from ETM+ to OLI surface reflectance: Roy et al. 2016, Table 2, ordinary least squares.
ETM_TO_OLI = {
    "blue": (0.8474, 0.0003),
    "green": (0.8483, 0.0088),
    "red": (0.9047, 0.0061),
    "nir": (0.8462, 0.0412),
    "swir1": (0.8937, 0.0254),
    "swir2": (0.9071, 0.0172),
}


class SceneWindow(NamedTuple):
    """A window of a scene. Reflectance is `stored` × `scale` + `offset`."""

    stored: Sequence[Array]  # (y, x) for each band
    scale: Array
    offset: Array
    clear: Array  # by the masks and the declared no-data values
    impossible: Array  # by the values themselves

    def reflectance(self) -> Array:
        """(band, y, x), with nothing blanked."""
        values = np.array(self.stored, np.float32)
        with np.errstate(over="ignore", invalid="ignore"):  # a fill may be the largest float
            values *= self.scale[:, None, None]
        values += self.offset[:, None, None]
        return values


@dataclass(frozen=True)
class SceneReader:
    """Reads the bands of `roles` onto a grid."""

    roles: Sequence[str]
    headers: Mapping[str, RasterHeader]
    grid: Grid
    config: CompositeConfig = field(default_factory=partial(CompositeConfig, harmonise=False))

    def snow_and_cloud(self, scene: Scene, reading: SceneWindow, window: Window) -> Array:
        """The ground around the window is read only where it can matter."""
        side = round(NARROWEST_M / self.grid.resolution) | 1

        def white(seen: SceneWindow) -> Array:
            bands = dict(zip(self.roles, seen.reflectance(), strict=True))
            with np.errstate(over="ignore", invalid="ignore"):  # a fill may be the largest float
                return np.asarray(seen.clear & is_snow_or_cloud(bands, self.config.mask_snow))

        if not without_specks(white(reading), side).any():
            return np.zeros(window.shape, bool)
        with WarpedReader(self.grid, window.grow(side)) as reader:
            wider = self.read_unmasked(scene, reader)
        assert wider is not None
        return trim_halo(without_specks(white(wider), side), side)

    def read_unmasked(self, scene: Scene, reader: WarpedReader) -> SceneWindow | None:
        """The scene's values with nothing blanked; None if nothing is clear."""
        if not (clear := self._clear_mask(scene, reader)).any():
            return None
        filled = np.zeros_like(clear)  # exports write 0 in every band for no data, and do not say so
        impossible, raws = np.zeros_like(clear), []
        for role in self.roles:
            band = scene.bands[role]
            raw, covered = self._read(band, reader)
            saturated = band.saturated if self.config.mask_saturation else None
            nodata = self.headers[band.path].nodatas[band.index - 1]
            valid = covered & has_data(raw, band.nodata, nodata, saturated)
            clear &= _all_subpixels(valid)
            if not clear.any():
                return None
            if raw.dtype.kind == "f":
                raw = np.where(valid, raw, 0)
            impossible |= out_of_range(raw, band, role, scene.level1)
            raws.append(raw)
            filled |= _all_subpixels(raw != 0) if len(self.roles) > 1 else (raw != 0).any(0)
        if scene.scale_stated or scene.maybe_scaled:  # a product declares its fill
            impossible |= flat_fill(raws, [scene.bands[role] for role in self.roles])
        clear &= filled
        if not clear.any():
            return None
        with np.errstate(over="ignore", invalid="ignore"):  # a fill may be the largest float
            stored = [raw[0] if len(raw) == 1 else raw.mean(0) for raw in raws]
            stored = [each.astype(np.float32) if each.itemsize > 4 else each for each in stored]
        return SceneWindow(stored, *self._calibration(scene), clear, impossible)

    def _calibration(self, scene: Scene) -> tuple[Array, Array]:
        """The scale and the offset of each band, harmonised to OLI if that is asked for."""
        harmonise = self.config.harmonise and scene.before_oli and not scene.level1
        terms = []
        for role in self.roles:
            band = scene.bands[role]
            slope, intercept = ETM_TO_OLI[role] if harmonise else (1, 0)
            terms.append((band.scale * slope, band.offset * slope + intercept))
        scale, offset = np.array(terms, np.float32).T
        return scale, offset

    def _clear_mask(self, scene: Scene, reader: WarpedReader) -> Array:
        clear = np.ones(reader.window.shape, bool)
        for rule, band in scene.quality.items():
            flags, covered = self._read(band, reader)
            if flags.dtype.kind == "f":
                covered = covered & (np.abs(flags) < HUGE)
                flags = np.where(covered, flags, 0)
            if rule != OWN_MASK and (flags.dtype.kind == "f" or (band.scale, band.offset) != (1, 0)):
                flags = np.rint(np.where(flags == 0, 0, flags.astype(np.float64) * band.scale + band.offset))
            flags = flags if flags.dtype == np.uint16 else flags.astype(np.int32)
            passed = (
                np.isin(flags, band.clear_values) if rule == OWN_MASK else RULES[rule](flags, self.config)
            )
            clear &= _all_subpixels(covered & passed)
            if not clear.any():
                break
        return clear

    def _read(self, band: Band, reader: WarpedReader) -> tuple[Array, Array]:
        header = self.headers[band.path]
        return reader.read(header, band.index, header.subsamples(self.grid))


def _all_subpixels(mask: Array) -> Array:
    return np.asarray(mask[0] if len(mask) == 1 else mask.all(0))  # numpy is slow over an axis of one
