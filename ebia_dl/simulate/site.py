"""The whole simulated site."""

import datetime as dt
from dataclasses import replace
from functools import cache
from pathlib import Path

import geopandas as gpd
import numpy as np
import yaml

from ebia_dl.geo.export import write_geopackage
from ebia_dl.geo.grid import Grid
from ebia_dl.geo.runtime import Runtime
from ebia_dl.simulate import sensors
from ebia_dl.simulate.files import write_raster, write_scene
from ebia_dl.simulate.landscape import FINE, make_landscape

YEAR = 2020
SIZE = 420  # pixels
EARLIER_YEARS = (2000, 2005, 2010)  # with enough scenes to map
LIGHT_PIXELS = 15


def _overpasses() -> list[tuple[dt.date, int]]:
    """Two years of ETM+ and OLI; six scenes in each earlier year to map; one summer scene in the rest."""
    recent = [(dt.date(YEAR - 1, 7, 5) + dt.timedelta(20 * n), 7 + n % 2) for n in range(36)]
    earlier = [(dt.date(year, month, 12), 5) for year in EARLIER_YEARS for month in (2, 4, 5, 7, 9, 11)]
    archive = [
        (dt.date(year, 7, 20), 5 if year < 2012 else 7)
        for year in range(1990, YEAR - 1)
        if year not in EARLIER_YEARS
    ]
    return recent + earlier + archive


def write_site(folder: Path, runtime: Runtime, size: int = SIZE) -> Path:
    """Simulate `size` × `size` pixels from the runtime's seed, and return the path of the site file."""
    random = np.random.default_rng(runtime.seed)
    grid = Grid("EPSG:32650", 450_015, 3_690_015, 30, size, size)
    land = make_landscape(grid, random)
    epochs = sorted({year for village in land.villages for year in (village.appears, village.vanishes)})
    mixture = cache(lambda epoch: sensors.mixture(land, epoch))

    def write_overpass(overpass: tuple[dt.date, int]) -> Path:
        date, satellite = overpass
        shares = mixture(max(epoch for epoch in epochs if epoch <= date.year))
        seen = sensors.landsat(
            shares, date, satellite, np.random.default_rng([runtime.seed, date.toordinal()])
        )
        return write_scene(folder / "scenes", *seen, grid, date, satellite)

    list(replace(runtime, cluster=None).map(write_overpass, _overpasses(), "Simulating scenes"))
    for year in (*EARLIER_YEARS, YEAR):
        shares = mixture(max(epoch for epoch in epochs if epoch <= year))
        for month in (3, 6, 9):
            write_raster(folder / "radar" / f"vv_{year}{month:02}15.tif", sensors.radar(shares, random), grid)
        lights = sensors.night_lights(land, year, LIGHT_PIXELS)
        write_raster(
            folder / "night_lights" / f"lights_{year}.tif",
            lights,
            replace(grid, resolution=grid.resolution * LIGHT_PIXELS),
        )
    write_raster(folder / "landcover.tif", sensors.land_cover(land, YEAR, random), grid.finer(FINE))

    villages = gpd.GeoDataFrame(
        [vars(village) for village in land.villages], geometry="outline", crs=grid.crs
    )
    standing = [village.stands_in(YEAR) for village in land.villages]
    write_geopackage(folder / "villages.gpkg", {"villages": villages}, "Simulated villages of all years")
    write_geopackage(
        folder / "reference.gpkg", {"reference": villages[standing]}, f"Simulated villages of {YEAR}"
    )
    site = {
        "name": "the simulated site",
        "year": YEAR,
        "simulated": True,
        "imagery": "scenes",
        "radar": {"path": "radar", "units": "db"},
        "night_lights": "night_lights",
        "land_cover": {"path": "landcover.tif", "legend": "dynamic_world"},
        "reference": "reference.gpkg",
        "min_area_ha": 1,
    }
    (folder / "site.yaml").write_text(yaml.safe_dump(site, sort_keys=False), encoding="utf-8")
    return folder / "site.yaml"
