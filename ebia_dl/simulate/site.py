"""A rendered landscape as a site on disk, in the files that providers deliver."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path

import geopandas as gpd
import numpy as np
import yaml

from ebia_dl.geo.crs import bounds_in_degrees
from ebia_dl.geo.grid import Grid
from ebia_dl.geo.polygons import geometry_array
from ebia_dl.io.vectors.writing import write_geopackage
from ebia_dl.simulate import products
from ebia_dl.simulate.files import write_raster, write_scene
from ebia_dl.simulate.landscape import CELL_M
from ebia_dl.simulate.procedural import FOREVER, Village, draw_landscape
from ebia_dl.simulate.region import draw_region
from ebia_dl.simulate.renderer import Overpass, Renderer
from ebia_dl.simulate.sensors import oli_to_etm
from ebia_dl.simulate.spectra import Palette
from ebia_dl.simulate.surface import Surface, make_surface
from ebia_dl.tiling.runtime import Runtime

YEAR = 2020
SIZE = 420  # pixels
RESOLUTION = 30
EARLIER_YEARS = (2000, 2005, 2010)  # with enough scenes to map
LARGEST_FINE_SIZE = 800  # a larger demo is drawn on cells twice as wide, to fit in memory
_SENSORS = {5: "tm", 7: "etm", 8: "oli"}

Acquisition = tuple[dt.date, int]  # the day, and the number of the Landsat


def archive(full_years: Sequence[int] = ()) -> list[Acquisition]:
    """Two years of ETM+ and OLI; six scenes in each of `full_years`; one in each other summer since 1990."""
    recent = [(dt.date(YEAR - 1, 7, 5) + dt.timedelta(20 * n), 7 + n % 2) for n in range(36)]
    earlier = [(dt.date(year, month, 12), 5) for year in full_years for month in (2, 4, 5, 7, 9, 11)]
    summers = [
        (dt.date(year, 7, 20), 5 if year < 2012 else 7)
        for year in range(1990, YEAR - 1)
        if year not in full_years
    ]
    return sorted(recent + earlier + summers)


def write_site(folder: Path, runtime: Runtime, size: int = SIZE) -> Path:
    """Draw the demo's site of `size` × `size` pixels from the runtime's seed, and return its site file."""
    surface, villages = demo_surface(size, runtime.seed)
    table = village_table(villages, surface.grid.crs)
    write_geopackage(folder / "villages.gpkg", {"villages": table}, "Simulated villages of all years")
    return write_rendered_site(folder, surface, villages, archive(EARLIER_YEARS), runtime, min_area_ha=1)


def village_table(villages: Sequence[Village], crs: str) -> gpd.GeoDataFrame:
    return gpd.GeoDataFrame([vars(each) for each in villages], geometry="outline", crs=crs)


def demo_surface(size: int, seed: int) -> tuple[Surface, list[Village]]:
    """A farmed plain in Anhui."""
    random = np.random.default_rng(seed)
    cell_m = CELL_M if size <= LARGEST_FINE_SIZE else 2 * CELL_M
    grid = Grid("EPSG:32650", 450_015, 3_690_015, RESOLUTION, size, size).finer(RESOLUTION // cell_m)
    landscape, villages = draw_landscape(grid, random)
    region = replace(
        draw_region(33, random, "monsoon"),
        field_m=110,
        farmed=0.93,
        relief=0.02,
        pasture=0.12,
        hedges=0.15,
        confusers=1.5,
        wasteland=0.06,
        paved=True,
        plot_m=28,
        sealed=0.55,
        garden_trees=0.3,
        roofs=np.array([0.3, 0.15, 0.35, 0.1, 0, 0.1, 0, 0, 0]),
    )
    return make_surface(landscape, region, random), villages


def permanent_villages(outlines: Sequence[object]) -> list[Village]:
    """Villages that always stood, and still do."""
    return [Village(outline, "mapped", 0, FOREVER) for outline in outlines]


def write_rendered_site(
    folder: Path,
    surface: Surface,
    villages: Sequence[Village],
    acquisitions: Sequence[Acquisition],
    runtime: Runtime,
    min_area_ha: float,
) -> Path:
    """Landsat scenes, radar, night lights, land cover and reference outlines. Returns the site file."""
    seed, latitude = runtime.seed, bounds_in_degrees(surface.grid)[1]
    palette = Palette(surface.region, np.random.default_rng(seed))

    def absent(acquisition: Acquisition) -> list[Village]:
        return [village for village in villages if not village.stands_in(acquisition[0].year)]

    for missing, group in groupby(sorted(acquisitions), absent):
        then = surface.without(geometry_array(village.outline for village in missing))
        days = list(group)
        renderer = Renderer(then, RESOLUTION, latitude, np.random.default_rng(seed))
        write = partial(_write_scene, folder / "scenes", renderer, palette, seed)
        list(replace(runtime, cluster=None).map(write, days, "Simulating scenes"))
        for year in {date.year for date, _ in days} & {*EARLIER_YEARS, YEAR}:
            _write_products(folder, then, renderer, year, np.random.default_rng([seed, year]))

    reference = village_table([each for each in villages if each.stands_in(YEAR)], surface.grid.crs)
    write_geopackage(folder / "reference.gpkg", {"reference": reference}, f"Simulated villages of {YEAR}")
    site = {
        "name": "the simulated site",
        "year": YEAR,
        "simulated": True,
        "imagery": "scenes",
        "radar": {"path": "radar", "units": "db"},
        "night_lights": "night_lights",
        "land_cover": {"path": "landcover.tif", "legend": "dynamic_world"},
        "reference": "reference.gpkg",
        "min_area_ha": min_area_ha,
    }
    (folder / "site.yaml").write_text(yaml.safe_dump(site, sort_keys=False), encoding="utf-8")
    return folder / "site.yaml"


def _write_scene(
    folder: Path, renderer: Renderer, palette: Palette, seed: int, acquisition: Acquisition
) -> Path:
    date, satellite = acquisition
    random = np.random.default_rng([seed, date.toordinal()])
    overpass = Overpass(date, _SENSORS[satellite], cloud_cover=0.6 * random.random() ** 3)
    values, quality = renderer.scene(palette, overpass, random)
    if satellite < 8:
        values = oli_to_etm(values)
    return write_scene(folder, values, quality, renderer.grid, date, satellite)


def _write_products(
    folder: Path, surface: Surface, renderer: Renderer, year: int, random: np.random.Generator
) -> None:
    grid = renderer.grid
    for month in (3, 6, 9):
        write_raster(folder / "radar" / f"vv_{year}{month:02}15.tif", renderer.radar(random), grid)
    lights_grid = replace(grid, resolution=products.LIGHTS_M)
    write_raster(folder / "night_lights" / f"lights_{year}.tif", products.night_lights(surface), lights_grid)
    if year == YEAR:
        cover_grid = replace(grid, resolution=products.COVER_M)
        write_raster(folder / "landcover.tif", products.land_cover(surface, random), cover_grid)
