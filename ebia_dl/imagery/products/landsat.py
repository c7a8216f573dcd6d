"""Landsat 4–9: Collection 2, Collection 1 and pre-collection; surface reflectance and Level-1."""

import datetime as dt
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from ebia_dl.imagery.products.copies import Member, mark_of, split_copies
from ebia_dl.imagery.products.mtl import Metadata, parse_mtl
from ebia_dl.imagery.scene import ROLES, Band, Scene, missing_bands_message, parse_day
from ebia_dl.io.listing import File

_COLLECTION = (
    r"L(?P<sensor>[CTEOM])0(?P<satellite>\d)_(?P<level>L[12][A-Z]{2}|CU|AK|HI)_(?P<path>\d{3})\d{3}_"
    r"(?P<day>\d{8})_(?P<processed>\d{8})_(?P<collection>0[12])(?:_(?:T1|T2|RT))?"
)
_OLDER = r"L(?P<sensor>[CTEOM])(?P<satellite>\d)(?P<path>\d{3})\d{3}(?P<day>\d{7})[A-Z]{3}(?P<processed>\d\d)"
_NAMES = [re.compile(rf"(?P<id>{pattern})_(?P<layer>.+)\.\w+$") for pattern in (_COLLECTION, _OLDER)]
_LAYER = re.compile(
    r"(?P<layer>(?:SR_)?B\d+(?:_VCID_\d)?|QA_PIXEL|QA_RADSAT|PIXEL_QA|CFMASK(?!_CONF)|BQA|MTL)"
    r"(?P<suffix>[-_. (].*)?"
)

COLLECTION_2 = Band("", scale=0.0000275, offset=-0.2, nodata=0)
COLLECTION_1 = Band("", scale=0.0001, nodata=-9999, saturated=20000)
# The sun's irradiance in W/m²/µm, by satellite and band: Chander, Markham and Helder 2009.
_IRRADIANCE = {
    4: {1: 1983, 2: 1795, 3: 1539, 4: 1028, 5: 219.8, 7: 83.49},
    5: {1: 1983, 2: 1796, 3: 1536, 4: 1031, 5: 220.0, 7: 83.44},
    7: {1: 1997, 2: 1812, 3: 1533, 4: 1039, 5: 230.8, 7: 84.90},
}


@dataclass(frozen=True)
class ProductName:
    id: str
    sensor: str
    satellite: int
    path: str
    date: dt.date
    processed: str
    collection: int  # 0 before the collections


def band_numbers(satellite: int) -> dict[str, int]:
    return dict(zip(ROLES, (2, 3, 4, 5, 6, 7) if satellite >= 8 else (1, 2, 3, 4, 5, 7), strict=True))


def quality_layers(satellite: int) -> dict[str, str]:
    """The mask rule for each of a product's quality layers."""
    saturation = "radsat_oli" if satellite >= 8 else "radsat_tm"
    return {"QA_PIXEL": "qa_pixel", "PIXEL_QA": "pixel_qa", "CFMASK": "cfmask", "QA_RADSAT": saturation}


def overpass(satellite: int, path: str) -> str:
    return f"Landsat {satellite}, path {path}"


def is_tier_2(name: str) -> bool:
    return bool(re.search(r"_0[12]_T2(_|$)", name))


def parse_name(name: str) -> tuple[ProductName, str] | None:
    """The product that a file belongs to, and its layer with any suffix, such as `SR_B4_CLIP`."""
    if not (match := next(filter(None, (pattern.search(name.upper()) for pattern in _NAMES)), None)):
        return None
    product = ProductName(
        match["id"],
        match["sensor"],
        int(match["satellite"]),
        match["path"],
        parse_day(match["day"], name),
        match["processed"],
        int(match.groupdict().get("collection", 0)),
    )
    return product, match["layer"].replace("SR_BAND", "SR_B")


def recognises(file: File) -> bool:
    parsed = parse_name(file.name)
    return parsed is not None and bool(
        re.match(r"(SR|ST|QA|TOA|BT)_|B\d|[SV][AZ]A|MTL|\w*(QA|MASK)", parsed[1])
    )


def find(files: Sequence[File]) -> list[Scene]:
    products: dict[ProductName, list[Member]] = defaultdict(list)
    for file in files:
        if (parsed := parse_name(file.name)) and (match := _LAYER.fullmatch(parsed[1])):
            is_metadata = match["layer"] == "MTL" and file.name.upper().endswith((".TXT", ".XML", ".JSON"))
            if is_metadata or file.is_raster:
                mark = mark_of(file.name.upper().partition(parsed[0].id)[0], match["suffix"])
                products[parsed[0]].append(Member(match["layer"], mark, file))
    return [_scene(product, layers) for product, found in products.items() for layers in split_copies(found)]


def _scene(product: ProductName, layers: Mapping[str, File]) -> Scene:
    mtl = parse_mtl(layers["MTL"].read_bytes(), layers["MTL"].path) if "MTL" in layers else None
    level1 = not any(layer.startswith("SR_B") for layer in layers) and "_L2" not in product.id
    numbers = band_numbers(product.satellite)
    wanted = {role: f"{'' if level1 else 'SR_'}B{number}" for role, number in numbers.items()}
    rules = quality_layers(product.satellite) | ({"BQA": "bqa"} if level1 and product.collection == 1 else {})
    scene = Scene(
        product.id,
        product.date,
        overpass(product.satellite, product.path),
        quality={rule: Band.of(layers[layer]) for layer, rule in rules.items() if layer in layers},
        cloud=mtl.cloud if mtl else None,
        processed=f"{product.collection}{product.processed}",
        level1=level1,
        before_oli=product.satellite < 8,
        tier2=is_tier_2(product.id),
    )
    if product.sensor == "M" or (product.sensor == "T" and product.satellite >= 8):
        return replace(scene, unusable="an MSS or thermal product, without the six bands")
    if mtl and mtl.sun_elevation is not None and mtl.sun_elevation <= 0:
        return replace(scene, unusable="taken at night")
    bands = {}
    for role, layer in wanted.items():
        if layer in layers:
            if (scaling := _scaling(product, level1, mtl, numbers[role])) is None:
                reason = f"{product.id} is Level-1 and has no MTL file with its scale factors. Add that file."
                return replace(scene, broken=reason)
            bands[role] = Band.of(layers[layer], like=scaling)
    return replace(scene, bands=bands, broken=missing_bands_message(product.id, wanted, bands))


def _scaling(product: ProductName, level1: bool, mtl: Metadata | None, number: int) -> Band | None:
    if level1:
        stated = mtl.top_of_atmosphere_scaling(number) if mtl else None
        if mtl and not stated and product.satellite in _IRRADIANCE:
            stated = mtl.scaling_from_radiance(number, _IRRADIANCE[product.satellite][number], product.date)
        saturated = 65535 if product.satellite >= 8 else 255
        return Band("", 1, *stated, nodata=0, saturated=saturated) if stated else None
    if product.collection < 2:
        return COLLECTION_1
    stated = mtl.surface_scaling(number) if mtl else None
    return Band("", 1, *stated, nodata=0) if stated else COLLECTION_2
