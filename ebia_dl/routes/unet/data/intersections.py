"""torchgeo's `site & other`, as one dataset whose image has the bands of both."""

import copy
from dataclasses import replace

import numpy as np
import shapely
from torchgeo.datasets import GeoDataset, IntersectionDataset

from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest
from ebia_dl.errors import InputError
from ebia_dl.geo.grid import Window
from ebia_dl.routes.unet.data.chip_store import write_store
from ebia_dl.routes.unet.data.datasets import SiteDataset
from ebia_dl.routes.unet.data.extra_bands import BandSource
from ebia_dl.routes.unet.data.normalisation import EXTRA_BAND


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
    span, data = other.bounds[2], site.training_data
    at_other_time = span.start > site.period.stop or span.stop < site.period.start  # as `spatial_only` allows
    source = BandSource(other, site.grid, area, slice(None) if at_other_time else site.period)
    key, statistics = source.key_and_statistics

    def joined(tile: Window) -> dict[str, Array]:
        layers = data.image.read(tile)
        extra = source.standardised(statistics, tile) * layers["mask_valid"][..., None, :, :]
        return {**layers, "image": np.concatenate([layers["image"], extra], -3)}

    runtime = replace(data.runtime, workers=1)  # torchgeo shares open files
    stored = write_store("chips", digest(data.image.key, key), site.grid, joined, runtime, data.image.dated)
    added = {f"{EXTRA_BAND}{n}": pair for n, pair in enumerate(statistics.tolist(), len(site.bands) + 1)}
    wider = copy.copy(site)
    wider.training_data, wider.bands = replace(data, image=stored), (*site.bands, *added)
    wider.normalisation = {**site.normalisation, **added}
    return wider
