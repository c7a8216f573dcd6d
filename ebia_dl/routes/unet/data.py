"""The torchgeo data module of chips."""

import re
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader
from torchgeo.datamodules import NonGeoDataModule
from torchgeo.datasets import NonGeoDataset

from ebia_dl.config import TrainerConfig, UNetConfig
from ebia_dl.geo.grid import Window
from ebia_dl.geo.layer import MappedLayer
from ebia_dl.routes.unet.targets import Lesson
from ebia_dl.support.arrays import Array

Sample = dict[str, Tensor]


class Chips(NonGeoDataset):
    """Augmented chips. Each depends on the seed and its number alone, so a training can resume anywhere.

    A chip has `image` (band, y, x) and `mask`, the bands of its target. A temporal one has `image`
    (time, band, y, x), with `seasons` (time) and `valid` (time, y, x).
    """

    def __init__(
        self,
        lessons: Sequence[Lesson],
        bands: Sequence[str],
        config: UNetConfig,
        size: int,
        numbers: range,
        seed: int,
    ) -> None:
        self.lessons, self.config, self.size, self.numbers, self.seed = lessons, config, size, numbers, seed
        self.families = np.unique([re.sub(r"_p\d+", "", band) for band in bands], return_inverse=True)[1]
        self._layers = [(MappedLayer(lesson.image), MappedLayer(lesson.target)) for lesson in lessons]

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: int) -> Sample:
        config, number = self.config, self.numbers[index]
        random = np.random.default_rng([self.seed, number])
        lesson, layers = self.lessons[number % len(self.lessons)], self._layers[number % len(self.lessons)]
        kind = random.random()
        pool = lesson.centres[0 if kind < config.focus else 1 if kind < config.focus + config.decoys else 2]
        corner = (
            pool[random.integers(len(pool))]
            + random.integers(-self.size // 3, self.size // 3, 2)
            - self.size // 2
        )
        window = Window(int(corner[0]), int(corner[1]), self.size, self.size)
        turn = int(random.integers(8))
        image, mask = (_turned(layer.read(window), turn) for layer in layers)
        chip = {"mask": mask}
        if lesson.seasons is not None:
            image, chip["seasons"] = _some_dates(image, lesson.seasons, config.dates_per_chip, random)
            chip["valid"] = ~np.isnan(image[:, 0])
        # The percentiles of a band move together, as they would under another calibration.
        gain, shift = (
            config.jitter
            * random.standard_normal((2, len(self.families), 1, 1), np.float32)[:, self.families]
        )
        chip["image"] = np.multiply(image, 1 + gain, order="C") + shift
        chip["image"][np.isnan(image)] = 0
        return {name: torch.from_numpy(np.ascontiguousarray(values)) for name, values in chip.items()}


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
        self, lessons: Sequence[Lesson], bands: Sequence[str], config: UNetConfig, trainer: TrainerConfig,
        seed: int, first_step: int = 0, parts: int = 1, devices: int = 1,
    ) -> None:  # fmt: skip
        size = trainer.batch_size // parts
        per_step = size * parts * devices
        numbers = range(first_step * per_step, trainer.max_steps * per_step)
        super().__init__(
            Chips, size, trainer.loader_workers,
            lessons=lessons, bands=bands, config=config, size=trainer.chip_size, numbers=numbers, seed=seed,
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
