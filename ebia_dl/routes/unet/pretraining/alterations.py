"""Random changes to one chip: other roofs, other ground, cloud, seasons and noise."""

from dataclasses import replace

import numpy as np
from PIL import Image
from scipy import ndimage

from ebia_dl.common.arrays import Array
from ebia_dl.routes.unet.pretraining.cutting import Chip
from ebia_dl.routes.unet.pretraining.tiles import (
    BUILT_OVER,
    COVER,
    FULL,
    SETTLEMENT,
    WEIGHT,
)

DARKENED = 0.25  # of the retinted chips, whose roofs are dark, as tiles are under a low sun
# How built ground differs from one country to the next: lighter, greyer, more like roofs in the infrared.
_TINTS = np.array([[1, 1, 1, 0.6, 0.6, 0.7], [0.6, 0.25, 0, -0.1, -0.4, -0.3], [0, 0, 0, -0.6, 0, 0.4]])
_PLASTER = np.array([0.16, 0.18, 0.2, 0.1, 0.12, 0.13], np.float32)  # how much brighter it is than the land
_NOISE = np.array([0.09, 0.07, 0.05, 0.02, 0.025, 0.035])  # the most, in spreads of each band
_AIR = np.array([0.85, 0.6, 0.6, 0.1, 0, 0], np.float32)  # the most of the darkest ground's light
_CLOUD_TOP = np.array([0.55, 0.55, 0.56, 0.6, 0.48, 0.36], np.float32)
_SKYLIGHT = np.array([0.95, 0.85, 0.8, 0.5, 0.4, 0.4], np.float32)  # of the darkest land, in a shadow


def with_settlement_weight(chip: Chip, weight: Array) -> Chip:
    labels, share = chip.labels.copy(), chip.labels[..., SETTLEMENT] / np.float32(FULL)
    labels[..., WEIGHT] = np.minimum((1 - share) * labels[..., WEIGHT] + share * weight, FULL)
    return replace(chip, labels=labels)


def retinted(chip: Chip, random: np.random.Generator, evened: float) -> Chip:
    """With houses, plots and roads of another colour, or evened out, as in a town that is all whitewashed.

    They are in a settlement or not, so this paints no label.
    """
    built = ndimage.gaussian_filter(chip.labels[..., BUILT_OVER] / np.float32(FULL), 0.6)
    lightness = -0.35 if random.random() < DARKENED else 0.1
    tint = (random.normal([lightness, 0, 0], [0.28, 0.2, 0.15]) @ _TINTS).astype(np.float32)
    if random.random() >= evened:
        return replace(chip, reflectance=chip.reflectance * np.exp(built[..., None, None] * tint))
    typical = chip.quantiles[2]
    colour = typical + np.exp(tint) * _PLASTER * random.uniform(0.2, 1.2)
    share = (random.uniform(0.25, 0.7) * built * ndimage.uniform_filter(built, 3))[..., None, None]
    return replace(chip, reflectance=chip.reflectance + share * (colour - chip.reflectance))


def with_surroundings(chip: Chip, random: np.random.Generator) -> Chip:
    """A real chip, on which the settlements and a ragged rim count as built over."""
    near = ndimage.gaussian_filter(chip.labels[..., SETTLEMENT] / np.float32(FULL), random.uniform(1, 4))
    labels = chip.labels.copy()
    share = (6 * near * np.exp(0.7 * chip_noise(len(near), 12, random))).clip(0, 1)
    labels[..., BUILT_OVER] = np.maximum(FULL * share, labels[..., SETTLEMENT])
    return replace(chip, labels=labels)


def lay_on_ground(built: Chip, ground: Chip, random: np.random.Generator) -> Chip:
    """The houses, plots and roads of one chip on the real ground of another, with the contrast that they had.

    Pieces of its countryside come along, so that being laid on is no sign of a settlement.
    """
    side, bands = len(built.labels), min(each.reflectance.shape[-1] for each in (built, ground))
    pieces = chip_noise(side, 8, random)
    cover = np.maximum(built.labels[..., BUILT_OVER] * np.float32(1.2 / FULL), 6 * (pieces - 1.1))
    cover = ndimage.gaussian_filter(cover.clip(0, 1), 0.6)
    above, below = (
        each.reflectance[:, :, each.reflectance.shape[2] // 2, :bands] for each in (built, ground)
    )
    quantiles = ground.quantiles[:, :bands]
    above = above + (quantiles[2] - built.quantiles[2, :bands])
    reflectance = cover[..., None] * above + (1 - cover[..., None]) * below
    is_laid = (cover > 0.5) | (built.labels[..., SETTLEMENT] > 0)
    labels = np.where(is_laid[..., None], built.labels, ground.labels)
    in_own_settlement = ground.labels[..., SETTLEMENT] > labels[..., SETTLEMENT]
    labels[in_own_settlement | (ground.labels[..., WEIGHT] == 0), WEIGHT] = 0
    return Chip(reflectance[:, :, None], labels, quantiles, ground.resolution)


def under_clouds(chip: Chip, random: np.random.Generator) -> Chip:
    """With small clouds that no mask caught, and their shadows. What they hide counts as open country."""
    side, bands = len(chip.labels), chip.reflectance.shape[-1]
    grain = chip_noise(side, side // 2, random)
    field = (
        chip_noise(side, int(random.integers(3, 12)), random)
        + 0.35 * chip_noise(side, 16, random)
        + 0.15 * grain
    )
    opacity = ((field - random.uniform(0.2, 1.4)) * random.uniform(0.5, 3)).clip(0, 1)[..., None]
    shadow = np.roll(opacity, random.integers(-15, 16, 2), (0, 1))
    tops = _CLOUD_TOP[:bands] * random.uniform(0.5, 1.2) * (1 + 0.15 * grain[..., None])
    darkest = chip.quantiles[0] * _SKYLIGHT[:bands]
    ground = chip.reflectance[:, :, chip.reflectance.shape[2] // 2]
    ground = ground + 0.7 * shadow * (darkest - ground)
    labels = chip.labels.copy()
    is_hidden = opacity[..., 0] > 0.5
    labels[is_hidden, SETTLEMENT], labels[is_hidden, COVER] = 0, 0
    return replace(chip, reflectance=(ground + opacity * (tops - ground))[:, :, None], labels=labels)


def under_ripples(chip: Chip, random: np.random.Generator) -> Chip:
    """Under a sheet of thin cloud, which is as grey and grainy as a town. The ground shows through it."""
    side, bands = len(chip.labels), chip.reflectance.shape[-1]
    ripples = ndimage.gaussian_filter(
        random.standard_normal((side, side), np.float32), random.uniform(0.7, 2.5, 2)
    )
    ripples = ripples / ripples.std() + 0.7 * chip_noise(side, 10, random)
    extent = (chip_noise(side, int(random.integers(2, 6)), random) + random.uniform(0, 1.5)).clip(0, 1.5)
    sheet = random.uniform(0.14, 0.5) ** 2 * extent
    opacity = (sheet * np.exp(random.uniform(0.08, 0.35) * ripples)).clip(0, 0.8)
    # A sensor takes its bands one after another, so a high cloud lies at another place in each.
    drift = random.normal(0, 0.4, 2) * (random.random() < 0.5)
    shifts = np.rint(random.permutation(bands)[:, None] * drift).astype(int)
    opacity = np.stack([ndimage.shift(opacity, each, order=0, mode="mirror") for each in shifts], -1)
    tops = _CLOUD_TOP[:bands] * random.uniform(0.6, 1.2)
    ground = chip.reflectance[:, :, chip.reflectance.shape[2] // 2]
    labels = chip.labels.copy()  # a settlement that is hard to see is not asked for, or it would be guessed
    labels[(sheet > 0.12) & (labels[..., SETTLEMENT] > 0), WEIGHT] = 0
    return replace(chip, reflectance=(ground + opacity * (tops - ground))[:, :, None], labels=labels)


def with_seasons(chip: Chip, random: np.random.Generator) -> Chip:
    """One date with invented outer percentiles, or the network would learn that a time series is not real."""
    side, bands = len(chip.labels), chip.reflectance.shape[-1]
    median = chip.reflectance.astype(np.float32)
    swing = random.uniform(0.03, 0.25) * random.lognormal(0, 0.35, (2, bands)).astype(np.float32)
    fields = [chip_noise(side, int(random.integers(4, side // 2)), random) for _ in range(2)]
    swing = swing * np.exp(random.uniform(0.1, 0.5) * np.stack(fields, -1))[..., None]
    low, high = np.split(swing, 2, axis=2)
    return replace(chip, reflectance=np.concatenate([median / (1 + low), median, median * (1 + high)], 2))


def without_haze(chip: Chip, random: np.random.Generator) -> Chip:
    """With a share of the darkest ground's light taken off. Else haze alone would mark the Indian chips."""
    bands = chip.reflectance.shape[-1]
    haze = random.uniform(0.3, 1) * _AIR[: chip.quantiles.shape[1]] * chip.quantiles[0].clip(0)
    return replace(chip, reflectance=chip.reflectance - haze[:bands], quantiles=chip.quantiles - haze)


def with_sensor_noise(chip: Chip, random: np.random.Generator) -> Chip:
    """As TM and ETM+ show it, whose visible bands are grainy even on an even field."""
    side, bands = len(chip.labels), chip.reflectance.shape[-1]
    spread = chip.quantiles[3, :bands] - chip.quantiles[1, :bands]
    strength = (random.uniform(0.2, 1) * _NOISE[:bands] * spread).astype(np.float32)
    noise = random.standard_normal((side, side, 1, bands), np.float32)
    return replace(chip, reflectance=chip.reflectance + strength * noise)


def chip_noise(side: int, bumps: int, random: np.random.Generator) -> Array:
    coarse = Image.fromarray(random.standard_normal((bumps, bumps), np.float32))
    return np.asarray(coarse.resize((side, side), Image.Resampling.BICUBIC))
