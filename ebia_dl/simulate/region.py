"""What varies from one part of the Earth to another, and a map does not say."""

from dataclasses import dataclass

import numpy as np

from ebia_dl.arrays import Array
from ebia_dl.simulate.noise import log_uniform

Range = tuple[float, float]


@dataclass(frozen=True)
class Climate:
    """The ranges from which a region is drawn. Days count from midwinter."""

    greenest_day: Range
    least_green: Range  # the leaf cover of grass at its lowest
    most_green: Range
    deciduous: Range  # how much of their leaves the broadleaf trees lose
    wooded: Range  # the share of trees on wild ground and in gardens
    farmed: Range  # the share of unmapped ground that is fields
    field_m: Range
    crop_days: tuple[int, ...]  # on which its crops are greenest
    paddy: float  # the chance that a crop is planted in water
    paved: float  # the chance that roads and yards are
    soils: tuple[float, ...]  # how common each of `spectra.SOILS` is
    roofs: tuple[float, ...]  # and each of `spectra.ROOFS`


CLIMATES = {
    "temperate": Climate(
        (160, 200), (0.15, 0.7), (0.8, 1.0), (0.9, 1.0), (0.3, 0.9), (0.75, 1.0), (45, 380),
        (125, 140, 155, 200, 215, 230), 0.01, 0.97, (4, 2, 0.4, 0.5, 1, 2),
        (4, 5, 2, 0.7, 0.3, 0.1, 0.3, 0, 0),
    ),
    "mediterranean": Climate(
        (70, 120), (0.0, 0.1), (0.4, 0.9), (0.1, 0.6), (0.1, 0.6), (0.3, 1.0), (25, 200),
        (75, 100, 120, 200), 0.04, 0.85, (2, 0.2, 2, 1.5, 3, 0.5), (5, 0.5, 3, 0.7, 0.3, 0.1, 2, 0, 0.2),
    ),
    "monsoon": Climate(
        (210, 260), (0.1, 0.6), (0.8, 1.0), (0.1, 0.9), (0.5, 1.0), (0.2, 1.0), (18, 110),
        (50, 100, 220, 250), 0.45, 0.55, (3, 1, 3, 0.5, 0.3, 2), (2, 2, 3, 3, 2, 1.5, 0.4, 0.7, 0.3),
    ),
    "savanna": Climate(
        (200, 260), (0.0, 0.08), (0.4, 0.9), (0.3, 0.8), (0.05, 0.5), (0.1, 0.9), (25, 140),
        (225, 245, 265), 0.04, 0.2, (2, 1, 3, 3, 0.3, 1), (0.2, 0.1, 1, 5, 3, 0.3, 0.2, 3, 1),
    ),
    "arid": Climate(
        (60, 240), (0.0, 0.02), (0.05, 0.35), (0.2, 0.9), (0.01, 0.2), (0.05, 0.8), (25, 250),
        (70, 110, 215), 0.03, 0.5, (1, 0.1, 1.5, 4, 2, 1), (0.6, 0.3, 4, 2, 0.7, 0.4, 1.5, 0.3, 4),
    ),
}  # fmt: skip
_CHANCES_POLEWARD = (0.76, 0.1, 0.08, 0.03, 0.03)
_CHANCES_ELSEWHERE = (0.12, 0.15, 0.28, 0.33, 0.12)
_POLEWARD_DEGREES = 42


@dataclass(frozen=True)
class Region:
    """One draw from a climate, with its customs of farming and building."""

    climate: Climate
    southern: bool
    wooded: float
    farmed: float
    field_m: float  # the usual width of a field
    pasture: float  # the share of fields under grass
    orchards: float
    wasteland: float  # and that lie bare
    conifers: float  # their share of the forest
    hedges: float  # the share of field edges with trees
    relief: float  # the usual slope, as a gradient
    plot_m: float  # how far gardens reach from a house
    garden_trees: float
    sealed: float  # how much of a plot is yard
    paved: bool
    roofs: Array  # the share of each of `spectra.ROOFS`
    confusers: float  # how common quarries, greenhouses, lone farms and the like are; 1 is usual


def draw_region(latitude: float, random: np.random.Generator, climate_name: str | None = None) -> Region:
    """Any climate may fall on any landscape, though those of its latitude are likelier."""
    if climate_name is None:
        chances = _CHANCES_POLEWARD if abs(latitude) > _POLEWARD_DEGREES else _CHANCES_ELSEWHERE
        climate_name = str(random.choice(list(CLIMATES), p=chances))
    climate = CLIMATES[climate_name]
    wooded = random.uniform(*climate.wooded)
    hilly = random.random() < (0.2 if climate_name == "temperate" else 0.5)
    return Region(
        climate=climate,
        southern=latitude < 0,
        wooded=wooded,
        farmed=random.uniform(*climate.farmed),
        field_m=log_uniform(*climate.field_m, random),
        pasture=random.beta(1, 3.5),
        orchards=random.beta(0.35, 6),
        wasteland=random.beta(0.8, 40),
        conifers=random.beta(0.8, 1.2),
        hedges=random.beta(0.8, 4),
        relief=random.uniform(0.08, 0.4) if hilly else random.uniform(0, 0.04),
        plot_m=random.uniform(18, 42),
        garden_trees=(0.12 + 0.5 * wooded) * random.uniform(0.25, 1.2),
        sealed=random.uniform(0.15, 0.75),
        paved=bool(random.random() < climate.paved),
        roofs=random.dirichlet(0.7 * np.array(climate.roofs) + 0.01),
        confusers=log_uniform(0.3, 2.5, random),
    )
