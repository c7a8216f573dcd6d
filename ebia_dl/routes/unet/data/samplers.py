"""Where chips are cut: torchgeo samplers for training and for scoring."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from torchgeo.samplers import GeoSampler

from ebia_dl.geo.grid import Window
from ebia_dl.routes.unet.data.datasets import Query, SiteDataset
from ebia_dl.routes.unet.data.loader import ChipNumbers
from ebia_dl.routes.unet.data.targets import chip_corner

HALO = 16  # pixels of context around a tile, at least
STRIDE = 32  # a tile's sides are multiples of it, as most encoders need


def as_list(datasets: SiteDataset | Sequence[SiteDataset]) -> list[SiteDataset]:
    return [datasets] if isinstance(datasets, SiteDataset) else list(datasets)


class SettlementSampler(GeoSampler):
    """Random chips, most of them at settlements and at other built ground, since both are rare.

    The dataset's `model` sets those shares, as `focus` and `decoys`. A chip depends on the seed and its
    number alone, so that a training can resume. Call `set_epoch` for new chips, as Lightning does.

    Args:
        dataset: a site, or several, which take turns.
        size: of a chip, in pixels.
        length: chips in an epoch.
        seed: of all that is random in a chip.

    Examples:
        >>> dataset = ebia_dl.SiteDataset("valley.yaml")
        >>> sampler = ebia_dl.SettlementSampler(dataset, size=64, length=1000)
        >>> chips = [dataset[query] for query in sampler]
    """

    # The base class is not initialised: what it takes differs between the versions of torchgeo.
    def __init__(
        self, dataset: SiteDataset | Sequence[SiteDataset], size: int, length: int, seed: int = 0
    ) -> None:
        self.datasets = as_list(dataset)
        self.size = size
        self.seed = seed
        self.numbers = ChipNumbers(length)

    def set_epoch(self, epoch: int) -> None:
        self.numbers.set_epoch(epoch)

    def __len__(self) -> int:
        return len(self.numbers)

    def __iter__(self) -> Iterator[Query]:
        for number in self.numbers:
            site = number % len(self.datasets)
            random = np.random.default_rng([self.seed, number])
            dataset = self.datasets[site]
            row, col = chip_corner(dataset.training_data.centres, dataset.config, self.size, random)
            query = dataset.query(Window(row, col, self.size, self.size))
            query.site, query.random = site, random
            yield query


class TileSampler(GeoSampler):
    """Each block of the sites once, in tiles of at most `size` pixels, with context that has no labels."""

    def __init__(self, dataset: SiteDataset | Sequence[SiteDataset], size: int) -> None:
        self.queries = []
        for site, each in enumerate(as_list(dataset)):
            for core in (tile for block in each.blocks for tile in block.split(size, size)):
                row, col, height, width = core.grow(HALO)
                height, width = (STRIDE * math.ceil(side / STRIDE) for side in (height, width))
                query = each.query(Window(row, col, height, width))
                query.site, query.core = site, core
                self.queries.append(query)

    def __len__(self) -> int:
        return len(self.queries)

    def __iter__(self) -> Iterator[Query]:
        return iter(self.queries)
