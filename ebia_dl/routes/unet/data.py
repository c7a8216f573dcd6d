"""The torchgeo data module of chips."""

import re
from collections.abc import Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader
from torchgeo.datamodules import NonGeoDataModule
from torchgeo.datasets import NonGeoDataset

from ebia_dl.config import TrainerConfig, UNetConfig
from ebia_dl.geo.grid import Window
from ebia_dl.geo.layer import MappedLayer
from ebia_dl.routes.unet.targets import Lesson, chip_corner
from ebia_dl.support.arrays import Array
from ebia_dl.support.files import digest

Sample = dict[str, Tensor]


class ChipSource(Protocol):
    @property
    def key(self) -> str:
        """Equal keys promise equal chips."""

    def draw(self, number: int, size: int, random: np.random.Generator) -> dict[str, Array]:
        """A chip has `image` (band, y, x) and `mask`, the bands of its target.

        A temporal one has `image` (time, band, y, x), with `seasons` (time) and `valid` (time, y, x).
        """


class SiteChips:
    """Draws chips from sites, each in its turn."""

    def __init__(self, lessons: Sequence[Lesson], bands: Sequence[str], config: UNetConfig) -> None:
        self.lessons, self.config = lessons, config
        self.key = digest([lesson.target.key for lesson in lessons])
        self.families = np.unique([re.sub(r"_p\d+", "", band) for band in bands], return_inverse=True)[1]
        self._layers = [(MappedLayer(lesson.image), MappedLayer(lesson.target)) for lesson in lessons]

    def draw(self, number: int, size: int, random: np.random.Generator) -> dict[str, Array]:
        config, site = self.config, number % len(self.lessons)
        lesson = self.lessons[site]
        row, col = chip_corner(lesson.centres, config, size, random).tolist()
        window = Window(row, col, size, size)
        image, mask = (layer.read(window) for layer in self._layers[site])
        chip = {"mask": mask}
        if lesson.seasons is not None:
            image, chip["seasons"] = _some_dates(image, lesson.seasons, config.dates_per_chip, random)
            chip["valid"] = ~np.isnan(image[:, 0])
        # The percentiles of a band move together, as they would under another calibration.
        gain, shift = (
            config.jitter
            * random.standard_normal((2, len(self.families), 1, 1), np.float32)[:, self.families]
        )
        chip["image"] = image * (1 + gain) + shift
        chip["image"][np.isnan(image)] = 0
        return chip


class Chips(NonGeoDataset):
    """Chips, turned at random. Each depends on the seed and its number alone, so a training can resume."""

    def __init__(self, source: ChipSource, size: int, numbers: range, seed: int) -> None:
        self.source, self.size, self.numbers, self.seed = source, size, numbers, seed

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: int) -> Sample:
        random = np.random.default_rng([self.seed, self.numbers[index]])
        chip, turn = self.source.draw(self.numbers[index], self.size, random), int(random.integers(8))
        return {
            name: torch.from_numpy(
                np.ascontiguousarray(values if name == "seasons" else _turned(values, turn))
            )
            for name, values in chip.items()
        }


def _turned(values: Array, turn: int) -> Array:
    values = values[..., :: -1 if turn & 1 else 1, :: -1 if turn & 2 else 1]
    return values.swapaxes(-1, -2) if turn & 4 else values


def _some_dates(
    series: Array, seasons: Array, count: int, random: np.random.Generator
) -> tuple[Array, Array]:
    """`count` of the dates that saw the chip, padded with gaps if there are fewer."""
    chosen = random.permutation(np.flatnonzero(~np.isnan(series[:, 0]).all((1, 2))))[:count]
    padded = np.full((count, *series.shape[1:]), np.nan, np.float32)
    padded[: len(chosen)] = series[chosen]
    return padded, np.pad(seasons[chosen], (0, count - len(chosen)))


class ChipDataModule(NonGeoDataModule):
    """Chips for the steps from `first_step` on, in batches that each make `1 / parts` of a step."""

    def __init__(
        self, source: ChipSource, trainer: TrainerConfig, seed: int, first_step: int = 0, parts: int = 1,
        devices: int = 1,
    ) -> None:  # fmt: skip
        size = trainer.batch_size // parts
        per_step = size * parts * devices
        numbers = range(first_step * per_step, trainer.max_steps * per_step)
        super().__init__(
            Chips, size, trainer.loader_workers,
            source=source, size=trainer.chip_size, numbers=numbers, seed=seed,
        )  # fmt: skip
        self.aug = dict  # chips come standardised and augmented

    def setup(self, stage: str) -> None:
        self.train_dataset = Chips(**self.kwargs)

    def train_dataloader(self) -> DataLoader[Sample]:
        assert self.train_dataset is not None
        world, rank = (self.trainer.world_size, self.trainer.global_rank) if self.trainer else (1, 0)
        return DataLoader(
            self.train_dataset,
            self.batch_size,
            sampler=range(rank, len(self.kwargs["numbers"]), world),
            num_workers=self.num_workers,
            multiprocessing_context="spawn" if self.num_workers else None,  # a fork would copy GDAL's locks
            pin_memory=self.trainer is not None and self.trainer.strategy.root_device.type == "cuda",
        )
