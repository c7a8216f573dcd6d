"""The images inside one file: which bands belong to which date."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import replace

from ebia_dl.errors import InputError, some_of
from ebia_dl.imagery.dates import find_date
from ebia_dl.imagery.statistics import Image, images_among
from ebia_dl.io.rasters.header import RasterHeader

log = logging.getLogger(__name__)

Images = dict[str, dict[str, int]]  # by an image's label, the number of each of its bands

_FORMATS = {"day": "%Y-%m-%d", "month": "%Y-%m", "year": "%Y", "period": "%Y-%m-%d"}


def split_by_name(header: RasterHeader, names: str) -> Images:
    """The bands whose descriptions hold one of `names`, a pattern, in capitals.

    What stands before or after the name labels the image: 20200601_B2, B2_2020, B2_1.
    """
    pattern = re.compile(rf"(?:(.*?)[-_. ])??({names})(?:[-_. ](.*))?")
    images: Images = defaultdict(dict)
    seen: Counter[tuple[str, str]] = Counter()
    for number, description in header.bands.items():
        if match := pattern.fullmatch(description.upper()):
            label = "_".join(filter(None, (match[1], match[3])))
            seen[label, match[2]] += 1
            repeat = seen[label, match[2]]
            images[label if repeat == 1 else f"{label} #{repeat}".strip()][match[2]] = number
    return images


def split_by_date(header: RasterHeader) -> dict[str, list[int]]:
    """The bands of each date, if every description gives one; else all bands, with no label."""
    dates = [find_date(description) for description in header.bands.values()]
    images = defaultdict(list)
    for (number, description), found in zip(header.bands.items(), dates, strict=True):
        if found is None:
            return {"": list(header.bands)}
        if time := re.search(r"\d{8}T\d{6}", description):
            images[time[0]].append(number)
        else:
            images[f"{found.date:{_FORMATS[found.precision]}}"].append(number)
    return images


def images_with_bands(header: RasterHeader, bands: Mapping[str, int | str]) -> dict[str, Image]:
    """The images that have `bands`, which go by role. Numbers count within each date of a stack."""
    described = {text.upper() for text in header.bands.values()}
    numbers = {r: int(b) for r, b in bands.items() if str(b).isdecimal() and str(b) not in described}
    names = {role: str(band).upper() for role, band in bands.items() if role not in numbers}
    for role, number in numbers.items():
        if not 1 <= number <= len(header.descriptions):
            raise _no_band(header, bands[role])
    if not names:
        return {label: Image(layers) for label, layers in _images_by_number(header, numbers).items()}
    longest_first = sorted(names.values(), key=len, reverse=True)
    images = images_among(split_by_name(header, "|".join(map(re.escape, longest_first))), header.path)
    complete = {label: image for label, image in images.items() if image.layers.keys() >= set(names.values())}
    if not complete:
        fullest = max((image.layers for image in images.values()), key=len, default={})
        raise _no_band(header, next(bands[role] for role, name in names.items() if name not in fullest))
    if numbers and len(complete) > 1:
        raise InputError(f"{header.path} holds several images. Give all 'bands' by name, or all by number.")
    if partial := [label for label in images if label not in complete and find_date(label)]:
        log.warning("%s: %s lacks some of the bands, and was left out.", header.path, some_of(partial))

    def by_role(layers: Mapping[str, int]) -> dict[str, int]:
        return {role: layers[name] for role, name in names.items() if name in layers} | numbers

    return {
        label: replace(
            image, layers=by_role(image.layers), outer={n: by_role(o) for n, o in image.outer.items()}
        )
        for label, image in complete.items()
    }


def _images_by_number(header: RasterHeader, numbers: Mapping[str, int]) -> Images:
    dates, last = split_by_date(header), max(numbers.values())
    if len(dates) > 1 and all(last <= len(members) for members in dates.values()):
        return {
            label: {role: members[number - 1] for role, number in numbers.items()}
            for label, members in dates.items()
        }
    count = len(header.bands)
    if len(numbers) == last >= 6 and count > last and count % last == 0 and "" in dates:
        log.warning(
            "%s has %d bands, of which the first %d are read. If the others are further dates, "
            "put the dates in the bands' descriptions.",
            header.path,
            count,
            last,
        )
    label = next((label for label, members in dates.items() if set(numbers.values()) <= set(members)), "")
    return {label: dict(numbers)}


def _no_band(header: RasterHeader, band: int | str) -> InputError:
    names = dict.fromkeys(re.sub(r"^\d{8}T\d{6}_", "", text) for text in header.bands.values() if text)
    choices = f"1 to {len(header.descriptions)}"
    if names:
        choices += f", or {', '.join(list(names)[:20])}"
    return InputError(f"{header.path} has no band '{band}'. Choose from {choices}.")
