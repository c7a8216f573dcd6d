"""A site: where, when, and from which files."""

import os
import re
from collections.abc import Mapping
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from ebia_dl.config.schema import Count, Date, FilePath, NotNegative, Number, Positive, Year, settings


def _as_list(value: object) -> object:
    return value if value is None or isinstance(value, list | tuple) else [value]


OrOne = BeforeValidator(_as_list)  # lets one value stand for a list
Where = dict[str, Annotated[list[bool | int | float | str], OrOne, Field(min_length=1)]] | None


def names_files(bands: Mapping[str, object]) -> bool:
    """Whether every band is given as the name or pattern of a file."""
    return bool(bands) and all(re.search(r"[./\\*]", str(band)) for band in bands.values())


@settings
class Source:
    """Imagery, radar or night lights: files on disk, or a STAC catalogue."""

    path: FilePath | None = None
    stac: str | None = None
    collection: str | None = None
    sign: bool = False
    requester_pays: bool = False
    level1: bool = False
    date: Date | None = None
    bands: dict[str, int | str] | None = None
    clear_values: Annotated[list[int] | None, OrOne] = None
    scale: Positive | None = None
    offset: Number | None = None
    nodata: Number | None = None
    units: Literal["db", "power"] | None = None

    def __post_init__(self) -> None:
        bands = self.bands or {}
        if (self.path is None) == (self.stac is None) and (self.stac or not names_files(bands)):
            raise ValueError("give either 'path' or 'stac', or a file for each of the 'bands'")
        if ("cloud_mask" in bands) != bool(self.clear_values):
            raise ValueError(
                "a 'cloud_mask' among the 'bands' and its 'clear_values', such as [0], go together; give both"
            )


@settings
class LandCover:
    """A land-cover product. `path` is a file, folder or glob, or maps years to these."""

    path: FilePath | dict[Year, FilePath] | None = None
    stac: str | None = None
    collection: str | None = None
    sign: bool = False
    legend: str | dict[str, int | str | list[int | str]] | None = None
    band: Count | None = None
    layer: str | None = None
    column: str | None = None

    def __post_init__(self) -> None:
        if (self.path is None) == (self.stac is None):
            raise ValueError("give either 'path' or 'stac'")
        if self.path is not None and self.legend is None:
            raise ValueError("'legend' is needed: a product's name, or a mapping from class to codes")


@settings
class Outlines:
    """Polygons from a vector file or mask raster; or, with `osm`, from OpenStreetMap."""

    path: FilePath | None = None
    layer: str | None = None
    crs: str | None = None
    values: Annotated[list[int] | None, OrOne] = None
    where: Where = None
    osm: bool = False
    overpass: str | None = None

    def __post_init__(self) -> None:
        if self.path is None and not self.osm:
            raise ValueError("give 'path', or 'osm: true' to ask OpenStreetMap")


@settings
class Samples:
    """A table or vector file of points or objects labelled as settlement or not."""

    path: FilePath
    layer: str | None = None
    crs: str | None = None


@settings
class Product:
    """Someone else's settlement map: WSF, GHS-BUILT-S, or any mask or polygon layer."""

    path: FilePath
    kind: Literal["wsf", "wsf_evolution", "ghs_built_s", "guf"] | None = None
    values: Annotated[list[int] | None, OrOne] = None
    layer: str | None = None
    crs: str | None = None
    where: Where = None
    year: Year | None = None  # of WSF Evolution: what was settled by then

    def __post_init__(self) -> None:
        if self.kind == "guf" and self.values is None:
            raise ValueError("copies of GUF differ in their codes; give the built one, as in 'values: [255]'")
        if self.year is not None and self.kind != "wsf_evolution":
            raise ValueError("'year' is for 'kind: wsf_evolution' only")


@settings
class CompositeConfig:
    """Which observations make the composite (Wang et al. 2025, §2.2.1 and §3.2.1)."""

    margin_months: Annotated[int, Field(ge=0, le=120)] = 6
    max_cloud: Annotated[Number, Field(gt=0, le=100)] = 70
    harmonise: bool = True
    mask_snow: bool = True
    mask_saturation: bool = True


def _path_as_mapping(value: object) -> object:
    return {"path": value} if isinstance(value, str | os.PathLike) else value


def _coerce_sources(value: object) -> object:
    if value is None:
        return []
    if isinstance(value, list | tuple):
        return [_path_as_mapping(item) for item in value]
    return [_path_as_mapping(value)]


def _coerce_box(value: object) -> object:
    if isinstance(value, list | tuple) and len(value) != 4:
        raise ValueError(f"{list(value)} is not [west, south, east, north]; use decimal points")
    return _path_as_mapping(value)


def _check_degrees(box: tuple[float, ...]) -> tuple[float, ...]:
    west, south, east, north = box
    in_range = min(west, east) >= -180 and max(west, east) <= 360 and -90 <= south < north <= 90
    if west >= 180:
        west -= 360
    if east > 180:
        east -= 360
    across_180 = west > 150 and east < -150
    if not (in_range and (west < east or across_180)):
        raise ValueError(f"{list(box)} is not [west, south, east, north] in degrees")
    return west, south, east, north


Box = Annotated[
    tuple[Number, Number, Number, Number], AfterValidator(_check_degrees), BeforeValidator(_coerce_box)
]
Place = tuple[Annotated[Number, Field(ge=-180, le=180)], Annotated[Number, Field(ge=-90, le=90)]]
Area = Annotated[Box | Outlines | None, BeforeValidator(_coerce_box)]
Sources = Annotated[tuple[Source, ...], BeforeValidator(_coerce_sources)]
Name = Annotated[str, Field(pattern=r"^[^\W_][\w-]*$")]  # safe as a folder's name
OrPath = BeforeValidator(_path_as_mapping)  # lets a path stand for {path: …}
Reference = Annotated[Outlines | None, OrPath]


@settings
class Site:
    """What a site file holds. `docs/inputs.md` describes each key."""

    name: str
    year: Year
    imagery: Annotated[Sources, Field(min_length=1)]
    area: Area = None
    resolution: Positive | None = None
    land_cover: LandCover | None = None
    reference: Reference = None
    reference_area: Area = None
    min_area_ha: NotNegative | None = None
    samples: Annotated[Samples | None, OrPath] = None
    radar: Sources = ()
    night_lights: Sources = ()
    composite: CompositeConfig = CompositeConfig()
    credits: tuple[str, ...] = ()
    simulated: bool = False
