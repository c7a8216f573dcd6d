"""What satellites would see of the landscape."""

import datetime as dt

import numpy as np
from scipy import ndimage

from ebia_dl.geo.grid import blocks
from ebia_dl.imagery.reading import ROY
from ebia_dl.labels.legends import Cover
from ebia_dl.simulate.landscape import FINE, Landscape, Material, noise
from ebia_dl.support.arrays import Array

LEAF = np.array([0.025, 0.055, 0.03, 0.45, 0.18, 0.07])
SOIL = (0.09, 0.13, 0.16, 0.23, 0.31, 0.26)
# A material's leafless spectrum; its least and most leaf cover and the day of that peak; VV in dB; class.
MATERIALS = {
    Material.WATER: ((0.04, 0.05, 0.035, 0.02, 0.01, 0.008), 0, 0.03, 220, -21, Cover.WATER),
    Material.TREES: ((0.02, 0.03, 0.035, 0.11, 0.12, 0.07), 0.2, 0.7, 200, -9, Cover.TREES),
    Material.GRASS: ((0.06, 0.09, 0.11, 0.24, 0.29, 0.18), 0.35, 0.8, 160, -14, Cover.GRASS),
    Material.REEDS: ((0.04, 0.05, 0.055, 0.09, 0.08, 0.05), 0.1, 0.55, 215, -11, Cover.FLOODED_VEGETATION),
    Material.WINTER_CROP: (SOIL, 0.05, 0.95, 115, -13, Cover.CROPS),
    Material.SUMMER_CROP: (SOIL, 0.02, 0.95, 220, -12, Cover.CROPS),
    Material.SHRUB: ((0.055, 0.075, 0.09, 0.18, 0.23, 0.16), 0.2, 0.5, 190, -11, Cover.SHRUB),
    Material.BARE: ((0.11, 0.135, 0.16, 0.21, 0.26, 0.23), 0, 0, 200, -7, Cover.BARE),
    Material.GARDEN: ((0.07, 0.1, 0.12, 0.22, 0.27, 0.2), 0.2, 0.7, 190, -11, Cover.GRASS),
    Material.TILE: ((0.08, 0.11, 0.16, 0.21, 0.27, 0.24), 0, 0, 0, -2, Cover.BUILT),
    Material.CONCRETE: ((0.15, 0.17, 0.19, 0.22, 0.26, 0.23), 0, 0, 0, -3, Cover.BUILT),
    Material.ASPHALT: ((0.08, 0.09, 0.1, 0.12, 0.15, 0.14), 0, 0, 0, -12, Cover.BUILT),
}
CLEAR, DILATED, CLOUD, SHADOW, FILL = 21824, 21762, 22280, 23888, 1  # values of QA_PIXEL


def mixture(land: Landscape, year: int) -> Array:
    """(material, y, x): how much each material adds to each pixel, through the blur of the optics."""
    materials = land.materials(year)
    shares = np.stack([blocks((materials == each) * land.tone, FINE).mean(0) for each in Material])
    return np.asarray(ndimage.gaussian_filter(shares, (0, 0.45, 0.45)), np.float32)


def _spectra(date: dt.date) -> Array:
    day, spectra = date.timetuple().tm_yday, []
    for material, (leafless, least, most, peak, _, _) in MATERIALS.items():
        if material == Material.BARE:  # weeds come and go with the rain, and more so over the decades
            most = np.random.default_rng(date.year).uniform(0.5, 1.3) * 0.011 * max(date.year - 1990, 0)
        leaf = least + (most - least) * np.exp(2.2 * (np.cos(2 * np.pi * (day - peak) / 365) - 1))
        spectra.append(leaf * LEAF + (1 - leaf) * np.array(leafless))
    return np.array(spectra, np.float32)


def landsat(shares: Array, date: dt.date, satellite: int, random: np.random.Generator) -> tuple[Array, Array]:
    """(band, y, x) surface reflectance, and QA_PIXEL."""
    shape = shares.shape[1:]
    values = np.tensordot(_spectra(date).T, shares, 1) * random.normal(1, 0.03)
    values += random.normal(0, 0.005) + 0.006 * random.standard_normal(values.shape, np.float32)
    depth = noise(shape, 40, random) - random.uniform(-0.3, 2.8)
    shade = np.roll(depth, (9, 12), (0, 1))
    values *= 1 - 0.6 * np.clip(shade * 4 + 0.8, 0, 1)
    values += (0.55 - values) * np.clip(depth * 2 + 0.5, 0, 1)
    # The mask misses the thin edge of each cloud and of its shadow.
    quality = np.select([depth > 0, depth > -0.08, shade > 0], [CLOUD, DILATED, SHADOW], CLEAR)
    if satellite < 8:
        slopes, intercepts = np.array(list(ROY.values())).T[..., None, None]
        values = (values - intercepts) / slopes
    if satellite == 7 and date > dt.date(2003, 5, 31):
        rows, cols = np.indices(shape)
        quality[(rows + cols / 7 + random.uniform(0, 32)) % 32 < 3 + 8 * cols / shape[1]] = FILL
    return values, quality.astype(np.uint16)


def radar(shares: Array, random: np.random.Generator) -> Array:
    """VV in dB, with speckle."""
    power = np.tensordot([10 ** (row[4] / 10) for row in MATERIALS.values()], shares, 1)
    return np.asarray(10 * np.log10(power * random.gamma(12, 1 / 12, power.shape)), np.float32)


def night_lights(land: Landscape, year: int, step: int) -> Array:
    """Radiance on cells of `step` pixels: bright in the town, faint in the villages."""
    glow = np.array([0, *((40 if v.form == "town" else 3) * v.stands_in(year) for v in land.villages)], float)
    size = step * FINE
    return np.asarray(
        ndimage.gaussian_filter(glow[land.village_of], size / 2)[size // 2 :: size, size // 2 :: size],
        np.float32,
    )


def land_cover(land: Landscape, year: int, random: np.random.Generator) -> Array:
    """A product at 10 m with the usual faults: blur, a built class that spreads, and wrong patches."""
    classes = np.array([row[5] for row in MATERIALS.values()])[land.materials(year)]
    votes = [
        ndimage.uniform_filter((classes == c) * np.float32(1.7 if c == Cover.BUILT else 1), 3) for c in Cover
    ]
    product = np.argmax(votes, axis=0)
    mistaken = np.array(
        [
            Cover.FLOODED_VEGETATION,
            Cover.SHRUB,
            Cover.CROPS,
            Cover.GRASS,
            Cover.GRASS,
            Cover.TREES,
            Cover.BARE,
            Cover.BUILT,
        ]
    )
    return np.asarray(np.where(noise(product.shape, 14, random) > 1.6, mistaken[product], product), np.uint8)
