"""The user's own rasters as further bands of a site. They are warped once, not for every chip."""

import copy
from dataclasses import replace
from functools import partial

import numpy as np
import shapely
from torchgeo.datasets import GeoDataset, IntersectionDataset

from ebia_dl.arrays import Array
from ebia_dl.errors import InputError
from ebia_dl.geo.grid import Window
from ebia_dl.hashing import digest
from ebia_dl.routes.unet.data.chip_store import TILE, write_store
from ebia_dl.routes.unet.data.datasets import SiteDataset
from ebia_dl.routes.unet.data.images import LIMIT

SAMPLE = 50_000  # pixels, for a band's statistics


def as_site_dataset(dataset: GeoDataset) -> SiteDataset:
    """A site, or `site & other & ...`, as one dataset that has no label beyond its index."""
    site = _flatten(dataset)
    area = shapely.union_all(dataset.index.geometry)
    return site if site.grid.box().difference(area).area < site.grid.resolution**2 else site.within(area)


def _flatten(dataset: GeoDataset) -> SiteDataset:
    if isinstance(dataset, SiteDataset):
        return dataset
    if not isinstance(dataset, IntersectionDataset):
        raise InputError(
            f"A {type(dataset).__name__} is no site. Give a SiteDataset, or an intersection: site & other."
        )
    site = _with_bands_of(_flatten(dataset.datasets[0]), dataset.datasets[1], dataset.index.union_all())
    if site.transforms and dataset.transforms:
        raise InputError("Give 'transforms' to the site or to its intersection, not to both.")
    site.transforms = site.transforms or dataset.transforms
    return site


def _with_bands_of(site: SiteDataset, other: GeoDataset, area: shapely.Geometry) -> SiteDataset:
    grid, read = site.grid, partial(_read, site, other, area)
    step = max(grid.height * grid.width // SAMPLE, 1)
    keys = []
    samples = []
    for tile in grid.tiles(TILE):
        if (values := read(tile)) is not None:
            keys.append(digest(values))
            samples.append(values.reshape(len(values), -1)[:, ::step].copy())
    # Quantiles, so that a few no-data values such as -9999 do not set the scale.
    lowest, low, middle, high, highest = np.nanpercentile(np.hstack(samples), [0, 16, 50, 84, 100], axis=1)
    spread = np.where(high > low, (high - low) / 2, np.where(highest > lowest, highest - lowest, 1))

    def joined(tile: Window) -> dict[str, Array]:
        layers = site.training_data.image.read(tile)
        extra = np.zeros((len(middle), *tile.shape), np.float32)
        if (values := read(tile)) is not None:
            extra[:] = np.nan_to_num((values - middle[:, None, None]) / spread[:, None, None]).clip(
                -LIMIT, LIMIT
            )
        extra = extra * layers["mask_valid"][..., None, :, :]
        return {**layers, "image": np.concatenate([layers["image"], extra], -3)}

    image, runtime = (
        site.training_data.image,
        replace(site.training_data.runtime, workers=1),
    )  # torchgeo shares open files
    stored = write_store("chips", digest(image.key, keys), grid, joined, runtime, image.dated)
    wider = copy.copy(site)
    wider.training_data = replace(site.training_data, image=stored)
    wider.bands = (*site.bands, *(f"band_{len(site.bands) + n + 1}" for n in range(len(middle))))
    return wider


def _read(site: SiteDataset, other: GeoDataset, area: shapely.Geometry, tile: Window) -> Array | None:
    """(band, y, x) of `other`, and NaN beyond `area`; or None if the tile is all beyond it."""
    if not (inside := site.grid.pixels_inside(area, tile)).any():
        return None
    x, y, period = site.query(tile)
    span = other.bounds[2]
    at_other_time = span.start > period.stop or span.stop < period.start  # as `spatial_only` allows
    sample = other[x, y, slice(None) if at_other_time else period]
    if "image" not in sample or sample["image"].shape[1:] != tile.shape:
        raise InputError(
            f"{type(other).__name__} gives no 'image' of (band, y, x). Only imagery is added to a site; "
            "labels go in its 'reference' and 'land_cover'."
        )
    return np.where(inside, sample["image"].float().numpy(), np.float32(np.nan))
