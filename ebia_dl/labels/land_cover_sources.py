"""Which bands of which files hold the land cover of the years around a site's year."""

import datetime as dt
import logging
from collections import defaultdict
from collections.abc import Collection
from pathlib import Path

from ebia_dl.config import LandCover
from ebia_dl.errors import InputError
from ebia_dl.geo.crs import bounds_in_degrees
from ebia_dl.geo.grid import Bounds, Grid
from ebia_dl.imagery.dates import year_in_name
from ebia_dl.io.listing import list_files
from ebia_dl.io.rasters.header import RasterHeader, read_header
from ebia_dl.io.rasters.masks import check_label_raster
from ebia_dl.labels.land_cover_polygons import rasterize_land_cover
from ebia_dl.labels.legends import Legend, legend_of
from ebia_dl.tiling.runtime import Runtime

log = logging.getLogger(__name__)

ClassBand = tuple[RasterHeader, int]  # a file and its band

_VECTORS = (".gpkg", ".shp", ".geojson", ".parquet", ".fgb")
_COLLECTIONS = {"esa-worldcover": ("map", "worldcover"), "io-lulc": ("data", "esri")}


def find_land_cover(
    source: LandCover, year: int, grid: Grid, runtime: Runtime
) -> tuple[list[list[ClassBand]], Legend]:
    """The maps of each year that is used, and their legend."""
    name = source.path or source.stac
    if source.stac:
        found, legend = _from_catalogue(source, year, grid, runtime)
    else:
        assert source.path is not None and source.legend is not None
        legend, found = legend_of(source.legend), defaultdict(list)
        paths = source.path.items() if isinstance(source.path, dict) else [(None, source.path)]
        for stated, path in paths:
            for raster, file_name in _list_rasters(path, source, legend, grid, runtime.cache):
                header = check_label_raster(read_header(raster), is_read_whole=False)
                for band, own in _class_bands(header, source.band, stated).items():
                    found[stated or own or year_in_name(file_name) or year].append((header, band))
    found = {y: [m for m in maps if m[0].meets(grid.bounds(), grid.crs)] for y, maps in found.items()}
    if not (years := [y for y, maps in found.items() if maps]):
        raise InputError(f"The land cover {name} does not overlap the imagery. Check its extent and CRS.")
    return [found[y] for y in _years_to_use(years, year)], legend


def _list_rasters(
    path: Path, source: LandCover, legend: Legend, grid: Grid, cache: Path
) -> list[tuple[str, str]]:
    """The path and the name of each raster under `path`; if it has none, of its polygons once rasterized."""
    files = list_files(path, cache)
    if rasters := [(file.path, file.name) for file in files if file.is_raster]:
        return rasters
    if path.is_file() or path.suffix.lower() == ".gdb":
        vectors = [path]
    else:
        vectors = [
            file.container for file in files if not file.member and file.name.lower().endswith(_VECTORS)
        ]
    if not vectors:
        raise InputError(f"The land cover {path} holds neither rasters nor polygons. Check the path.")
    return [(str(rasterize_land_cover(each, source, legend, grid, cache)), each.name) for each in vectors]


def _years_to_use(years: Collection[int], year: int) -> list[int]:
    if near := sorted(y for y in years if abs(y - year) <= 1):
        return near
    nearest = min(sorted(years), key=lambda y: abs(y - year))
    log.warning("The land cover is of %d, the nearest to %d.", nearest, year)
    return [nearest]


def _class_bands(header: RasterHeader, band: int | None, year: int | None) -> dict[int, int | None]:
    """The bands that hold classes, each with the year that its description gives."""
    names = {number: description.lower() for number, description in header.bands.items()}
    if band is not None and band > len(header.descriptions):
        raise InputError(f"land_cover.band is {band}, but {header.path} has {len(header.descriptions)}.")
    if band is not None or len(names) == 1:
        return {band or 1: None}
    years = {number: year_in_name(name) for number, name in names.items()}
    if labels := {number: years[number] for number, name in names.items() if name.endswith("label")}:
        return labels
    if all(years.values()):
        return {number: own for number, own in years.items() if year in (None, own)}
    if len(names) == 3 and header.dtype == "uint8":
        raise InputError(
            f"{header.path} looks like a picture: its three bands are colours (RGB), not classes. Export "
            "the class codes as one band; or, if a band holds them, name it: 'land_cover.band'."
        )
    raise InputError(
        f"{header.path} has {len(names)} bands. Name the one with the classes: 'land_cover.band'."
    )


def catalogue_files(
    source: LandCover, year: int, bounds: Bounds, runtime: Runtime
) -> tuple[dict[str, int], Legend]:
    """The address and year of each file that is used, and their legend. Nothing is downloaded."""
    from ebia_dl.io.remote.catalogue import MissingCollectionError, item_date, search

    assert source.stac is not None
    collection = source.collection or "esa-worldcover"
    asset, own = next((v for key, v in _COLLECTIONS.items() if collection.startswith(key)), ("data", None))
    if not (legend := source.legend or own):
        raise InputError(f"land_cover.legend: this key is needed for '{collection}'.")
    remedy = "Give 'land_cover' another source, or do without it."
    try:
        # All years are listed and dated by their start: an item may end on the first day of the next year.
        items = search(source.stac, collection, bounds, dt.date(1980, 1, 1), dt.date(2100, 1, 1), runtime)
    except MissingCollectionError as error:
        raise InputError(f"land_cover: {error} {remedy}") from error
    if not (items := [item for item in items if asset in item["assets"]]):
        raise InputError(f"{source.stac} has no '{collection}' here. {remedy}")
    years = _years_to_use({item_date(item).year for item in items}, year)
    if own == "worldcover":
        years = [min(years, key=lambda y: abs(y - year))]  # its two years differ by method, not by change
    files = {item["assets"][asset]["href"]: item_date(item).year for item in items}
    return {href: own_year for href, own_year in files.items() if own_year in years}, legend_of(legend)


def _from_catalogue(
    source: LandCover, year: int, grid: Grid, runtime: Runtime
) -> tuple[dict[int, list[ClassBand]], Legend]:
    from ebia_dl.io.remote.batch import fetch_all
    from ebia_dl.io.remote.download import Download

    bounds = bounds_in_degrees(grid)
    files, legend = catalogue_files(source, year, bounds, runtime)
    plan = {href: Download(href, bounds, runtime.cache, source.sign) for href in files}
    if wanted := sum(not download.path.exists() for download in plan.values()):
        log.info("To download from %s: the site's part of %d files of land cover.", source.stac, wanted)
    if failures := fetch_all({href: [download] for href, download in plan.items()}, runtime.session):
        raise InputError(
            f"The land cover could not be downloaded ({next(iter(failures.values()))}). "
            "What has arrived is kept, and the same command fetches the rest."
        )
    found = defaultdict(list)
    for href, download in plan.items():
        found[files[href]].append((read_header(str(download.path)), 1))
    return found, legend
