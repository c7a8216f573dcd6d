"""A site as a torchgeo dataset."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, Self

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import torch
from matplotlib.figure import Figure
from torch import Tensor
from torchgeo.datasets import GeoDataset

from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest
from ebia_dl.config import UNetConfig
from ebia_dl.config.models import unet_config
from ebia_dl.config.site_file import SiteLike, load_site
from ebia_dl.errors import InputError
from ebia_dl.geo.grid import HECTARE, Grid, Window
from ebia_dl.routes.protocol import LabelledSite, TrainingSite
from ebia_dl.routes.training import describe_site
from ebia_dl.routes.unet.data.chip_store import FILLS, NO_DATE, cut_chips
from ebia_dl.routes.unet.data.images import network_input
from ebia_dl.routes.unet.data.normalisation import Normalisation, bands_and_normalisation
from ebia_dl.routes.unet.data.plots import plot_sample
from ebia_dl.routes.unet.data.targets import TrainingData, make_training_data
from ebia_dl.routes.unet.models.loading import load_unet
from ebia_dl.tiling.cache import Lease, cache_entry
from ebia_dl.tiling.runtime import Runtime, available_cores, default_cache

Sample = dict[str, Any]


class Query(tuple[slice, slice, slice]):
    """torchgeo's (x, y, t) slices, with what else our samplers know of a chip."""

    window: Window
    site: int = 0  # among those of the sampler
    core: Window | None = None  # labels beyond it are left out, so that no pixel is scored twice
    random: np.random.Generator | None = None  # goes on to draw the chip's dates and augmentation


@cache
def _lease_until_exit(cache: Path) -> Lease:
    """Datasets are copied and sent to other processes, so their files are kept until this one ends."""
    return Lease(cache)


class SiteDataset(GeoDataset):
    """A site's standardised imagery with its labels, indexed by place: `dataset[xmin:xmax, ymin:ymax]`.

    The pixels stay on the site's grid, and a query snaps to it. In an intersection the site therefore comes
    first: `site & dem`. A sample has torchgeo's keys, and further masks, which kornia moves with the image:

    - `image`: (band, y, x), or (time, band, y, x) with `seasons` (time) in years; 0 where it was not seen
    - `mask`: (y, x), the commonest land cover, or 255 where it is unknown
    - `mask_cover`: (8, y, x), the share of each land cover
    - `mask_settlement`: (y, x), the share that is settlement
    - `mask_weight`: (y, x), how much that share counts; 0 where it is unknown
    - `mask_valid`: (y, x) or (time, y, x), where the ground was seen clear
    - `min_pixels`: (1), the area of the smallest settlement that is scored

    Args:
        site: a site, or its file.
        model: the name or the keys of a U-Net's config. The image is what that model sees when it is trained
            from scratch: `unet` gives the composite, and `unet_temporal` every date.
        checkpoint: a U-Net's bundle, such as `world`. The image is then what that bundle sees.
        transforms: a function from a sample to a sample.
        cache: where the pixels are kept. By default that of the commands.

    Raises:
        InputError: if the site, the model or the bundle cannot be used.

    Examples:
        >>> dataset = ebia_dl.SiteDataset("valley.yaml")
        >>> sample = dataset[680_000:683_840, 5_760_000:5_763_840]
        >>> figure = dataset.plot(sample)
    """

    # For a bundle: each band's mean and spread; and this site, then those of the `checkpoint`.
    normalisation: Normalisation
    learnt_from: Sequence[TrainingSite] = ()

    def __init__(
        self,
        site: SiteLike,
        model: str | Mapping[str, Any] | UNetConfig = "unet",
        *,
        checkpoint: str | Path | None = None,
        transforms: Callable[[Sample], Sample] | None = None,
        cache: str | Path | None = None,
    ) -> None:
        site, config = load_site(site), unet_config(model)
        parent = load_unet(checkpoint) if checkpoint else None
        cache = Path(cache).expanduser().absolute() if cache else default_cache()
        with _lease_until_exit(cache).recording():
            scratch = cache_entry(cache, "datasets", digest(site))
            runtime = Runtime(cache, scratch, workers=available_cores())
            example = LabelledSite.read(site, runtime)
            if parent is None:
                config = config.from_scratch()
                bands, normalisation = bands_and_normalisation(config, [example])
            else:
                config = unet_config(parent.model.config)
                bands, normalisation = parent.model.bands, parent.model.normalisation
            image = network_input(config, bands, normalisation, example.inputs)
            period = example.inputs.imagery.selection.period
            data = make_training_data(config, example.labels, image, period, runtime)
            self.learnt_from = [describe_site(example, config), *(parent.sites if parent else [])]
        self._set_data(data, bands, config)
        self.normalisation, self.transforms = normalisation, transforms

    @classmethod
    def from_training_data(cls, data: TrainingData, bands: Sequence[str], config: UNetConfig) -> Self:
        dataset = cls.__new__(cls)
        dataset._set_data(data, bands, config)
        dataset.normalisation, dataset.transforms = {}, None
        return dataset

    def _set_data(self, data: TrainingData, bands: Sequence[str], config: UNetConfig) -> None:
        self.training_data = data
        self.bands = tuple(bands)
        self.config = config
        self.blocks = [self.grid.window]  # what is tiled for scoring
        self.period = slice(pd.Timestamp(data.period[0]), pd.Timestamp(f"{data.period[1]} 23:59:59"))
        self._res = (self.grid.resolution, self.grid.resolution)
        self.index = self._index_of(self.grid.box())

    def _index_of(self, area: shapely.Geometry) -> gpd.GeoDataFrame:
        times = pd.IntervalIndex.from_tuples([(self.period.start, self.period.stop)], "both", "datetime")
        return gpd.GeoDataFrame(index=times, geometry=[area], crs=self.grid.crs)

    @property
    def grid(self) -> Grid:
        return self.training_data.image.grid

    @property
    def crs(self) -> Any:
        return self.index.crs

    @crs.setter
    def crs(self, crs: Any) -> None:
        if self.crs != crs:
            raise InputError("A site is not reprojected. Put it first in an intersection: site & other.")

    @property
    def res(self) -> tuple[float, float]:
        return self._res

    @res.setter
    def res(self, res: float | tuple[float, float]) -> None:
        if not np.allclose(res, self._res):
            raise InputError(
                "A site is not resampled. Put it first in an intersection, or set its 'resolution'."
            )

    def within(self, area: shapely.Geometry) -> Self:
        """The part of the dataset in `area`, in its CRS. A chip may reach beyond it, but no label does."""
        part = copy.copy(self)
        part.training_data = self.training_data.within(area)
        part.index = self._index_of(area)
        return part

    def to(self, device: torch.device) -> Self:
        """A copy of the dataset whose pixels, and so whose samples, are on `device`."""
        moved, data = copy.copy(self), self.training_data
        moved.training_data = replace(data, image=data.image.to(device), target=data.target.to(device))
        return moved

    def query(self, window: Window) -> Query:
        """The query of a window of the site's pixels."""
        west, south, east, north = self.grid.bounds(window)
        size = self.grid.resolution
        query = Query((slice(west, east, size), slice(south, north, size), self.period))
        query.window = window
        return query

    def snap(self, query: Any) -> Query:
        """The nearest query that lies on the site's pixels."""
        if isinstance(query, Query) and query == self.query(query.window):
            return query
        (x, y, t), grid = self._disambiguate_slice(query), self.grid
        self.res = (x.step, y.step)
        pixels = np.array([grid.north - y.stop, x.start - grid.west, y.stop - y.start, x.stop - x.start])
        window = Window(*np.rint(pixels / grid.resolution).astype(int).tolist())
        if (
            not all(window.overlap(grid.window).shape)
            or t.start > self.period.stop
            or t.stop < self.period.start
        ):
            raise IndexError(f"{query} is not in the dataset, whose bounds are {self.bounds}")
        return self.query(window)

    def __getitem__(self, query: Any) -> Sample:
        """The sample at `[xmin:xmax, ymin:ymax]`, in the dataset's CRS, with all its dates.

        Raises:
            IndexError: if the query lies outside the site.
        """
        query = self.snap(query)
        sample: Sample = {
            name: values[0] for name, values in _read_chips([self], [query], None, False).items()
        }
        if hasattr(self, "_slice_to_tensor"):  # from torchgeo 0.9 on, a sample holds only tensors
            transform = torch.tensor(tuple(self.grid.crop(query.window).transform), dtype=torch.float64)
            sample |= {"bounds": _bounds([query])[0], "transform": transform}
        else:
            sample |= {"bounds": tuple(query), "crs": self.crs}
        return self.transforms(sample) if self.transforms else sample

    def plot(self, sample: Sample, show_titles: bool = True, suptitle: str | None = None) -> Figure:
        """Draw a sample's image and labels.

        Args:
            sample: may also have `prediction`, a land cover, and `probability`, that of a settlement.
            show_titles: whether each panel is named.
            suptitle: a title above all.

        Returns:
            The figure.
        """
        return plot_sample(sample, self.bands, show_titles, suptitle)


def read_batch(
    datasets: Sequence[SiteDataset], queries: Sequence[Any], dates: int | None = None, pin: bool = False
) -> dict[str, Tensor]:
    """The stacked samples of `queries`, cut all at once. Temporal chips get so many `dates`, or all."""
    sites = [datasets[getattr(query, "site", 0)] for query in queries]
    snapped = [site.snap(query) for site, query in zip(sites, queries, strict=True)]
    batch = {**_read_chips(sites, snapped, dates, pin), "bounds": _bounds(snapped)}
    if any(site.transforms for site in datasets):
        samples = []
        for number, site in enumerate(sites):
            sample = {name: values[number] for name, values in batch.items()}
            samples.append(site.transforms(sample) if site.transforms else sample)
        batch = {name: torch.stack([sample[name] for sample in samples]) for name in samples[0]}
    return batch


def _read_chips(
    sites: Sequence[SiteDataset], queries: Sequence[Query], count: int | None, pin: bool
) -> dict[str, Tensor]:
    training_data = [site.training_data for site in sites]
    windows = [query.window for query in queries]
    batch = cut_chips([data.target for data in training_data], windows, pin=pin)
    dates = None
    for number, query in enumerate(queries):
        if query.core:
            _clear_labels_outside(
                query.core.within(query.window), {name: each[number] for name, each in batch.items()}
            )
    if training_data[0].seasons is not None:
        chosen = [
            _choose_dates(site.training_data, query, count)
            for site, query in zip(sites, queries, strict=True)
        ]
        dates = np.array([numbers for numbers, _ in chosen])
        batch["seasons"] = torch.from_numpy(np.array([seasons for _, seasons in chosen]))
    batch |= cut_chips([data.image for data in training_data], windows, dates, pin)
    smallest = [[site.training_data.labels.min_area_ha * HECTARE / site.grid.resolution**2] for site in sites]
    return {**batch, "mask": batch["mask"].long(), "min_pixels": torch.tensor(smallest)}


def _clear_labels_outside(core: tuple[slice, slice], labels: Mapping[str, Tensor]) -> None:
    for name, values in labels.items():
        kept = values[..., *core].clone()
        values.fill_(FILLS.get(name, 0))[..., *core] = kept


def _choose_dates(data: TrainingData, query: Query, count: int | None) -> tuple[Array, Array]:
    """`count` of the dates that saw the chip, padded if there are fewer, and their seasons."""
    assert data.seasons is not None
    if count is None:
        return np.arange(len(data.seasons)), data.seasons
    whole = data.image.grid.window
    observed = data.image.mapped["mask_valid"][:, *query.window.overlap(whole).within(whole), 0].any((1, 2))
    chosen = (query.random or np.random.default_rng()).permutation(np.flatnonzero(observed))[:count]
    dates, seasons = np.full(count, NO_DATE), np.zeros(count, np.float32)
    dates[: len(chosen)], seasons[: len(chosen)] = chosen, data.seasons[chosen]
    return dates, seasons


def _bounds(queries: Sequence[Query]) -> Tensor:
    """(chip, 9): the start, stop and step of x, y and t, as torchgeo has them."""
    rows = [
        [x.start, x.stop, x.step, y.start, y.stop, y.step, t.start.value / 1e9, t.stop.value / 1e9, 1]
        for x, y, t in queries
    ]
    return torch.from_numpy(np.array(rows, np.float64))
