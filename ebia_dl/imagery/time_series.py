"""Windows of scenes as masked reflectance on the site's grid."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest
from ebia_dl.config import CompositeConfig
from ebia_dl.geo.crs import is_metric
from ebia_dl.geo.grid import Grid, Window
from ebia_dl.imagery.cloud_masks import CLOUD_RULES
from ebia_dl.imagery.scene import OUTER_PERCENTILES, ROLES, Scene
from ebia_dl.imagery.scene_reader import SceneReader, SceneWindow
from ebia_dl.io.rasters.header import RasterHeader
from ebia_dl.io.rasters.shared_blocks import SharedBlocks
from ebia_dl.io.rasters.warp import WarpedReader

_SCENE_M = 500_000  # no single scene is wider
_MARGIN = 64  # pixels; the edges of a scene bend in another CRS


@dataclass(frozen=True)
class TimeSeries:
    """Acquisitions on a grid, read one at a time."""

    acquisitions: Sequence[Sequence[Scene]]
    roles: Sequence[str]
    headers: Mapping[str, RasterHeader]
    grid: Grid
    config: CompositeConfig
    shift: tuple[int, int] = (0, 0)  # the rows and columns by which the scenes are moved into register

    @cached_property
    def key(self) -> str:
        masks = self.config.harmonise, self.config.mask_snow, self.config.mask_saturation
        files = [self.headers[band.path] for day in self.acquisitions for one in day for band in one.layers]
        fingerprints = [file.fingerprint for file in files]
        return digest(self.acquisitions, fingerprints, self.roles, self.grid, masks, self.shift)

    @cached_property
    def _read_grid(self) -> Grid:
        """Where the files place the ground of `grid`."""
        return self.grid.crop(self.grid.window._replace(row=-self.shift[0], col=-self.shift[1]))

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
        return self._read_grid.around(bounds).grow(_MARGIN) if np.isfinite(bounds).all() else self.grid.window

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
        scene_reader = SceneReader(self.roles, self.headers, self._read_grid, self.config)
        with WarpedReader(self._read_grid, window, shared) as reader:
            for number, scenes in enumerate(self._scenes_at(window)):
                unseen = np.ones(window.shape, bool)
                for scene in scenes:
                    if not unseen.any() or (reading := scene_reader.read_unmasked(scene, reader)) is None:
                        continue
                    clear = reading.clear & ~reading.impossible & unseen
                    if not CLOUD_RULES & scene.quality.keys() and set(ROLES[:4]) <= set(self.roles):
                        clear &= ~scene_reader.snow_and_cloud(scene, reading, window)
                    if clear.any():
                        unseen &= ~clear
                        yield number, reading._replace(clear=clear)

    def read(self, window: Window) -> Iterator[tuple[int, Array]]:
        """The number and the (band, y, x) reflectance of each acquisition that saw some of the window clear.

        It is NaN in all bands where any is masked or missing.
        """
        for number, readings in groupby(self.read_stored(window), key=itemgetter(0)):
            mosaic = np.full((len(self.roles), *window.shape), np.nan, np.float32)
            for _, reading in readings:
                np.copyto(mosaic, reading.reflectance(), where=reading.clear)
            yield number, mosaic
