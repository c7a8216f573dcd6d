"""Windows of scenes as masked reflectance on the site's grid."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest
from ebia_dl.config import CompositeConfig
from ebia_dl.geo.crs import is_metric
from ebia_dl.geo.grid import Grid, Window, trim_halo
from ebia_dl.imagery.cloud_masks import CLOUD_RULES, OWN_MASK, RULES
from ebia_dl.imagery.fill_values import flat_fill, out_of_range
from ebia_dl.imagery.scene import OUTER_PERCENTILES, ROLES, Band, Scene
from ebia_dl.imagery.snow_and_cloud import NARROWEST_M, is_snow_or_cloud, without_specks
from ebia_dl.io.rasters.header import RasterHeader
from ebia_dl.io.rasters.nodata import HUGE, has_data
from ebia_dl.io.rasters.shared_blocks import SharedBlocks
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
_SCENE_M = 500_000  # no single scene is wider
_MARGIN = 64  # pixels; the edges of a scene bend in another CRS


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
class TimeSeries:
    """Acquisitions on a grid, read one at a time."""

    acquisitions: Sequence[Sequence[Scene]]
    roles: Sequence[str]
    headers: Mapping[str, RasterHeader]
    grid: Grid
    config: CompositeConfig

    @cached_property
    def key(self) -> str:
        masks = self.config.harmonise, self.config.mask_snow, self.config.mask_saturation
        files = [self.headers[band.path] for day in self.acquisitions for one in day for band in one.layers]
        return digest(self.acquisitions, [file.fingerprint for file in files], self.roles, self.grid, masks)

    @cached_property
    def outer(self) -> dict[int, "TimeSeries"]:
        """The series of each outer percentile, if all scenes are composites that bring theirs."""
        if not all(scene.outer for scenes in self.acquisitions for scene in scenes):
            return {}
        return {
            level: replace(
                self, acquisitions=[[self._at(s, level) for s in scenes] for scenes in self.acquisitions]
            )
            for level in OUTER_PERCENTILES
        }

    def _at(self, scene: Scene, level: int) -> Scene:
        bands = {}
        for role, band in scene.bands.items():
            header, index = self.headers[band.path], scene.outer[level][role]
            # A file may pack each of its bands with a scale of its own.
            gain = band.scale / header.scales[band.index - 1]
            offset = band.offset + gain * (header.offsets[index - 1] - header.offsets[band.index - 1])
            bands[role] = replace(band, index=index, scale=gain * header.scales[index - 1], offset=offset)
        return replace(scene, bands=bands, outer={})

    @cached_property
    def stored_dtype(self) -> np.dtype[Any]:
        """The smallest type that holds what any scene stores, or the means of its finer pixels."""
        bands = [scene.bands[role] for scenes in self.acquisitions for scene in scenes for role in self.roles]
        headers = [self.headers[path] for path in {band.path for band in bands}]
        if any(header.subsamples(self.grid) > 1 for header in headers):
            return np.dtype(np.float32)
        common = np.result_type(np.uint8, *{header.dtype for header in headers})
        return common if common in (np.uint16, np.int16) else np.dtype(np.float32)

    @cached_property
    def _extents(self) -> list[list[Window]]:
        """For each scene, a window of the grid that holds all of it."""
        return [[self._extent(scene) for scene in scenes] for scenes in self.acquisitions]

    @property
    def extent(self) -> Window:
        """The part of the grid that holds all scenes."""
        windows = [each for extents in self._extents for each in extents]
        return Window.enclosing(windows).overlap(self.grid.window)

    def _extent(self, scene: Scene) -> Window:
        header = self.headers[scene.bands[self.roles[0]].path]
        if not is_metric(header.crs) or max(header.height, header.width) * header.pixel_size > _SCENE_M:
            return self.grid.window  # a world map has no outline in the grid's CRS
        bounds = header.bounds_in(self.grid.crs)
        return self.grid.around(bounds).grow(_MARGIN) if np.isfinite(bounds).all() else self.grid.window

    def _scenes_at(self, window: Window) -> list[list[Scene]]:
        """The scenes of each acquisition that reach into `window`."""
        return [
            [scene for scene, at in zip(scenes, extents, strict=True) if all(at.overlap(window).shape)]
            for scenes, extents in zip(self.acquisitions, self._extents, strict=True)
        ]

    def count_scenes(self, window: Window) -> int:
        """The most readings that `read_stored` can give."""
        return sum(map(len, self._scenes_at(window)))

    def read_stored(
        self, window: Window, shared: SharedBlocks | None = None
    ) -> Iterator[tuple[int, SceneWindow]]:
        """Each scene that saw some of the window clear, with the number of its acquisition.

        Where the scenes of an acquisition overlap, only the first that saw a pixel has it as clear.
        """
        with WarpedReader(self.grid, window, shared) as reader:
            for number, scenes in enumerate(self._scenes_at(window)):
                unseen = np.ones(window.shape, bool)
                for scene in scenes:
                    if not unseen.any() or (reading := self.read_unmasked(scene, reader)) is None:
                        continue
                    clear = reading.clear & ~reading.impossible & unseen
                    if not CLOUD_RULES & scene.quality.keys() and set(ROLES[:4]) <= set(self.roles):
                        clear &= ~self._snow_and_cloud(scene, reading, window)
                    if clear.any():
                        unseen &= ~clear
                        yield number, reading._replace(clear=clear)

    def _snow_and_cloud(self, scene: Scene, reading: SceneWindow, window: Window) -> Array:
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

    def read(self, window: Window) -> Iterator[tuple[int, Array]]:
        """The number and the (band, y, x) reflectance of each acquisition that saw some of the window clear.

        It is NaN in all bands where any is masked or missing.
        """
        for number, readings in groupby(self.read_stored(window), key=itemgetter(0)):
            mosaic = np.full((len(self.roles), *window.shape), np.nan, np.float32)
            for _, reading in readings:
                np.copyto(mosaic, reading.reflectance(), where=reading.clear)
            yield number, mosaic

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
