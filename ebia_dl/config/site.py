"""A site: where, when, and from which files."""

import os
import re
from collections.abc import Mapping
from dataclasses import fields
from typing import Annotated, Final, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from ebia_dl.config.python_objects import is_cube, is_frame
from ebia_dl.config.schema import (
    Count,
    Date,
    Encoding,
    ImageryPath,
    NotNegative,
    Number,
    Positive,
    VectorPath,
    Year,
    settings,
)

OVERTURE: Final = "overture"
FOOTPRINT_RULE = ("grow_m", "shrink_m", "max_hole_ha", "min_buildings")


def _as_list(value: object) -> object:
    return value if value is None or isinstance(value, list | tuple) else [value]


OrOne = BeforeValidator(_as_list)  # lets one value stand for a list
Where = (
    dict[str, Annotated[list[bool | int | float | str], OrOne, Field(min_length=1)]] | Literal["all"] | None
)


def names_files(bands: Mapping[str, object]) -> bool:
    """Whether every band is given as the name or pattern of a file."""
    return bool(bands) and all(re.search(r"[./\\*]", str(band)) for band in bands.values())


@settings
class Source:
    """Imagery, radar or night lights: files on disk, or a STAC catalogue.

    Args:
        path: a file, folder, glob or archive; or an xarray `Dataset` or `DataArray`.
        stac: in place of `path`: `planetary_computer`, `earth_search` or a catalogue's address.
        collection: the catalogue's collection; by default Landsat Collection 2 (Sentinel-2 where that is
            billed), or Sentinel-1 RTC for radar.
        sign: sign addresses with Planetary Computer's token service, though they are not on its storage.
        requester_pays: consent to charges on your AWS account.
        level1: accept Level-1 products; Landsat's from disk only.
        date: for files that give none.
        bands: for rasters of no known product: each role's band number, description, file or pattern.
        clear_values: the values of the band `cloud_mask` that mean clear.
        scale: reflectance is value × scale + offset.
        offset: see `scale`.
        nodata: a fill value that the files do not declare.
        units: of radar.
        tier2: use Landsat's Tier 2 scenes, which may be out of place, even where Tier 1 suffices.
        checked: you have checked the files: use all scenes, with `bands` as stated, whatever speaks against.

    Examples:
        >>> Source(path="stacks", bands={"green": 1, "red": 2, "nir": 3}, scale=0.0001)
    """

    path: ImageryPath | None = None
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
    tier2: bool = False
    checked: bool = False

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
    """A land-cover product.

    Args:
        path: a file, folder or glob; or a mapping from years to these.
        stac: in place of `path`: `planetary_computer`, `earth_search` or a catalogue's address.
        collection: the catalogue's collection; by default ESA WorldCover.
        sign: sign addresses with Planetary Computer's token service, though they are not on its storage.
        legend: a product's name, or a mapping from class to codes.
        band: the band of a raster that has several.
        layer: the layer of a vector file that has several.
        column: the column of a vector file that holds the classes.
        encoding: of the file's text, such as `gbk`, where it states none and the guess is wrong.
        checked: you have checked the legend, so use it though the imagery or the outlines speak against it.

    Examples:
        >>> LandCover(path="worldcover.tif", legend="worldcover")
    """

    path: VectorPath | dict[Year, VectorPath] | None = None
    stac: str | None = None
    collection: str | None = None
    sign: bool = False
    legend: str | dict[str, int | str | list[int | str]] | None = None
    band: Count | None = None
    layer: str | None = None
    column: str | None = None
    encoding: Encoding | None = None
    checked: bool = False

    def __post_init__(self) -> None:
        if (self.path is None) == (self.stac is None):
            raise ValueError("give either 'path' or 'stac'")
        if self.path is not None and self.legend is None:
            raise ValueError("'legend' is needed: a product's name, or a mapping from class to codes")


@settings
class Outlines:
    """Polygons from a vector file, a mask raster, OpenStreetMap or building footprints.

    Args:
        path: the file.
        layer: the layer of a vector file that has several.
        crs: for a file that states none.
        values: the values of a mask raster that mean settlement.
        where: keep only the features whose columns have these values. `all` keeps all, whatever they hold.
        osm: take OpenStreetMap's land use: from Overpass, or from an extract at `path`.
        overpass: the address of another Overpass server. It also names the villages that Overture's
            footprints are checked against.
        buildings: in place of `path`, footprints to make outlines from: a file, a folder or glob of files,
            or `overture` to download those of Overture Maps.
        overture: the address of another copy of Overture's catalogue.
        grow_m: each footprint is grown by so much, which joins it to its neighbours.
        shrink_m: what that gives is shrunk by so much.
        max_hole_ha: smaller holes in it are filled.
        min_buildings: a piece with fewer is no settlement.
        encoding: of the file's text, such as `gbk`, where it states none and the guess is wrong.
        checked: you have checked the shapes, so use them however unlikely they look. Those that only touch
            stay apart.

    Examples:
        >>> Outlines(path="land_use.gpkg", where={"kind": ["village", "hamlet"]})
    """

    path: VectorPath | None = None
    layer: str | None = None
    crs: str | None = None
    values: Annotated[list[int] | None, OrOne] = None
    where: Where = None
    osm: bool = False
    overpass: str | None = None
    buildings: Annotated[Literal["overture"] | VectorPath | None, Field(union_mode="left_to_right")] = None
    overture: str | None = None
    grow_m: Annotated[Number, Field(gt=0, le=1000)] = 40
    shrink_m: NotNegative = 30
    max_hole_ha: NotNegative = 25
    min_buildings: Count = 10
    encoding: Encoding | None = None
    checked: bool = False

    def __post_init__(self) -> None:
        changed = [each.name for each in fields(self) if getattr(self, each.name) != each.default]
        if self.buildings is None:
            if self.path is None and not self.osm:
                raise ValueError("give 'path', 'buildings', or 'osm: true' to ask OpenStreetMap")
            unused = [key for key in changed if key in ("overture", *FOOTPRINT_RULE)]
        else:
            own = ("overture", "overpass") if self.buildings == OVERTURE else ("layer", "crs")
            unused = [key for key in changed if key not in ("buildings", "checked", *own, *FOOTPRINT_RULE)]
        if unused:
            source = f"with 'buildings: {self.buildings}'" if self.buildings else "without 'buildings'"
            raise ValueError(f"'{unused[0]}' has no use {source}; leave one of them out")
        if self.shrink_m >= self.grow_m:
            raise ValueError("'shrink_m' must be less than 'grow_m', or buildings would fall outside")


@settings
class Samples:
    """A table or vector file of points or objects labelled as settlement or not.

    Args:
        path: the file.
        layer: the layer of a vector file that has several.
        crs: for a file that states none.
        encoding: of the file's text, such as `gbk`, where it states none and the guess is wrong.
        checked: you know that the points are a random sample of each side of the map, at just these places.

    Examples:
        >>> Samples(path="objects.csv")
    """

    path: VectorPath
    layer: str | None = None
    crs: str | None = None
    encoding: Encoding | None = None
    checked: bool = False


@settings
class Zones:
    """Districts, or any other areas, to give counts and hectares for.

    Args:
        path: a file of polygons.
        column: the column of their names, if several would fit. Rows of one name are one zone.
        layer: the layer of a file that has several.
        crs: for a file that states none.
        where: keep only the features whose columns have these values.
        encoding: of the file's text, such as `gbk`, where it states none and the guess is wrong.

    Examples:
        >>> Zones(path="districts.gpkg", column="NAME_2")
    """

    path: VectorPath
    column: str | None = None
    layer: str | None = None
    crs: str | None = None
    where: Where = None
    encoding: Encoding | None = None


@settings
class Product:
    """An outside settlement map: WSF, GHS-BUILT-S, or any mask or polygon layer.

    Args:
        path: a file, or a folder of tiles.
        kind: the product, if it is a known one.
        values: the values of a raster that mean settlement.
        layer: the layer of a vector file that has several.
        crs: for a file that states none.
        where: keep only the features whose columns have these values. `all` keeps all, whatever they hold.
        year: of WSF Evolution: take what was settled by then.
        encoding: of the file's text, such as `gbk`, where it states none and the guess is wrong.

    Examples:
        >>> Product(path="wsf_evolution.tif", kind="wsf_evolution", year=2000)
    """

    path: VectorPath
    kind: Literal["wsf", "wsf_evolution", "ghs_built_s", "guf"] | None = None
    values: Annotated[list[int] | None, OrOne] = None
    layer: str | None = None
    crs: str | None = None
    where: Where = None
    year: Year | None = None
    encoding: Encoding | None = None

    def __post_init__(self) -> None:
        if self.kind == "guf" and self.values is None:
            raise ValueError("copies of GUF differ in their codes; give the built one, as in 'values: [255]'")
        if self.year is not None and self.kind != "wsf_evolution":
            raise ValueError("'year' is for 'kind: wsf_evolution' only")


@settings
class CompositeConfig:
    """Which observations make the composite (Wang et al. 2025, §2.2.1 and §3.2.1).

    Args:
        margin_months: how far scenes may lie either side of the year.
        max_cloud: scenes with this much cloud, in per cent, are left out.
        harmonise: adjust TM and ETM+ surface reflectance to OLI (Roy et al. 2016).
        mask_snow: mask snow, as clouds are.
        mask_saturation: mask saturated pixels.

    Examples:
        >>> CompositeConfig(margin_months=0, max_cloud=50)
    """

    margin_months: Annotated[int, Field(ge=0, le=120)] = 6
    max_cloud: Annotated[Number, Field(gt=0, le=100)] = 70
    harmonise: bool = True
    mask_snow: bool = True
    mask_saturation: bool = True


def _path_as_mapping(value: object) -> object:
    is_data = isinstance(value, str | os.PathLike) or is_frame(value) or is_cube(value)
    return {"path": value} if is_data else value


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


def _other_entity(word: str | None) -> str | None:
    if word and word.lower() in ("matches", "outlines", "outlines area", "outlines_area"):
        raise ValueError(f"'{word}' is the name of another output; choose another word")
    return None if word and re.fullmatch("(settlement|village)s?", word.lower()) else word


# It names a file.
Entity = Annotated[
    Annotated[str, Field(pattern=r"^[^\W_]([\w -]{0,58}\w)?$")] | None, AfterValidator(_other_entity)
]
Box = Annotated[
    tuple[Number, Number, Number, Number], AfterValidator(_check_degrees), BeforeValidator(_coerce_box)
]
Place = tuple[Annotated[Number, Field(ge=-180, le=180)], Annotated[Number, Field(ge=-90, le=90)]]
Area = Annotated[Box | Outlines | None, BeforeValidator(_coerce_box)]
Sources = Annotated[tuple[Source, ...], BeforeValidator(_coerce_sources)]
Name = Annotated[str, Field(pattern=r"^[^\W_][\w-]*$")]  # safe as a folder's name
OrPath = BeforeValidator(_path_as_mapping)  # lets a path stand for {path: …}
Reference = Annotated[Outlines | None, OrPath]
ZonesKey = Annotated[Zones | None, OrPath]


@settings
class Site:
    """What a site file holds: where, when, and from which files.

    Args:
        name: for messages, reports and bundles.
        year: the year to map.
        imagery: one source of optical imagery, or several.
        area: a box in degrees, or a polygon file; by default what the imagery covers.
        resolution: in metres; by default the imagery's.
        land_cover: the forests need it, and the U-Net gains by it.
        reference: settlement outlines, complete within `reference_area`.
        reference_area: like `area`, which is its default unless the outlines keep to one part of it.
        min_area_ha: the smallest settlement that the reference maps reliably; by default 2 × 2 pixels.
        samples: labelled points or objects, for the forest.
        radar: sources of Sentinel-1 VV.
        night_lights: sources of VIIRS radiance.
        composite: which observations make the composite.
        credits: lines that maps, scores, reports and bundles repeat.
        simulated: mark maps, scores, reports and bundles as simulated.
        no_settlement: like `area`: ground that is known to hold no settlement, beside any `reference_area`.
        entity: what the reference shows, in the singular, if that is not settlements: `lake`, `solar farm`.

    Examples:
        >>> Site(name="valley", year=2020, imagery="scenes", reference="villages.gpkg")
    """

    name: str = "the site"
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
    no_settlement: Area = None
    entity: Entity = None

    def __post_init__(self) -> None:
        if self.entity and self.reference and (self.reference.osm or self.reference.buildings):
            raise ValueError(f"OpenStreetMap and footprints outline settlements, and no {self.entity}")
