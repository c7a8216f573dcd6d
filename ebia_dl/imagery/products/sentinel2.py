"""Sentinel-2 Level-2A and Level-1C: SAFE folders, zipped or not, and loose bands."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from xml.etree import ElementTree

from ebia_dl.errors import InputError
from ebia_dl.imagery.products.copies import ENDING, Member, mark_of, split_copies
from ebia_dl.imagery.scene import ROLES, Band, Scene, missing_bands_message, parse_day
from ebia_dl.io.listing import File
from ebia_dl.text.encodings import decode
from ebia_dl.text.parsing import parse_number

LAYERS = dict(zip(ROLES, ("B02", "B03", "B04", "B8A", "B11", "B12"), strict=True))
UNSHIFTED = Band("", scale=0.0001, nodata=0, saturated=65535)
SHIFT = -0.1  # from processing baseline 04.00
_SHIFTED_SINCE = "20220125"

_IDS = {"B02": "1", "B03": "2", "B04": "3", "B08": "7", "B8A": "8", "B11": "11", "B12": "12"}
_BAND = re.compile(r"(T\d\d[A-Z]{3})_(\d{8})T\d{6}_((?:B\d[\dA]|SCL|AOT|WVP|TCI|PVI)(?:_\d\dM)?)" + ENDING)
_PRODUCT = re.compile(r"S2[A-D]_MSI(L1C|L2A)_\d{8}T\d{6}_N(\d{4})_")
_METADATA = ("MTD_MSIL1C.XML", "MTD_MSIL2A.XML")


@dataclass(frozen=True)
class Metadata:
    level1: bool
    baseline: str
    cloud: float | None
    quantification: float
    offsets: Mapping[str, float]  # in counts, by band name


def parse_metadata(raw: bytes, name: str) -> Metadata:
    try:
        root = ElementTree.fromstring(decode(raw, name).strip())

        def texts(*tags: str) -> list[str]:
            return [element.text or "" for element in root.iter() if element.tag in tags]

        offsets = {e.get("band_id"): e.text or "" for e in root.iter() if e.tag.endswith("_ADD_OFFSET")}
        # Until 2018 the names of Level-2A's own elements began with L2A_.
        surface = texts("BOA_QUANTIFICATION_VALUE", "L2A_BOA_QUANTIFICATION_VALUE")
        quantification = parse_number((surface or texts("QUANTIFICATION_VALUE"))[0])
        return Metadata(
            level1="Level-1C" in root.tag,
            baseline=texts("PROCESSING_BASELINE")[0].replace(".", ""),
            cloud=next((parse_number(text, True) for text in texts("Cloud_Coverage_Assessment")), None),
            quantification=quantification,
            offsets={band: parse_number(offsets.get(number, "0")) for band, number in _IDS.items()},
        )
    except (ElementTree.ParseError, IndexError, ValueError) as error:
        raise InputError(
            f"{name} is truncated or not Sentinel-2 metadata ({error}). Download it again."
        ) from None


def recognises(file: File) -> bool:
    name = file.name.upper()
    return bool(_BAND.search(name)) or name in _METADATA or name.startswith("MSK_")


def find(files: Sequence[File]) -> list[Scene]:
    described = {file.parts[:-1]: file for file in files if file.name.upper() in _METADATA}
    granules: dict[tuple[tuple[str, ...], str, str], list[Member]] = defaultdict(list)
    for file in files:
        if (match := _BAND.search(file.name.upper())) and file.is_raster:
            parents = [file.parts[:depth] for depth in range(len(file.parts) - 1, 0, -1)]
            home = next((p for p in parents if p in described or _PRODUCT.search(p[-1].upper())), ())
            granules[home, match[1], match[2]].append(
                Member(match[3], mark_of(match.string[: match.start()], match["suffix"]), file)
            )
    if empty := described.keys() - {home for home, _, _ in granules}:
        raise InputError(
            f"{described[min(empty)].path} has no band files beside it. Download the whole product."
        )
    return [
        _scene(f"{tile}_{day}", day, layers, described.get(home), home[-1] if home else "")
        for (home, tile, day), members in granules.items()
        for layers in split_copies(members)
    ]


def _offset_guess(baseline: str) -> tuple[str]:
    has = "an" if baseline >= "0400" else "no"
    return (f"by the baseline in its folder's name, N{baseline}, it has {has} offset of 1000",)


def _scene(name: str, day: str, layers: Mapping[str, File], xml: File | None, folder: str) -> Scene:
    def best(layer: str) -> File | None:
        sized = (layer + size for size in ("", "_10M", "_20M", "_60M"))
        return next((layers[each] for each in sized if each in layers), None)

    metadata = parse_metadata(xml.read_bytes(), xml.path) if xml else None
    product = _PRODUCT.search(folder.upper())
    named_baseline = product[2] if product else ""
    baseline = metadata.baseline if metadata else named_baseline
    wanted = {**LAYERS, "nir": "B08"} if best("B08") and not best("B8A") else LAYERS
    if not best("B11") and not best("B12"):
        wanted = {role: layer for role, layer in wanted.items() if "swir" not in role}
    bands = {}
    shift = SHIFT if baseline >= "0400" else 0.0
    for role, layer in wanted.items():
        if file := best(layer):
            scale = 1 / metadata.quantification if metadata else UNSHIFTED.scale
            offset = metadata.offsets[layer] * scale if metadata else shift
            bands[role] = Band(file.path, 1, scale, offset, 0, UNSHIFTED.saturated)
    classes = best("SCL")
    # Only Level-2A names carry a resolution.
    level1 = product[1] == "L1C" if product else not classes and not any("_" in layer for layer in layers)
    return Scene(
        name,
        parse_day(day, name),
        "Sentinel-2",
        bands,
        {"scl": Band.of(classes)} if classes else {},
        cloud=metadata.cloud if metadata else None,
        processed=baseline,
        level1=metadata.level1 if metadata else level1,
        offset_in_doubt=not baseline,
        offset_expected=day >= _SHIFTED_SINCE,
        assumptions=_offset_guess(baseline) if product and not metadata else (),
        broken=missing_bands_message(name, wanted, bands),
    )
