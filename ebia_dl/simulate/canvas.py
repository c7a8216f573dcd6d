"""The cells on which a surface is painted."""

from dataclasses import dataclass

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.simulate.materials import VARIANTS, Material
from ebia_dl.simulate.noise import fractal_noise, smooth_noise
from ebia_dl.simulate.parcels import PARCEL_NUMBERS

Cut = tuple[slice, slice]


@dataclass(frozen=True)
class Canvas:
    """Each cell's material and its variant, with the means to paint them. Sizes are in metres."""

    material: Array
    variant: Array
    parcels: Array
    cell_m: float
    random: np.random.Generator

    def paint(self, where: Array, material: Material | Array, variant: Array | int | None = None) -> None:
        """With no `variant`, a cell keeps the one that it has, which is at first its parcel's."""
        np.copyto(self.material, material, casting="unsafe", where=where)
        if variant is not None:
            np.copyto(self.variant, variant, casting="unsafe", where=where)

    def noise(self, size_m: float) -> Array:
        return smooth_noise(self.material.shape, size_m / self.cell_m, self.random)

    def fractal(self, size_m: float, roughness: float = 0.6) -> Array:
        return fractal_noise(self.material.shape, size_m / self.cell_m, self.random, roughness)

    def uniform(self) -> Array:
        """From 0 to 1, anew for each cell."""
        return self.random.random(self.material.shape, np.float32)

    def uniform_by_id(self, numbers: Array) -> Array:
        """From 0 to 1, alike in all cells of one number, such as a parcel's."""
        return np.asarray(self.random.random(PARCEL_NUMBERS, np.float32).take(numbers & (PARCEL_NUMBERS - 1)))

    def variants_by(self, numbers: Array) -> Array:
        return (self.uniform_by_id(numbers) * VARIANTS).astype(np.uint8)

    def squares(self, size_m: float) -> Array:
        """Numbers that change every `size_m`: house plots, or the crowns of trees."""
        height, width = self.material.shape
        rows, cols = ((np.arange(n) * self.cell_m / size_m).astype(np.int32) for n in (height, width))
        return np.asarray(rows[:, None] * 1543 + cols)

    def count(self, per_km2: float) -> int:
        """How many of something there are here."""
        return int(self.random.poisson(per_km2 * self.material.size * self.cell_m**2 / 1e6))

    def around(self, cell: tuple[int, int], radius_m: float) -> tuple["Canvas", Cut, Array, Array]:
        """The part around a cell, where it lies, and its cells' places on two axes of random direction."""
        (row, col), reach = cell, int(radius_m / self.cell_m) + 1
        top, left = max(row - reach, 0), max(col - reach, 0)
        cut = slice(top, row + reach), slice(left, col + reach)
        part = Canvas(self.material[cut], self.variant[cut], self.parcels[cut], self.cell_m, self.random)
        rows, cols = np.indices(part.material.shape, np.float32)
        y, x = (rows + top - row) * self.cell_m, (cols + left - col) * self.cell_m
        angle = self.random.uniform(0, 2 * np.pi)
        return part, cut, x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)

    def axes(self) -> tuple[Array, Array]:
        """Each cell's place on two axes of random direction."""
        rows, cols = (np.arange(side, dtype=np.float32) * self.cell_m for side in self.material.shape)
        angle = self.random.uniform(0, 2 * np.pi)
        cos, sin = float(np.cos(angle)), float(np.sin(angle))
        return cols * cos + rows[:, None] * sin, rows[:, None] * cos - cols * sin

    def random_cells(self, allowed: Array, count: int) -> list[tuple[int, int]]:
        """Up to `count` random cells among the `allowed`."""
        rows, cols = (self.random.integers(side, size=20 * count) for side in allowed.shape)
        chosen = np.flatnonzero(allowed[rows, cols])[:count]
        return list(zip(rows[chosen].tolist(), cols[chosen].tolist(), strict=True))
