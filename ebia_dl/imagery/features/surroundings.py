"""The composite beyond a site's area. A U-Net reads it, so that its map does not depend on the area."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest
from ebia_dl.geo.grid import Grid, Window
from ebia_dl.imagery.calibration import check_scaling
from ebia_dl.imagery.features.composite import Composite, PercentileStore, make_composite
from ebia_dl.imagery.scene import OUT_OF_AREA
from ebia_dl.imagery.site_imagery import SURROUNDINGS_M, SiteImagery
from ebia_dl.imagery.time_series import TimeSeries


def with_surroundings(composite: Composite, imagery: SiteImagery) -> Composite:
    """The site's composite, which also shows what the files hold around its area, on and beyond its grid."""
    if not imagery.is_cut_out:
        return composite
    series, area = _series_around(imagery), imagery.area & imagery.grid.box()
    # Mitred corners reach as far along both axes as a square neighbourhood does.
    ring = area.envelope.buffer(SURROUNDINGS_M, join_style="mitre") - area
    if imagery.mask_area is not None:
        ring &= area.simplify(100).buffer(math.sqrt(2) * SURROUNDINGS_M, quad_segs=4)
    with_indices = len(composite.variables) > len(series.roles)
    around = make_composite(series, ring, imagery.runtime, with_indices=with_indices)
    stored = _Joined(composite.stored, around.stored)
    return Composite(stored, composite.variables, digest(composite.key, around.key))


def _series_around(imagery: SiteImagery) -> TimeSeries:
    """The site's scenes and those next to its area, on a wider grid."""
    own, selection = imagery.series, imagery.selection
    wide = imagery.grid.grow(math.ceil(SURROUNDINGS_M / imagery.grid.resolution))
    neighbours = [
        replace(scene, unusable=None)
        for scene in selection.skipped
        if scene.unusable == OUT_OF_AREA
        and set(own.roles) <= scene.bands.keys()
        and all(band.path in selection.headers for band in scene.layers)
        and selection.coarsest(scene).meets(wide.bounds(), wide.crs)
    ]
    neighbours = list(check_scaling(replace(selection, used=neighbours), wide).used)
    scenes = [*(scene for acquisition in own.acquisitions for scene in acquisition), *neighbours]
    series = replace(own, acquisitions=replace(selection, used=scenes).acquisitions, grid=wide)
    return replace(series, grid=wide.crop(series.extent))


@dataclass(frozen=True)
class _Joined:
    """Two stores on the same pixels, of which at most one has seen each."""

    inner: PercentileStore
    outer: PercentileStore

    @property
    def grid(self) -> Grid:
        return self.inner.grid

    def read(self, window: Window, planes: Sequence[int]) -> Array:
        values = self.inner.read(window, planes)
        if (unseen := np.isnan(values[0])).any():
            np.copyto(values, self.outer.read(self._in_outer(window), planes), where=unseen)
        return values

    def observations(self, window: Window) -> Array:
        return np.asarray(self.inner.observations(window) + self.outer.observations(self._in_outer(window)))

    def _in_outer(self, window: Window) -> Window:
        return self.outer.grid.around(self.grid.bounds(window))
