"""The features that a route reads of a site: its composite, and radar where a model asks for it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest
from ebia_dl.errors import InputError
from ebia_dl.geo.grid import Grid, Window
from ebia_dl.imagery.features.ancillary import RADAR, mean_backscatter
from ebia_dl.imagery.features.composite import Composite, make_composite, make_unrounded_composite
from ebia_dl.imagery.features.surroundings import with_surroundings
from ebia_dl.imagery.site_imagery import SiteImagery
from ebia_dl.tiling.raster import LazyRaster, Raster
from ebia_dl.tiling.runtime import Runtime
from ebia_dl.tiling.sampling import NOT_SAMPLED, stratified_sample


@dataclass(frozen=True)
class SiteFeatures:
    """A composite may take minutes to make, so each is made once."""

    imagery: SiteImagery
    with_indices: bool = True  # false leaves them out of the composite, for a model that reads none
    is_rounded: bool = True  # as the cache holds it; false computes it anew, in full precision
    extra_bands: Sequence[Path] = ()  # the user's own rasters, for a U-Net that was trained with them
    _made: dict[str, Composite] = field(default_factory=dict, init=False, repr=False, compare=False)
    _statistics: dict[str, tuple[float, float]] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    @property
    def grid(self) -> Grid:
        return self.imagery.grid

    def make_composite(self) -> Composite:
        if "composite" not in self._made:
            imagery = self.imagery
            parts = imagery.series, imagery.mask_area, imagery.runtime
            if self.is_rounded:
                composite = make_composite(*parts, with_indices=self.with_indices)
            else:
                composite = make_unrounded_composite(*parts)
            self._made["composite"] = require_observations(
                composite, imagery.site.name, imagery.runtime.tile_size
            )
        return self._made["composite"]

    def make_wide_composite(self) -> Composite:
        if "wide" not in self._made:
            self._made["wide"] = with_surroundings(self.make_composite(), self.imagery)
        return self._made["wide"]

    def measure_statistics(self) -> dict[str, tuple[float, float]]:
        """The mean and standard deviation of each feature of the composite."""
        if not self._statistics:
            composite = self.make_composite()
            self._statistics.update(band_statistics(composite, composite.names, self.imagery.runtime))
        return self._statistics

    def stack(self, names: Sequence[str], *, surroundings: bool = False) -> Raster:
        """The named features, in order: those of the composite, and `vv`.

        With `surroundings` it also shows the ground around the site's area.
        """
        site = self.imagery.site
        composite = self.make_wide_composite() if surroundings else self.make_composite()
        offered = [*composite.names, RADAR] if site.radar else composite.names
        if missing := dict.fromkeys(name.split("_")[0] for name in names if name not in offered):
            raise InputError(
                f"The model needs {', '.join(missing)}, which {site.name} lacks. Add "
                f"{'radar to the site' if RADAR in missing else 'those bands'}, or train without."
            )
        if list(names) == composite.names:
            return composite
        radar = None
        if RADAR in names:
            radar = mean_backscatter(site, self.grid, self.imagery.selection.period, self.imagery.runtime)
        read = partial(_read_features, composite, radar, names)
        return LazyRaster(self.grid, digest(composite.key, radar and radar.key, names), read)


def require_observations(composite: Composite, site_name: str, tile_size: int) -> Composite:
    """The composite, unless none of its pixels was ever clear."""
    if not any(composite.observations(tile).any() for tile in composite.grid.tiles(tile_size)):
        raise InputError(
            f"No pixel of {site_name} was ever seen clear: all are cloud, snow or fill. "
            "Add scenes, or check 'area'."
        )
    return composite


def sample_pixels(raster: Raster, runtime: Runtime) -> Array:
    """(pixel, band): up to 20,000 of the pixels that have every band, the same whatever the run's seed."""
    return stratified_sample(
        partial(_complete_pixels, raster), 20_000, raster.grid, replace(runtime, seed=0)
    ).values


def band_statistics(raster: Raster, names: Sequence[str], runtime: Runtime) -> dict[str, tuple[float, float]]:
    """The mean and standard deviation of each band, from a fixed sample of its pixels."""
    values = sample_pixels(raster, runtime)
    if not len(values):
        raise InputError(f"No pixel has all of {names[0]} to {names[-1]}. Check that the inputs overlap.")
    means = values.mean(0, np.float64)
    spreads = np.maximum(values.std(0, np.float64), 1e-4)
    return {name: (float(m), float(s)) for name, m, s in zip(names, means, spreads, strict=True)}


def _complete_pixels(raster: Raster, window: Window) -> tuple[Array, Array]:
    values = raster.read(window)
    return np.where(np.isnan(values).any(0), NOT_SAMPLED, 0), values


def _read_features(composite: Composite, radar: Raster | None, names: Sequence[str], window: Window) -> Array:
    if radar is None:
        return composite.read(window, names)
    optical = [composite.names[0] if name == RADAR else name for name in names]
    values = composite.read(window, optical)
    values[names.index(RADAR)] = radar.read(window)
    values[:, np.isnan(values).any(0)] = np.nan
    return values
