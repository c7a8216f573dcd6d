"""Ready-made composites, whose bands are statistics of a time series: SR_B2_p20, B2_median, B2_stdDev."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from ebia_dl.errors import InputError, some_of
from ebia_dl.imagery.dates import find_date
from ebia_dl.imagery.scene import OUTER_PERCENTILES, Scene
from ebia_dl.io.listing import File
from ebia_dl.io.rasters.header import read_header

log = logging.getLogger(__name__)

_STATISTIC = re.compile(
    r"(?<![A-Z0-9])(P(?:ERCENTILE_?)?\d{1,3}|MED(?:IAN|OID)?|MEAN|AVG|MODE|MIN|MAX|SUM|COUNT|FIRST|LAST"
    r"|(?:SAMPLE)?(?:STD_?DEV|VARIANCE)|STDEV|STD|SD|VAR|IQR|MAD|RANGE|SKEW|KURTOSIS)(?![A-Z0-9])"
)
_MIDDLES = ("P50", "MEDIAN", "MED", "MEDOID", "", "MEAN", "AVG")  # the one to prefer comes first
_OF_BRIGHTNESS = re.compile(r"P\d+|MODE|MIN|MAX|FIRST|LAST")  # alone in a file, these are an image too

Layers = dict[str, int]  # the number of each band, by its name or role


@dataclass(frozen=True)
class Image:
    """The bands of one date in a file, or of one composite."""

    layers: Layers
    outer: Mapping[int, Layers] = field(default_factory=dict)  # those of its outer percentiles

    def completed(self, scene: Scene) -> Scene:
        """The scene of these layers, with their outer percentiles if it has each."""
        layer_of = {number: layer for layer, number in self.layers.items()}
        wanted = {role: layer_of.get(band.index, "") for role, band in scene.bands.items()}
        if not self.outer or not all(set(wanted.values()) <= each.keys() for each in self.outer.values()):
            return scene
        outer = {
            level: {role: each[name] for role, name in wanted.items()} for level, each in self.outer.items()
        }
        note = "it is a composite, whose percentiles 20, 50 and 80 are taken as they are"
        return replace(scene, outer=outer).with_assumption(note)


def images_among(labelled: Mapping[str, Layers], path: str) -> dict[str, Image]:
    """The images of a file, from the bands of each label. Other bands are named in a warning."""
    groups: dict[str, dict[str, Layers]] = defaultdict(dict)
    for label, layers in labelled.items():
        rest, statistic = _split_off_statistic(label)
        groups[rest][statistic] = layers
    most = max(map(len, labelled.values()), default=0)
    chosen = {
        label: group for label, group in groups.items() if len(groups) == 1 or _tells_images_apart(label)
    }
    others = [
        label for label, group in groups.items() if label not in chosen and len(_fullest(group)) == most
    ]
    if others and not any(len(_fullest(group)) == most for group in chosen.values()):
        raise InputError(
            f"{path} holds several images ({some_of(others)}), and their names give no dates. Choose one "
            "with 'bands', which takes the bands' whole names."
        )
    if others:
        log.warning("%s: the bands of %s were left out, since they have no date.", path, some_of(others))
    return {label: _image(group, path) for label, group in chosen.items()}


def spare_statistics(rasters: Sequence[File]) -> Iterator[File]:
    """Of a composite that was exported as a file for each statistic, all files but the median or mean."""
    groups: dict[tuple[str, ...], dict[str, File]] = defaultdict(dict)
    for file in rasters:
        rest, statistic = _split_off_statistic(file.name.upper().rpartition(".")[0])
        groups[*file.parts[:-1], *filter(None, re.split(r"[-_. ]", rest))][statistic] = file
    for group in groups.values():
        if len(group) > 1 and (middle := next((group[name] for name in _MIDDLES if name in group), None)):
            # On other ground, p49 and p50 are two of Landsat's paths.
            ground = read_header(middle.path).bounds
            yield from (f for f in group.values() if f != middle and read_header(f.path).bounds == ground)


def _split_off_statistic(label: str) -> tuple[str, str]:
    found = _STATISTIC.search(label)
    statistic = found[0].replace("ERCENTILE", "").replace("_", "") if found else ""
    return _STATISTIC.sub("", label, 1).strip("-_. "), statistic


def _tells_images_apart(label: str) -> bool:
    return bool(re.fullmatch(r"[\d_# ]*", label)) or find_date(label) is not None


def _fullest(group: Mapping[str, Layers]) -> Layers:
    return max(group.values(), key=len)


def _image(group: Mapping[str, Layers], path: str) -> Image:
    # A lone band with no statistic, such as a mask, is no image beside them.
    full = [name for name, layers in group.items() if 2 * len(layers) > len(_fullest(group))]
    middle = next((name for name in _MIDDLES if name in full), None)
    if middle is None and len(full) == 1 and _OF_BRIGHTNESS.fullmatch(full[0]):
        middle = full[0]
    if middle is None:
        raise InputError(
            f"{path} holds the statistics {', '.join(full).lower()}, and no median or mean. Export one; or "
            "choose another with 'bands', which takes the bands' whole names."
        )
    layers = {**group.get("", {}), **group[middle]}
    outer = {level: group[f"P{level}"] for level in OUTER_PERCENTILES if f"P{level}" in full}
    if len(outer) == len(OUTER_PERCENTILES):
        return Image(layers, outer)
    if not (unused := [name.lower() for name in full if name != middle]):
        return Image(layers)
    log.warning(
        "%s holds several statistics. %s read as one date, and %s left out. Export the percentiles 20, 50 "
        "and 80 to keep the seasons; 'bands' chooses another statistic.",
        path,
        f"Its {middle.lower()} is" if middle else "The bands without one are",
        some_of(unused),
    )
    return Image(layers)
