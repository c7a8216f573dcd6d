"""The eight land-cover classes, and how each product's codes map to them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.errors import InputError, suggest
from ebia_dl.text.parsing import normalise_name


class Cover(IntEnum):
    """Numbered as in Dynamic World."""

    WATER = 0
    TREES = 1
    GRASS = 2
    FLOODED_VEGETATION = 3
    CROPS = 4
    SHRUB = 5
    BUILT = 6
    BARE = 7


NO_COVER = 255
CLASSES = tuple(cover.name.lower() for cover in Cover)
# From Paul Tol's muted scheme, which colour-blind readers can tell apart.
COLOURS = dict(
    enumerate(
        [
            (51, 34, 136),
            (17, 119, 51),
            (68, 170, 153),
            (136, 204, 238),
            (221, 204, 119),
            (153, 153, 51),
            (136, 34, 85),
            (221, 221, 221),
        ]
    )
)
# Each class as a map's legend shows it: its name, and its colour.
SHOWN = {code: (CLASSES[code].replace("_", " "), f"#{bytes(rgb).hex()}") for code, rgb in COLOURS.items()}

_CORINE = [
    111,
    112,
    121,
    122,
    123,
    124,
    131,
    132,
    133,
    141,
    142,
    211,
    212,
    213,
    221,
    222,
    223,
    231,
    241,
    242,
    243,
    244,
    311,
    312,
    313,
    321,
    322,
    323,
    324,
    331,
    332,
    333,
    334,
    335,
    411,
    412,
    421,
    422,
    423,
    511,
    512,
    521,
    522,
    523,
]


def _corine(*codes: int) -> list[int]:
    """Rasters hold either the three-digit codes or their ranks."""
    return [*codes, *(_CORINE.index(code) + 1 for code in codes)]


# The codes of each class. `other` are those that belong to the product, but to no class.
_LEGENDS: dict[str, Mapping[str, Sequence[int]]] = {
    "dynamic_world": {
        "water": [0],
        "trees": [1],
        "grass": [2],
        "flooded_vegetation": [3],
        "crops": [4],
        "shrub": [5],
        "built": [6],
        "bare": [7],
        "other": [8, 255],
    },
    "worldcover": {
        "water": [80],
        "trees": [10],
        "grass": [30],
        "flooded_vegetation": [90, 95],
        "crops": [40],
        "shrub": [20],
        "built": [50],
        "bare": [60],
        "other": [0, 70, 100],
    },
    "esri": {
        "water": [1],
        "trees": [2],
        "grass": [3, 11],
        "flooded_vegetation": [4],
        "crops": [5],
        "shrub": [6],
        "built": [7],
        "bare": [8],
        "other": [0, 9, 10],
    },
    "nlcd": {
        "water": [11],
        "trees": [41, 42, 43],
        "grass": [71, 72, 81],
        "flooded_vegetation": [90, 95],
        "crops": [82],
        "shrub": [51, 52],
        "built": [22, 23, 24],
        "bare": [31],
        "other": [0, 12, 21, 73, 74, 250, 255],  # 21, developed open space, is mostly lawn
    },
    "glc_fcs30": {
        "water": [210],
        "trees": [50, 51, 52, 60, 61, 62, 70, 71, 72, 80, 81, 82, 90, 91, 92],
        "grass": [130],
        "flooded_vegetation": range(180, 188),
        "crops": [10, 11, 12, 20],
        "shrub": [120, 121, 122],
        "built": [190],
        "bare": [150, 152, 153, 200, 201, 202],
        "other": [0, 140, 220, 250],
    },
    "corine": {
        "water": _corine(511, 512, 521, 522, 523),
        "trees": _corine(311, 312, 313),
        "grass": _corine(231, 321),
        "flooded_vegetation": _corine(411, 412, 421),
        "crops": _corine(211, 212, 213, 221, 222, 223, 241),
        "shrub": _corine(322, 323, 324),
        "built": _corine(111, 112, 121, 122, 123),
        "bare": _corine(131, 331, 332, 333),
        "other": [
            *_corine(124, 132, 133, 141, 142, 242, 243, 244, 334, 335, 422, 423),
            -128,
            0,
            48,
            255,
            999,
        ],
    },
}
_WORDS = 1_000_000  # the first code of a text, beyond those of any product
_ALIASES = {"esa_worldcover": "worldcover", "io": "esri", "esri_io": "esri", "glc_fcs30d": "glc_fcs30"}


@dataclass(frozen=True)
class Legend:
    name: str | None  # None for a user's own, which may leave out any code
    classes: Mapping[int, int]
    words: Mapping[str, int] = field(default_factory=dict)  # a code for each text that polygons may hold

    def translate(self, codes: Array) -> tuple[Array, Array]:
        """The class of each code, and whether the legend knows the code."""
        known = np.array(sorted(self.classes))
        position = np.searchsorted(known, codes).clip(max=len(known) - 1)
        listed = known[position] == codes
        classes = np.array([self.classes[code] for code in known], np.uint8)
        return np.where(listed, classes[position], np.uint8(NO_COVER)), listed


def legend_of(legend: str | Mapping[str, int | str | Sequence[int | str]]) -> Legend:
    if isinstance(legend, str):
        name = "_".join(legend.lower().replace("-", " ").replace("/", " ").split())
        if (name := _ALIASES.get(name, name)) not in _LEGENDS:
            raise InputError(f"land_cover.legend: '{legend}' is not known. {suggest(name, _LEGENDS)}")
        numbers = {cover.name.lower(): int(cover) for cover in Cover} | {"other": NO_COVER}
        return Legend(name, {code: numbers[kind] for kind, codes in _LEGENDS[name].items() for code in codes})
    classes: dict[int, int] = {}
    words: dict[str, int] = {}
    for name, codes in legend.items():
        if name not in CLASSES:
            raise InputError(f"land_cover.legend: '{name}' is not a class. {suggest(name, CLASSES)}")
        values = [codes] if isinstance(codes, int | str) else codes
        for value in values:
            text = normalise_name(value)
            code = int(text) if re.fullmatch(r"-?\d+", text) else words.setdefault(text, _WORDS + len(words))
            if classes.setdefault(code, CLASSES.index(name)) != CLASSES.index(name):
                raise InputError(f"land_cover.legend: {value} is both {CLASSES[classes[code]]} and {name}.")
    if not classes:
        raise InputError("land_cover.legend is empty. Give each class its codes, as in 'built: [50]'.")
    return Legend(None, classes, words)
