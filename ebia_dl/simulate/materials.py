"""What the ground is made of."""

from enum import IntEnum

import numpy as np

from ebia_dl.labels.legends import Cover

VARIANTS = 256  # of each material: one field's crop, one house's roof


class Material(IntEnum):
    WATER = 0
    BROADLEAF = 1
    CONIFER = 2
    MEADOW = 3
    RANGELAND = 4
    GARDEN = 5
    REEDS = 6
    CROP = 7
    ORCHARD = 8
    SHRUB = 9
    WASTELAND = 10
    ROCK = 11
    SPOIL = 12
    EARTH = 13
    PAVING = 14
    ROAD = 15
    RAIL = 16
    ROOF = 17
    HALL_ROOF = 18
    GREENHOUSE = 19
    SOLAR_PANEL = 20
    SWEPT_EARTH = 21
    ASH = 22
    SAND = 23
    IRRIGATED = 24


# Each material's land-cover class, and its radar backscatter (VV) in dB.
_TRAITS = {
    Material.WATER: (Cover.WATER, -21),
    Material.BROADLEAF: (Cover.TREES, -9),
    Material.CONIFER: (Cover.TREES, -9),
    Material.MEADOW: (Cover.GRASS, -14),
    Material.RANGELAND: (Cover.GRASS, -13),
    Material.GARDEN: (Cover.GRASS, -11),
    Material.REEDS: (Cover.FLOODED_VEGETATION, -11),
    Material.CROP: (Cover.CROPS, -12.5),
    Material.ORCHARD: (Cover.CROPS, -10),
    Material.SHRUB: (Cover.SHRUB, -11),
    Material.WASTELAND: (Cover.BARE, -7),
    Material.ROCK: (Cover.BARE, -9),
    Material.SPOIL: (Cover.BARE, -9),
    Material.EARTH: (Cover.BARE, -13),
    Material.PAVING: (Cover.BUILT, -9),
    Material.ROAD: (Cover.BUILT, -13),
    Material.RAIL: (Cover.BUILT, -7),
    Material.ROOF: (Cover.BUILT, -2),
    Material.HALL_ROOF: (Cover.BUILT, -2),
    Material.GREENHOUSE: (Cover.CROPS, -7),
    Material.SOLAR_PANEL: (Cover.BUILT, -10),
    Material.SWEPT_EARTH: (Cover.BARE, -13),
    Material.ASH: (Cover.GRASS, -14),
    Material.SAND: (Cover.BARE, -19),
    Material.IRRIGATED: (Cover.CROPS, -11),
}
COVER_OF = np.array([_TRAITS[material][0] for material in Material], np.uint8)
BACKSCATTER_DB = np.array([_TRAITS[material][1] for material in Material], np.float32)
