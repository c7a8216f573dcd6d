"""The data modules: of sites, and of chips without a position, such as renderings."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Protocol

import numpy as np
import shapely
import torch
from lightning.pytorch import LightningDataModule, Trainer
from matplotlib.figure import Figure
from pydantic import Field
from torch import Tensor, nn
from torchgeo.datamodules import GeoDataModule
from torchgeo.datasets import GeoDataset

from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest
from ebia_dl.config import Site, UNetConfig
from ebia_dl.config.schema import Count, Share, validate
from ebia_dl.errors import InputError
from ebia_dl.routes.devices import free_memory
from ebia_dl.routes.unet.data.datasets import SiteDataset, read_batch
from ebia_dl.routes.unet.data.intersections import as_site_dataset
from ebia_dl.routes.unet.data.loader import ChipLoader, ChipNumbers
from ebia_dl.routes.unet.data.samplers import SettlementSampler, TileSampler, as_list
from ebia_dl.routes.unet.data.splits import SIDES, hold_out_blocks
from ebia_dl.routes.unet.data.targets import TrainingData
from ebia_dl.routes.unet.data.transforms import ChipAugmentation

log = logging.getLogger(__name__)

RESIDENT_SHARE = 1 / 3  # of a GPU's free memory, which the sites may take
TEMPORAL_TILE = 96  # pixels: scoring takes all dates at once
SiteLike = str | Path | Site | GeoDataset


class SiteDataModule(GeoDataModule):
    """Sites, each split in space into areas for training, validation and testing.

    Training chips come from a `SettlementSampler`, and are augmented on the device by `train_aug`.
    The other splits come one tile at a time. Sites that fit a third of a GPU's free memory are kept there.
    Batches have the keys of a `SiteDataset`'s samples.

    Args:
        sites: a site, its file or a `SiteDataset`; or an intersection, `dataset & dem`, whose further bands
            are warped once and standardised; or a list of these.
        batch_size: chips, on each device.
        patch_size: of a training chip, in pixels.
        length: training chips in an epoch. By default 100 batches.
        num_workers: threads that cut batches ahead.
        val_share: of the labelled area, for validation.
        test_share: of the labelled area, for testing.
        seed: of the chips. The splits are the same for all seeds.
        keep_on_device: whether the sites may be kept on a GPU.
        **kwargs: for the `SiteDataset` of each site or file, such as `model="unet_temporal"`.

    Raises:
        InputError: if a site or an argument cannot be used.

    Examples:
        >>> data = ebia_dl.SiteDataModule(["valley.yaml", "plateau.yaml"], batch_size=32, val_share=0.1)
        >>> data.setup("fit")
        >>> batch = next(iter(data.train_dataloader()))
    """

    mean, std = torch.tensor(0), torch.tensor(1)  # the images come standardised

    def __init__(
        self,
        sites: SiteLike | Sequence[SiteLike],
        batch_size: int = 16,
        patch_size: int = 32,
        length: int | None = None,
        num_workers: int = 0,
        *,
        val_share: float = 0.2,
        test_share: float = 0.2,
        seed: int = 0,
        keep_on_device: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            SiteDataset,
            validate(Count, batch_size, "batch_size"),
            validate(Count, patch_size, "patch_size"),
            validate(Count | None, length, "length"),
            validate(Annotated[int, Field(ge=0)], num_workers, "num_workers"),
            **kwargs,
        )
        self.shares = validate(Share, val_share, "val_share"), validate(Share, test_share, "test_share")
        if sum(self.shares) >= 1:
            raise InputError("val_share, test_share: together they must be under 1.")
        if isinstance(sites, SiteLike):
            sites = [sites]
        self.sites = [
            as_site_dataset(each if isinstance(each, GeoDataset) else SiteDataset(each, **kwargs))
            for each in sites
        ]
        if len({(site.bands, site.config.temporal) for site in self.sites}) != 1:
            raise InputError("sites: give one site, or several with the same bands.")
        self.seed, self.keep_on_device = seed, keep_on_device
        self.numbers: ChipNumbers | None = None  # set by a training that resumes
        self._resident: list[SiteDataset] | None = None  # the training sites, on the GPU
        self.aug = nn.Identity()
        self.train_aug = ChipAugmentation(self.bands, self.sites[0].config.jitter)

    @property
    def bands(self) -> tuple[str, ...]:
        """The names of the image's bands."""
        return self.sites[0].bands

    def setup(self, stage: str) -> None:
        """Split the sites. Each `*_dataset` is then a `SiteDataset`, or a list of them for several sites."""
        if self.train_dataset is not None:
            return
        train, val, test = zip(*map(self._split, self.sites), strict=True)
        splits = {"train": train, "val": val, "test": test, "predict": self.sites}
        for split, parts in splits.items():
            if datasets := [each for each in parts if each is not None]:
                setattr(self, f"{split}_dataset", datasets if len(self.sites) > 1 else datasets[0])
                setattr(self, f"{split}_sampler", self._sampler(split, datasets))

    def _sampler(self, split: str, datasets: list[SiteDataset]) -> SettlementSampler | TileSampler:
        if split == "train":
            length = self.length or 100 * self.batch_size
            return SettlementSampler(datasets, self.patch_size, length, self.seed)  # type: ignore[arg-type]
        return TileSampler(datasets, TEMPORAL_TILE if self.sites[0].config.temporal else SIDES[1])

    def _split(self, site: SiteDataset) -> list[SiteDataset | None]:
        if not any(self.shares):
            return [site, None, None]
        rest, parts = shapely.union_all(site.index.geometry), []
        held_out = hold_out_blocks(site.grid, site.training_data.labels, self.shares)
        for purpose, share, blocks in zip(("validation", "testing"), self.shares, held_out, strict=True):
            part = None
            if blocks:
                area = shapely.union_all([site.grid.box(block) for block in blocks])
                part, rest = site.within(area), rest.difference(area)
                part.blocks = blocks
            elif share:
                log.warning("A site's settlements are too few or too close to keep some for %s.", purpose)
            parts.append(part)
        return [site.within(rest) if any(parts) else site, *parts]

    def _dataloader_factory(self, split: str) -> Any:
        self.setup(split)
        if (dataset := getattr(self, f"{split}_dataset")) is None:
            return []
        sampler = getattr(self, f"{split}_sampler")
        device = _device_of(self.trainer)
        if split != "train":
            return ChipLoader(partial(read_batch, as_list(dataset)), sampler, 1, self.num_workers)
        if isinstance(sampler, SettlementSampler):
            sampler.numbers = _shard(self.numbers or sampler.numbers, self.batch_size, self.trainer)
        read = partial(
            self._training_batch, self._move_to_device(as_list(dataset), device), device.type == "cuda"
        )
        return ChipLoader(read, sampler, self.batch_size, self.num_workers)

    def _move_to_device(self, datasets: list[SiteDataset], device: torch.device) -> list[SiteDataset]:
        if self._resident is None and self.keep_on_device:
            size = sum(
                each.training_data.image.nbytes + each.training_data.target.nbytes for each in datasets
            )
            if size <= RESIDENT_SHARE * free_memory(device):
                self._resident = [each.to(device) for each in datasets]
        return self._resident or datasets

    def teardown(self, stage: str) -> None:
        self._resident = None

    def on_exception(self, exception: BaseException) -> None:
        self._resident = None

    def _training_batch(
        self, datasets: list[SiteDataset], pin: bool, queries: list[Any]
    ) -> dict[str, Tensor]:
        batch = read_batch(datasets, queries, datasets[0].config.dates_per_chip, pin)
        if isinstance(self.train_aug, ChipAugmentation) and getattr(queries[0], "random", None):
            batch |= self.train_aug.draw([query.random for query in queries])
        return batch

    def transfer_batch_to_device(
        self, batch: dict[str, Tensor], device: torch.device, dataloader_idx: int
    ) -> dict[str, Tensor]:
        """All but `bounds`, whose float64 MPS does not have."""
        return {
            name: values if name == "bounds" else values.to(device, non_blocking=device.type == "cuda")
            for name, values in batch.items()
        }

    def plot(self, *args: Any, **kwargs: Any) -> Figure:
        """Draw a sample, as `SiteDataset.plot` does."""
        return self.sites[0].plot(*args, **kwargs)


@dataclass(frozen=True)
class SiteChips:
    """The sites of a training."""

    training_data: Sequence[TrainingData]
    bands: Sequence[str]
    config: UNetConfig

    @property
    def key(self) -> str:
        return digest([data.target.key for data in self.training_data])

    @property
    def datasets(self) -> list[SiteDataset]:
        return [SiteDataset.from_training_data(data, self.bands, self.config) for data in self.training_data]


class ChipSource(Protocol):
    """Makes chips without a position, such as those of renderings."""

    @property
    def key(self) -> str:
        """Equal keys promise equal chips."""

    def draw(self, number: int, size: int, random: np.random.Generator) -> dict[str, Array]:
        """One chip, as arrays of the same shapes as any other's."""

    def prepare(self, batch: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The image and the masks of `SiteDataset`'s samples, from a batch of chips on the device."""


class SourceDataModule(LightningDataModule):
    """The chips of a source, augmented on the device."""

    def __init__(
        self, source: ChipSource, batch_size: int, patch_size: int, num_workers: int, seed: int
    ) -> None:
        super().__init__()
        self.source, self.batch_size, self.patch_size = source, batch_size, patch_size
        self.num_workers, self.seed = num_workers, seed
        self.numbers = ChipNumbers(100 * batch_size)

    def train_dataloader(self) -> ChipLoader:
        numbers = _shard(self.numbers, self.batch_size, self.trainer)
        return ChipLoader(self._batch, numbers, self.batch_size, self.num_workers)

    def val_dataloader(self) -> list[ChipLoader]:
        return []

    def _batch(self, numbers: list[int]) -> dict[str, Tensor]:
        chips = [self.source.draw(n, self.patch_size, np.random.default_rng([self.seed, n])) for n in numbers]
        return {name: torch.from_numpy(np.stack([chip[name] for chip in chips])) for name in chips[0]}

    def on_after_batch_transfer(self, batch: dict[str, Tensor], dataloader_idx: int) -> Any:
        return self.source.prepare(batch)


def _device_of(trainer: Trainer | None) -> torch.device:
    return trainer.strategy.root_device if trainer else torch.device("cpu")


def _shard(numbers: ChipNumbers, batch_size: int, trainer: Trainer | None) -> ChipNumbers:
    """This process's share, in whole batches, so that all processes take as many steps."""
    rank, size, epoch = 0, 1, 0
    if trainer:
        rank, size, epoch = trainer.global_rank, trainer.world_size, trainer.current_epoch
    length = max(numbers.length // (batch_size * size), 1) * batch_size * size
    return replace(numbers, length=length, rank=rank, world_size=size, epoch=epoch)
