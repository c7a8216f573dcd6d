"""Which bands of which files hold the land cover of the years around a site's year."""

import datetime as dt
import logging
from collections import defaultdict
from collections.abc import Collection
from pathlib import Path

from ebia_dl.config import LandCover
from ebia_dl.geo.grid import Grid
from ebia_dl.geo.listing import list_files
from ebia_dl.geo.placing import bounds_in_degrees
from ebia_dl.geo.sampling import Header, read_header
from ebia_dl.imagery.dates import year_in_name
from ebia_dl.labels.cover_polygons import burn_cover
from ebia_dl.labels.legends import Legend, legend_of
from ebia_dl.support.errors import InputError

log = logging.getLogger(__name__)

Map = tuple[Header, int]  # a file and its band

_VECTORS = (".gpkg", ".shp", ".geojson", ".parquet", ".fgb")
_COLLECTIONS = {"esa-worldcover": ("map", "worldcover"), "io-lulc": ("data", "esri")}


def find_maps(source: LandCover, year: int, grid: Grid, cache: Path) -> tuple[list[list[Map]], Legend]:
    """The maps of each year that serves, and their legend."""
    name = source.path or source.stac
    if source.stac:
        found, legend = _from_catalogue(source, year, grid, cache)
    else:
        assert source.path is not None and source.legend is not None
        legend, found = legend_of(source.legend), defaultdict(list)
        for stated, path in source.path.items() if isinstance(source.path, dict) else [(None, source.path)]:
            for raster, file_name in _rasters(path, source, legend, grid, cache):
                header = read_header(raster)
                for band, own in _bands(header, source.band, stated).items():
                    found[stated or own or year_in_name(file_name) or year].append((header, band))
    found = {y: [m for m in maps if m[0].meets(grid.bounds(), grid.crs)] for y, maps in found.items()}
    if not (years := [y for y, maps in found.items() if maps]):
        raise InputError(f"The land cover {name} does not overlap the imagery. Check its extent and CRS.")
    return [found[y] for y in _serving(years, year)], legend


def _rasters(path: Path, source: LandCover, legend: Legend, grid: Grid, cache: Path) -> list[tuple[str, str]]:
    """The path and the name of each raster under `path`; if it has none, of its polygons once burnt."""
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
    return [(str(burn_cover(each, source, legend, grid, cache)), each.name) for each in vectors]


def _serving(years: Collection[int], year: int) -> list[int]:
    if near := sorted(y for y in years if abs(y - year) <= 1):
        return near
    nearest = min(sorted(years), key=lambda y: abs(y - year))
    log.warning("The land cover is of %d, the nearest to %d.", nearest, year)
    return [nearest]


def _bands(header: Header, band: int | None, year: int | None) -> dict[int, int | None]:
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


def _from_catalogue(
    source: LandCover, year: int, grid: Grid, cache: Path
) -> tuple[dict[int, list[Map]], Legend]:
    from ebia_dl.remote.catalogue import item_date, search
    from ebia_dl.remote.download import Download, UnreadableError

    assert source.stac is not None
    collection = source.collection or "esa-worldcover"
    asset, own = next((v for key, v in _COLLECTIONS.items() if collection.startswith(key)), ("data", None))
    if not (legend := source.legend or own):
        raise InputError(f"land_cover.legend: this key is needed for '{collection}'.")
    bounds = bounds_in_degrees(grid)
    # All years are listed and dated by their start: an item may end on the first day of the next year.
    items = search(source.stac, collection, bounds, dt.date(1980, 1, 1), dt.date(2100, 1, 1), cache)
    if not (items := [item for item in items if asset in item["assets"]]):
        raise InputError(f"{source.stac} has no '{collection}' here. Give 'land_cover' another source.")
    years = _serving({item_date(item).year for item in items}, year)
    if own == "worldcover":
        years = [min(years, key=lambda y: abs(y - year))]  # its two years differ by method, not by change
    plan = [
        (item_date(i).year, Download(i["assets"][asset]["href"], bounds, cache, source.sign)) for i in items
    ]
    plan = [(y, download) for y, download in plan if y in years]
    if wanted := sum(not download.path.exists() for _, download in plan):
        log.info("To download from %s: the site's part of %d files of %s.", source.stac, wanted, collection)
    found = defaultdict(list)
    for y, download in plan:
        try:
            path = download.fetch()
        except UnreadableError as error:
            raise InputError(f"The land cover stays unreadable ({error}). Try again later.") from error
        found[y].append((read_header(str(path)), 1))
    return found, legend_of(legend)
