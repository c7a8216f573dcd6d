"""Theia's Sentinel-2 Level-2A, as MAJA writes it."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence

from ebia_dl.imagery.products.copies import ENDING, Member, mark_of, split_copies
from ebia_dl.imagery.scene import ROLES, Band, Scene, missing_bands_message, parse_day
from ebia_dl.io.listing import File

_NAME = re.compile(
    r"(?P<id>SENTINEL2[A-DX]_(?P<day>\d{8})-\d{6}-\d{3}_L2A_T\w{5}_[A-Z]_V\d+-\d+)_"
    rf"(?P<layer>[A-Z0-9]{{3}}_(?:B\d[\dA]?|R\d|ALL)){ENDING}"
)
_BANDS = dict(zip(ROLES, ("B2", "B3", "B4", "B8A", "B11", "B12"), strict=True))
_SCALING = Band("", scale=0.0001, nodata=-10000)
# Each rule's layers, the preferred one first: R1 is at 10 m, R2 at 20 m.
_MASKS = {
    "theia_clm": ("CLM_R2", "CLM_R1"),
    "theia_edg": ("EDG_R2", "EDG_R1"),
    "theia_mg2": ("MG2_R2", "MG2_R1"),
    "theia_sat_r1": ("SAT_R1",),
    "theia_sat_r2": ("SAT_R2",),
}


def recognises(file: File) -> bool:
    return bool(_NAME.search(file.name.upper()))


def find(files: Sequence[File]) -> list[Scene]:
    products = defaultdict(list)
    for file in files:
        if (match := _NAME.search(file.name.upper())) and file.is_raster:
            products[match["id"], match["day"]].append(
                Member(match["layer"], mark_of(match.string[: match.start()], match["suffix"]), file)
            )
    return [_scene(*product, layers) for product, found in products.items() for layers in split_copies(found)]


def _scene(name: str, day: str, layers: Mapping[str, File]) -> Scene:
    kind = "FRE" if any(layer.startswith("FRE") for layer in layers) else "SRE"  # FRE allows for slopes
    wanted = {role: f"{kind}_{band}" for role, band in _BANDS.items()}
    if f"{kind}_B8" in layers and wanted["nir"] not in layers:
        wanted["nir"] = f"{kind}_B8"
    if wanted["swir1"] not in layers and wanted["swir2"] not in layers:
        wanted = {role: wanted[role] for role in ROLES[:4]}
    bands = {role: Band.of(layers[layer], like=_SCALING) for role, layer in wanted.items() if layer in layers}
    quality = {}
    for rule, choices in _MASKS.items():
        if present := [layer for layer in choices if layer in layers]:
            quality[rule] = Band.of(layers[present[0]])
    broken = missing_bands_message(name, wanted, bands)
    return Scene(name, parse_day(day, name), "Sentinel-2", bands, quality, broken=broken)
