"""The reflectance of each material through the year.

Spectra are round figures for blue, green, red, NIR, SWIR1 and SWIR2, typical of their kind and fitted to no
site. Each palette draws its own around them.
"""

import datetime as dt
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ebia_dl.common.arrays import Array
from ebia_dl.simulate.materials import VARIANTS, Material
from ebia_dl.simulate.region import Region

HERB = (0.022, 0.055, 0.028, 0.49, 0.19, 0.08)
BROADLEAF = (0.018, 0.04, 0.022, 0.36, 0.155, 0.062)
CONIFER = (0.016, 0.03, 0.02, 0.195, 0.095, 0.045)
TWIGS = (0.032, 0.046, 0.058, 0.15, 0.19, 0.115)
STRAW = (0.075, 0.115, 0.155, 0.29, 0.36, 0.22)
RIPE = (0.045, 0.085, 0.11, 0.31, 0.24, 0.13)
SOILS = (
    (0.08, 0.115, 0.15, 0.22, 0.30, 0.26),  # loam
    (0.04, 0.055, 0.07, 0.125, 0.21, 0.175),  # black earth
    (0.06, 0.105, 0.185, 0.265, 0.35, 0.28),  # laterite
    (0.14, 0.21, 0.29, 0.37, 0.50, 0.44),  # sand
    (0.15, 0.20, 0.245, 0.32, 0.39, 0.31),  # chalk
    (0.085, 0.11, 0.13, 0.19, 0.27, 0.235),  # grey silt
)
ROOFS = (
    (0.065, 0.09, 0.16, 0.22, 0.28, 0.24),  # red tile
    (0.06, 0.07, 0.08, 0.10, 0.125, 0.115),  # slate, dark tile and bitumen
    (0.13, 0.155, 0.175, 0.21, 0.245, 0.215),  # concrete
    (0.21, 0.23, 0.24, 0.255, 0.32, 0.31),  # galvanised iron
    (0.075, 0.095, 0.135, 0.175, 0.25, 0.23),  # rusty iron
    (0.20, 0.17, 0.13, 0.29, 0.36, 0.30),  # blue steel
    (0.40, 0.45, 0.47, 0.50, 0.47, 0.37),  # white
    (0.07, 0.095, 0.125, 0.20, 0.31, 0.235),  # thatch
    (0.11, 0.155, 0.205, 0.27, 0.35, 0.30),  # mud
)
HALL_ROOFS = (0.06, 0.27, 0.3, 0.2, 0.02, 0.02, 0.13, 0, 0)
WATERS = (
    (0.018, 0.022, 0.012, 0.01, 0.005, 0.004),  # clear
    (0.03, 0.052, 0.038, 0.03, 0.012, 0.008),  # with algae
    (0.06, 0.095, 0.1, 0.055, 0.014, 0.01),  # silty
)
ICE = (0.2, 0.2, 0.19, 0.14, 0.015, 0.01)
ASPHALT = (0.075, 0.087, 0.097, 0.118, 0.145, 0.135)
GRAVEL = (0.16, 0.19, 0.21, 0.25, 0.29, 0.25)
BALLAST = (0.06, 0.075, 0.095, 0.13, 0.18, 0.16)
COVERINGS = ((0.13, 0.16, 0.16, 0.3, 0.17, 0.11), (0.25, 0.28, 0.29, 0.42, 0.33, 0.24))  # glass, plastic
ASH = (0.035, 0.045, 0.055, 0.085, 0.14, 0.15)
SOLAR_PANEL = (0.06, 0.055, 0.05, 0.07, 0.15, 0.13)

_AGES = np.linspace(0, 1, VARIANTS)[:, None]

# The ways in which spectra of one kind differ: brightness, slope, greenness and moisture.
_SHAPES = np.array(
    [
        [1, 1, 1, 1, 1, 1],
        [1, 0.7, 0.4, -0.1, -0.6, -0.7],
        [0.3, 0, 0.4, -0.8, 0.2, 0.7],
        [0, 0, 0, 0.2, 0.8, 1.1],
    ]
)


@dataclass(frozen=True)
class Appearance:
    """(material, variant, band) on one date."""

    reflectance: Array
    by_vigour: Array  # what it gains where plants thrive
    soil: Array  # the part of it that comes from the soil


class Palette:
    """One region's own plants, soils and roofs."""

    def __init__(self, region: Region, random: np.random.Generator) -> None:
        self.region = region
        self._random = random
        self._seed = int(random.integers(2**32))
        climate = region.climate
        self.greenest_day = random.uniform(*climate.greenest_day)
        self.least_green = random.uniform(*climate.least_green)
        self.most_green = random.uniform(*climate.most_green)
        self.deciduous = random.uniform(*climate.deciduous)
        self.watered = random.beta(1, 2)  # how green gardens stay in the dry season

        local_soil = self._jitter(random.dirichlet(0.3 * np.array(climate.soils)) @ SOILS, 0.16)
        self.soil = self._variants(local_soil * random.uniform(0.95, 1.25), random.uniform(0.08, 0.22))
        self.herb, self.straw = self._variants_of(HERB, 0.12), self._variants_of(STRAW, 0.12)
        self.ripe, self.twigs = self._variants_of(RIPE, 0.12), self._variants_of(TWIGS, 0.1)
        self.broadleaf = self._variants_of(BROADLEAF, 0.11)
        self.conifer = self._variants_of(CONIFER, 0.13)
        self.luck = random.random((4, VARIANTS, 1))
        self.graded = _smooth_variants(random.standard_normal((3, VARIANTS, 1)))
        self.wild_soil = local_soil * np.exp(0.13 * self.graded[0] + 0.05 * self.graded[1] * _SHAPES[1])
        self.heath = random.beta(1, 2.5)  # how woody and dark the wild ground is

        crops = random.integers(3, 8)
        self.crop_shares = random.dirichlet(np.full(crops, 1.5))
        self.crop_days = random.choice(climate.crop_days, crops) + random.normal(0, 12, crops)
        self.crop_seasons = random.uniform(38, 75, crops)  # days from half green to greenest
        self.crop_cover = random.uniform(0.6 * self.most_green + 0.2, 1.15, crops)
        self.crop_tints = self._jitter(np.ones((crops, 6)), 0.13)
        self.is_paddy = random.random(crops) < climate.paddy
        self.is_double = random.random(crops) < 0.25 + climate.paddy / 2  # a second crop, or green manure
        self.unchanging = self._constant_spectra(local_soil)
        trodden = random.uniform(0.1, 0.7)  # it brings up the pale sand in a soil
        swept = ((1 - trodden) * local_soil + trodden * np.array(SOILS[3])) * random.uniform(0.85, 1.35)
        self.unchanging[Material.SWEPT_EARTH] = self._variants_of(swept, random.uniform(0.04, 0.14))
        sand = self._jitter(0.4 * local_soil + 0.6 * np.array(SOILS[3]), 0.15)
        self.unchanging[Material.SAND] = sand * np.exp(random.uniform(0.03, 0.16) * self.graded[2])
        self.ash = self._jitter(ASH, 0.2)

    def _jitter(self, spectra: Array | tuple[float, ...], spread: float) -> Array:
        """Another brightness, and to a lesser degree another colour."""
        spectra = np.asarray(spectra)
        shape = self._random.normal(0, [0.9, 0.55, 0.4, 0.45], (*spectra.shape[:-1], 4)) @ _SHAPES
        return np.asarray(spectra * np.exp(spread * (shape + self._random.normal(0, 0.25, spectra.shape))))

    def _variants(self, spectrum: Array, spread: float) -> Array:
        return self._jitter(np.tile(spectrum, (VARIANTS, 1)), spread)

    def _variants_of(self, spectrum: Array | tuple[float, ...], spread: float) -> Array:
        return self._variants(self._jitter(spectrum, 0.12), spread)

    def _mix(self, spectra: tuple[tuple[float, ...], ...], shares: Array, spread: float) -> Array:
        local = self._jitter(np.array(spectra), 0.15)
        return self._jitter(local[self._random.choice(len(local), VARIANTS, p=shares)], spread)

    def _constant_spectra(self, soil: Array) -> dict[Material, Array]:
        random = self._random
        stone = self._jitter(random.dirichlet([1, 1, 1, 0.5]) @ [soil, GRAVEL, SOILS[3], BALLAST], 0.15)
        rock = stone * np.exp(0.18 * self.graded[2])
        rock[-1] = self._jitter(np.mean([SOILS[3], GRAVEL], 0), 0.2)  # river sand
        spoil = (tuple(stone * 1.3), GRAVEL, SOILS[3], SOILS[1])
        variety = random.uniform(0.1, 0.28) * self.region.variety
        pale = random.beta(0.8, 2)
        road = (1 - pale) * np.array(ASPHALT) + pale * np.array(GRAVEL)
        weathered = random.uniform(0.62, 1.1)  # moss, soot, and the shade between walls
        roofs = self._mix((*ROOFS[:-1], tuple(soil)), self.region.roofs, variety)
        paving = self._variants_of(
            0.4 * road + 0.2 * np.array(ROOFS[2]) + 0.25 * np.array(ASPHALT) + 0.15 * soil, variety
        )
        return {
            Material.WATER: self._mix(WATERS, random.dirichlet([1.5, 1.5, 0.6]), 0.2),
            Material.ROCK: rock,
            Material.SPOIL: self._mix(spoil, random.dirichlet([2, 1.5, 1.5, 0.4]), 0.22),
            Material.EARTH: self._variants_of(random.uniform(0.85, 1.3) * (0.8 * soil + 0.2 * stone), 0.1),
            Material.PAVING: weathered * paving,
            Material.ROAD: self._variants_of(road, 0.14),
            Material.RAIL: self._variants_of(BALLAST, 0.1),
            Material.ROOF: weathered * roofs,
            Material.HALL_ROOF: self._mix(ROOFS, np.array(HALL_ROOFS), 0.3),
            Material.GREENHOUSE: self._mix(COVERINGS, random.dirichlet([0.5, 0.5]), 0.18),
            Material.SOLAR_PANEL: self._variants_of(SOLAR_PANEL, 0.05),
        }

    def on(self, date: dt.date) -> Appearance:
        day = days_since_midwinter(date, self.region.southern)
        this_year = np.random.default_rng([self._seed, date.year])
        today = np.random.default_rng([self._seed, date.toordinal()])
        season = _bump(day - self.greenest_day - this_year.normal(0, 8), 88, 4)
        grass = self.least_green + (self.most_green - self.least_green) * season
        in_leaf = 1 - self.deciduous * (
            1 - _bump(day - self.greenest_day - 25 + 24 * self.luck[0] - 12, 95, 8)
        )
        wetness = 1 - 0.4 * today.beta(0.8, 2.5)
        soil = self.soil * wetness * today.lognormal(0, 0.07, (VARIANTS, 1))
        litter = 0.3 * soil + 0.7 * self.straw * (0.6 + 0.35 * self.luck[1])
        dry = 0.2 + 0.5 * self.luck[3, 0]
        wild = dry * self.wild_soil * wetness + (1 - dry) * (
            self.heath * self.twigs[0] + (1 - self.heath) * self.straw[0] * 0.85
        )
        mown = today.random((VARIANTS, 1)) ** 3
        # Weeds come and go with the rain, and take over with the decades.
        weeds = this_year.uniform(0.5, 1.3) * 0.011 * np.clip(date.year - 1990, 0, 40) * season
        garden = (grass + (0.8 - grass) * self.watered * (grass < 0.8)) * (0.55 + 0.45 * self.luck[2])
        rows = (0.25 + 0.6 * self.luck[1]) * (0.5 * in_leaf + 0.5 * grass)

        # The leaves, what lies under them, and how much of it they hide.
        plants = {
            Material.BROADLEAF: (self.broadleaf, self.twigs, in_leaf * (0.85 + 0.15 * self.luck[1])),
            Material.CONIFER: (self.conifer * (0.9 + 0.2 * season), self.twigs, 0.8 + 0.2 * self.luck[1]),
            Material.MEADOW: (self.herb, litter, grass * (1.1 - 0.3 * self.luck[2]) * (1 - 0.6 * mown)),
            Material.RANGELAND: (
                self.herb[0] * 0.8,
                wild,
                grass * season**0.3 * (0.6 + 0.14 * self.graded[1]),
            ),
            Material.GARDEN: (self.herb * 0.85, litter * 0.85, garden),
            Material.REEDS: (
                self.herb * 0.7,
                self.straw[0] * 0.55 * np.exp(0.3 * self.graded[2]),
                0.8 * season,
            ),
            Material.CROP: self._crops(day, soil, this_year),
            Material.ORCHARD: (0.5 * (self.herb + self.broadleaf), 0.55 * soil + 0.35 * self.twigs, rows),
            Material.SHRUB: (self.broadleaf[0] * 0.85, 0.6 * self.twigs[0] + 0.3 * wild, 0.2 + 0.5 * season),
            # The variants of a burn scar run from fresh to grown over.
            Material.ASH: (self.herb[0] * 0.8, self.ash + 0.7 * _AGES * (wild - self.ash), _AGES * grass / 2),
            Material.IRRIGATED: (self.herb * 0.85, soil, 1.5 * self.luck[3] - 0.2),
            Material.WASTELAND: (self.herb, 0.5 * soil + 0.5 * np.array(ROOFS[2]), weeds),
        }
        reflectance, by_vigour, from_soil = np.zeros((3, len(Material), VARIANTS, 6), np.float32)
        for material, spectra in self.unchanging.items():
            reflectance[material] = spectra
        for material, (leaves, ground, cover) in plants.items():
            cover = np.clip(cover, 0, 1)
            reflectance[material] = _canopy(leaves, ground, cover)
            by_vigour[material] = (leaves - ground) * (cover * (1 - cover) + 0.08 * cover)
            from_soil[material] = ground * (1 - cover)
        if season < 0.1 and in_leaf.mean() < 0.2:  # a hard winter
            frozen = today.random((VARIANTS, 1)) < today.uniform(-0.5, 0.7)
            reflectance[Material.WATER] += frozen * today.uniform(0, 0.5, (VARIANTS, 1)) * np.array(ICE)
            for material in (Material.CROP, Material.MEADOW):  # frost, and the last of the snow
                reflectance[material] += frozen * today.exponential(0.08, (VARIANTS, 1)) * np.array(ICE)
        return Appearance(reflectance, by_vigour, from_soil)

    def _crops(self, day: float, soil: Array, this_year: np.random.Generator) -> tuple[Array, Array, Array]:
        """Each field is sown, greens, ripens, stands in stubble and is ploughed; next year's crop differs."""
        crop = this_year.choice(len(self.crop_shares), (VARIANTS, 1), p=self.crop_shares)
        length = self.crop_seasons[crop]
        since_peak = _wrap_days(day - self.crop_days[crop] - this_year.normal(0, 10, crop.shape))
        cover = (
            self.crop_cover[crop] * _bump(since_peak, length, 4) * this_year.uniform(0.8, 1.05, crop.shape)
        )
        second = _bump(since_peak + 170, 55, 4) * this_year.uniform(0, 0.9, crop.shape) * self.is_double[crop]
        sown_in_autumn = (self.crop_days[crop] < 160) & (since_peak < 0)
        overwintering = sown_in_autumn * this_year.uniform(0.1, 0.6, crop.shape) * _bump(since_peak, 170, 4)
        ploughed_after = length + this_year.exponential(55, crop.shape) + 20
        ground = np.select(
            [
                (since_peak > 0) & (since_peak < length + 12),
                (since_peak > 0) & (since_peak < ploughed_after),
                self.is_paddy[crop] & (since_peak < 0) & (since_peak > -length - 30),
            ],
            [self.ripe, 0.75 * self.straw + 0.25 * soil, 0.15 * soil + np.array(WATERS[1])],
            soil,
        )
        leaves = self.herb**0.6 * self.herb[0] ** 0.4 * self.crop_tints[crop[:, 0]]
        return leaves, ground, np.maximum.reduce([cover, second, overwintering]) + 0.05 * self.luck[2] ** 3


def days_since_midwinter(date: dt.date, southern: bool) -> float:
    return (date.timetuple().tm_yday + 182.5 * southern) % 365


def _canopy(leaves: Array, ground: Array, cover: Array) -> Array:
    """Leaves hide the ground sooner in the bands that they absorb than in the NIR."""
    hidden = 1 - (1 - cover) ** np.array([1.3, 1.3, 1.3, 0.9, 1.1, 1.25])
    return np.asarray(hidden * leaves + (1 - hidden) * ground)


def _wrap_days(days: Array | float) -> Array:
    return np.asarray((days + 182.5) % 365 - 182.5)


def _bump(days: Array | float, half_width: Array | float, steepness: int) -> Array:
    """1 at day 0, and a half at `half_width` days before and after."""
    return np.asarray(0.5 ** (abs(_wrap_days(days) / half_width) ** steepness))


def _smooth_variants(values: Array) -> Array:
    """Values of unit variance that change slowly from one variant to the next."""
    smooth = ndimage.gaussian_filter1d(values, 22, axis=1)
    return np.asarray((smooth - smooth.mean(1, keepdims=True)) / smooth.std(1, keepdims=True))
