"""Whether the band numbers that a user has stated fit the files: their descriptions, and their pixels."""

import re
from collections.abc import Sequence

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.errors import InputError, unless_checked
from ebia_dl.imagery.multidate_files import split_by_date
from ebia_dl.imagery.scene import ROLES, Scene
from ebia_dl.io.rasters.header import RasterHeader

_REMEDY = f"Correct 'bands', which also takes descriptions. {unless_checked('imagery')}"
_STATISTIC = re.compile(r"(?i)[-_. ](p\d+|median|mean|min|max|std\w*)$")
_SENSOR_BAND = re.compile(r"(?i)(?:^|[-_. ])B0?(\d\d?)A?$")
_SYNONYMS = {"nir08": "nir", "swir16": "swir1", "swir22": "swir2", "nearinfrared": "nir"}
GREEN_NIR, GREEN_RATIO = 0.25, 3  # leaves reflect so much, and so many times as much as in visible light
FEWEST_PIXELS = 200
NEARBY = 3  # pixels along a row
SWAPPED_RATIO = 1.3  # of the grain of blue to that of red: on real land at most 1


def check_descriptions(stacks: Sequence[tuple[RasterHeader, Scene]]) -> None:
    """Refuse numbers that a file's own descriptions contradict, or that cannot fit all files."""
    layouts: dict[int, str] = {}
    chosen = set()
    for header, scene in stacks:
        numbers = {role: band.index for role, band in scene.bands.items() if band.path == header.path}
        described = {role: header.bands.get(number, "") for role, number in numbers.items()}
        if fault := _contradiction(numbers, described):
            raise InputError(f"{header.path} describes {fault}. {_REMEDY}")
        layouts.setdefault(max(map(len, split_by_date(header).values())), header.path)
        chosen.add(tuple(described.values()))
    if len(layouts) > 1 and not (len(chosen) == 1 and all(_says_which(each) for each in chosen.pop())):
        (count, path), (other_count, other) = list(layouts.items())[:2]
        raise InputError(
            f"The files have different numbers of bands: {count} in {path}, and {other_count} in {other}. "
            "The same numbers may not fit both, so list each kind as a source with its own 'bands'. "
            f"{unless_checked('imagery')}"
        )


def _says_which(description: str) -> bool:
    return bool(_role_named(description) or _SENSOR_BAND.search(description))


def _role_named(description: str) -> str | None:
    word = re.sub(r"[-_. ]", "", _STATISTIC.sub("", description)).lower()
    return _SYNONYMS.get(word, word if word in ROLES else None)


def _contradiction(numbers: dict[str, int], described: dict[str, str]) -> str | None:
    for role, text in described.items():
        if _role_named(text) not in (None, role):
            return f"band {numbers[role]} as {text}, but 'bands' takes it for {role}"
    stems = [_STATISTIC.sub("", text) for text in described.values()]
    listed = ", ".join(f"{role} is '{text}'" for role, text in described.items())
    if stems != list(described.values()) and len(set(stems)) < len(stems):
        return f"the stated bands as statistics of one band: {listed}"
    # Landsat and Sentinel-2 number their bands by wavelength. Programs call a file's third band b3.
    own = [int(found[1]) for stem in stems if (found := _SENSOR_BAND.search(stem))]
    if len(own) == len(stems) and own != sorted(own) and own != list(numbers.values()):
        return f"its bands in an order that differs from that of 'bands': {listed}"
    return None


def check_spectra(samples: Sequence[tuple[Scene, Array]]) -> None:
    """Refuse bands under which the land cannot look as it does. Each scene has (band, pixel) reflectance."""
    ratios = []
    for scene, values in samples:
        if not set(ROLES[:4]) <= scene.bands.keys():
            continue
        bands = dict(zip(scene.bands, values, strict=True))
        if brightest := _brightest_on_green_land(bands, values):
            raise InputError(
                f"The bands of {scene.name} seem out of order: green land is brightest in the band that is "
                f"called {brightest}, and dark in nir. {_REMEDY}"
            )
        is_land = (bands["nir"] > 1.2 * bands["green"]) & (bands["nir"] > 0.1)
        if is_land.sum() >= FEWEST_PIXELS:
            blue, red = (_grain(bands[role][is_land]) for role in ("blue", "red"))
            ratios.append(blue / max(red, 1e-3))
    # Haze can make one date's blue vary most, so all dates must agree.
    if ratios and min(ratios) > SWAPPED_RATIO:
        raise InputError(
            f"The bands of {samples[0][0].name} seem out of order: the land varies more in the band that is "
            f"called blue than in red, as if the two were swapped. {_REMEDY}"
        )


def _grain(pixels: Array) -> float:
    """How much nearby pixels differ. The spread of all would count the haze and the seams of a mosaic."""
    return float(np.percentile(abs(pixels[NEARBY:] - pixels[:-NEARBY]), 75))


def _brightest_on_green_land(bands: dict[str, Array], values: Array) -> str | None:
    """The role of that band, if the one that is called nir is dark there."""
    ranked = np.sort(values, axis=0)
    is_green = (ranked[-1] > GREEN_NIR) & (ranked[-1] > GREEN_RATIO * ranked[2])
    if is_green.sum() < max(FEWEST_PIXELS, 0.02 * is_green.size):
        return None
    if (bands["nir"] < ranked[-1] / 2)[is_green].mean() < 0.9:
        return None
    return list(bands)[int(values[:, is_green].mean(1).argmax())]
