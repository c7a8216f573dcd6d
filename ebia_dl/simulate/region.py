"""What varies from one part of the Earth to another, and a map does not say."""

from dataclasses import dataclass, replace

import numpy as np

from ebia_dl.common.arrays import Array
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
        (160, 200),
        (0.15, 0.7),
        (0.8, 1.0),
        (0.9, 1.0),
        (0.3, 0.9),
        (0.75, 1.0),
        (45, 380),
        (125, 140, 155, 200, 215, 230),
        0.01,
        0.97,
        (4, 2, 0.4, 0.5, 1, 2),
        (4, 5, 2, 0.7, 0.3, 0.1, 0.3, 0, 0),
    ),
    "mediterranean": Climate(
        (70, 120),
        (0.0, 0.1),
        (0.4, 0.9),
        (0.1, 0.6),
        (0.1, 0.6),
        (0.3, 1.0),
        (25, 200),
        (75, 100, 120, 200),
        0.04,
        0.85,
        (2, 0.2, 2, 1.5, 3, 0.5),
        (5, 0.5, 3, 0.7, 0.3, 0.1, 2, 0, 0.2),
    ),
    "monsoon": Climate(
        (210, 260),
        (0.1, 0.6),
        (0.8, 1.0),
        (0.1, 0.9),
        (0.5, 1.0),
        (0.2, 1.0),
        (18, 110),
        (50, 100, 220, 250),
        0.45,
        0.55,
        (3, 1, 3, 0.5, 0.3, 2),
        (2, 2, 3, 3, 2, 1.5, 0.4, 0.7, 0.3),
    ),
    "savanna": Climate(
        (200, 260),
        (0.0, 0.08),
        (0.4, 0.9),
        (0.3, 0.8),
        (0.05, 0.5),
        (0.1, 0.9),
        (25, 140),
        (225, 245, 265),
        0.04,
        0.2,
        (2, 1, 3, 3, 0.3, 1),
        (0.2, 0.1, 1, 5, 3, 0.3, 0.2, 3, 1),
    ),
    "arid": Climate(
        (60, 240),
        (0.0, 0.02),
        (0.05, 0.35),
        (0.2, 0.9),
        (0.01, 0.2),
        (0.05, 0.8),
        (25, 250),
        (70, 110, 215),
        0.03,
        0.5,
        (1, 0.1, 1.5, 4, 2, 1),
        (0.6, 0.3, 4, 2, 0.7, 0.4, 1.5, 0.3, 4),
    ),
}
_CHANCES_POLEWARD = (0.76, 0.1, 0.08, 0.03, 0.03)
_CHANCES_ELSEWHERE = (0.12, 0.15, 0.28, 0.33, 0.12)
POLEWARD_DEGREES = 42
# How often each climate has villages among gardens, compact ones, swept ones, ones under trees, and ones
# of like houses that stand wall to wall.
VILLAGE_KINDS = ("gardens", "compact", "swept", "shaded", "uniform")
_CHANCES_OF_VILLAGES = {
    "temperate": (0.72, 0.21, 0, 0.02, 0.05),
    "mediterranean": (0.25, 0.6, 0.03, 0, 0.12),
    "monsoon": (0.1, 0.22, 0.08, 0.18, 0.42),
    "savanna": (0.08, 0.18, 0.66, 0.03, 0.05),
    "arid": (0.1, 0.4, 0.3, 0, 0.2),
}
_PLAIN_ROOFS = (0.7, 2, 1, 0.1, 0.2, 0, 0.1, 0.1, 1)  # how much likelier each roof is in a uniform village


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
    roof_cover: float = 0  # settlements are filled with houses up to this share of their ground
    joined_m: float = 0  # gaps between plots that are narrower than this are gardens too
    patchy: float = 1  # the size of plots and of clumps of trees; 1 is small
    grainy: bool = False  # whether scenes have the fine grain of real ones, in the ground, clouds and optics
    overhung: float = 0  # the share of houses and yards under the crowns of trees
    swept: float = 0  # how much of a plot is swept bare
    ponds: float = 0  # the share of plots with a pond
    variety: float = 1  # how much one roof differs from the next; 1 is usual
    clutter: float = 1  # and one pixel of a village from the next, beyond what its roofs explain
    barns: float = 1  # how common roofs like a hall's are among the houses; 1 is usual
    halls: float = 0  # the share of filled ground that has sheds and works in place of houses
    dirt_road_m: float = 0  # the width to which traffic wears the roads
    burnt: float = 0  # the share of wild ground with burn scars
    sandy: float = 0  # and under sand
    cleared: float = 0  # and cleared in patches for shifting cultivation
    marshy: float = 0  # the share of open country that is a mosaic of pools, reeds and thickets
    eroded: float = 0  # and that is worn as bare as a swept village
    farm_ponds: float = 0  # and that is small ponds
    like_crops: float = 0  # the share of fields that grow what their neighbours do
    gallery_forest: bool = False  # whether trees follow a branching net of valleys
    pivots: bool = False  # whether some fields are irrigated in circles


def draw_region(latitude: float, random: np.random.Generator, climate_name: str | None = None) -> Region:
    """Any climate may fall on any landscape, though those of its latitude are likelier."""
    if climate_name is None:
        chances = _CHANCES_POLEWARD if abs(latitude) > POLEWARD_DEGREES else _CHANCES_ELSEWHERE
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


def draw_world_region(latitude: float, random: np.random.Generator, climate_name: str) -> Region:
    """A region with one of the world's ways to build a village, and what else its climate may bring."""
    region = draw_region(latitude, random, climate_name)
    kind = str(random.choice(VILLAGE_KINDS, p=_CHANCES_OF_VILLAGES[climate_name]))
    region = with_villages(region, kind, random)
    is_tropical, is_arid = climate_name in ("savanna", "monsoon"), climate_name == "arid"

    def sometimes(chance: float, low: float, high: float) -> float:
        return random.uniform(low, high) if random.random() < chance else 0

    return replace(
        region,
        grainy=True,
        variety=region.variety * random.uniform(0.4, 1.3),
        dirt_road_m=0 if region.paved else sometimes(0.7, 5, 22),
        burnt=sometimes(0.45 if climate_name == "savanna" else 0.12, 0.05, 0.9),
        sandy=sometimes(0.6 if is_arid else 0.03, 0.1, 1),
        cleared=sometimes(0.6 * is_tropical, 0.03, 0.45),
        marshy=sometimes(0.25, 0.02, 0.25),
        eroded=sometimes(0.2 if region.paved else 0.7, 0.03, 0.17) ** 2,
        farm_ponds=sometimes(0.05 + 1.3 * region.climate.paddy, 0.005, 0.06),
        like_crops=sometimes(0.75 if region.field_m < 70 else 0.1, 0.4, 0.95),
        gallery_forest=bool(random.random() < (0.55 if is_tropical else 0.15)),
        pivots=bool(random.random() < (0.3 if is_arid else 0.04)),
    )


def with_villages(region: Region, kind: str, random: np.random.Generator) -> Region:
    """`region` with villages of one of `VILLAGE_KINDS`."""
    region = replace(
        region, joined_m=random.uniform(10, 80), patchy=random.uniform(1, 2.4), halls=random.beta(0.7, 7)
    )
    if kind == "compact":
        one_kind = np.eye(len(region.roofs))[random.choice(len(region.roofs), p=region.roofs)]
        uniformity = random.beta(1, 1)
        return replace(
            region,
            roof_cover=log_uniform(0.15, 0.75, random),
            plot_m=random.uniform(10, 26),
            garden_trees=region.garden_trees * random.uniform(0.2, 1),
            sealed=random.uniform(0.3, 0.95),
            roofs=uniformity * one_kind + (1 - uniformity) * region.roofs,
            ponds=0.06 * random.random() * region.climate.paddy,
        )
    if kind == "uniform":
        roofs = np.array(region.climate.roofs) * _PLAIN_ROOFS
        return replace(
            region,
            roof_cover=log_uniform(0.17, 0.65, random),
            plot_m=random.uniform(10, 24),
            patchy=1,
            garden_trees=random.uniform(0.1, 0.9) * region.wooded,
            overhung=random.uniform(0, 0.55) * region.wooded,
            sealed=random.uniform(0.2, 0.9),
            paved=bool(random.random() < 0.5 + 0.5 * region.climate.paved),
            roofs=random.dirichlet(0.5 * roofs + 0.01),
            variety=0.5,
            clutter=random.uniform(0.2, 0.7),
            barns=random.uniform(0, 0.3),
            halls=0.5 * region.halls,
            ponds=0.12 * random.random() * region.climate.paddy,
        )
    if kind == "swept":
        return replace(
            region,
            roof_cover=log_uniform(0.03, 0.3, random),
            plot_m=random.uniform(16, 36),
            garden_trees=log_uniform(0.02, 0.3, random),
            swept=random.uniform(0.45, 1),
            paved=False,
            halls=0,
        )
    if kind == "shaded":
        return replace(
            region,
            roof_cover=random.uniform(0.08, 0.25),
            garden_trees=random.uniform(0.5, 0.85),
            overhung=random.uniform(0, 0.3),
            sealed=random.uniform(0.1, 0.45),
            ponds=random.uniform(0, 0.1),
        )
    if random.random() < 0.3:  # the gardens take the place of a wood
        region = replace(region, garden_trees=random.uniform(0.4, 0.75), overhung=random.uniform(0, 0.3))
    return replace(
        region,
        roof_cover=max(random.uniform(-0.1, 0.14), 0),
        plot_m=random.uniform(24, 50),
        sealed=random.uniform(0.05, 0.6),
        clutter=random.uniform(0.6, 1.1),
    )
