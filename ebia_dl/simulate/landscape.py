"""A landscape: a map of land use, with every roof and road, and the outlines of its settlements."""

from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path

import geopandas as gpd
import numpy as np
import rasterio
from rasterio.errors import RasterioError

from ebia_dl.common.arrays import Array
from ebia_dl.config import Outlines
from ebia_dl.errors import InputError
from ebia_dl.geo.crs import is_metric
from ebia_dl.geo.grid import Grid, Window
from ebia_dl.geo.polygons import clip, drop_empty
from ebia_dl.io.vectors.reading import read_polygons
from ebia_dl.io.vectors.writing import write_geopackage
from ebia_dl.simulate.files import write_raster

CELL_M = 5
SMALLEST = 960  # cells along a side: what one rendering shows


class LandUse(IntEnum):
    UNMAPPED = 0
    FARMLAND = 1
    GRASS = 2
    FOREST = 3
    ORCHARD = 4
    SCRUB = 5
    WETLAND = 6
    SAND_OR_ROCK = 7
    RESIDENTIAL = 8
    WORKS = 9
    PARK = 10
    WATER = 11
    TRACK = 12
    RAIL = 13
    ROAD = 14
    BUILDING = 15


@dataclass(frozen=True)
class Landscape:
    grid: Grid
    land_use: Array  # (y, x) codes of `LandUse`
    settlements: Array

    def crop(self, window: Window) -> "Landscape":
        cells = self.land_use[window.within(self.grid.window)]
        return Landscape(
            self.grid.crop(window), cells, drop_empty(clip(self.settlements, self.grid.box(window)))
        )


def find_landscapes(place: Path) -> list[Path]:
    """`place` itself, or each `NAME.tif` in and under it. Its settlements are beside it, in `NAME.gpkg`."""
    if not (paths := [place] if place.is_file() else sorted(place.rglob("*.tif"))):
        raise InputError(f"{place} holds no landscape. Make some with 'ebia landscapes'.")
    for path in paths:
        if not path.with_suffix(".gpkg").is_file():
            raise InputError(f"{path} lacks its settlements, {path.stem}.gpkg. Add them, or remove the file.")
    return paths


def read_landscape(path: Path) -> Landscape:
    try:
        with rasterio.open(path) as file:
            crs, transform, land_use = file.crs, file.transform, file.read()
    except RasterioError as error:
        raise InputError(f"Cannot read the landscape {path} ({error}). Make it again.") from error
    on_cells = np.allclose([transform.a, transform.b, transform.d, transform.e], [CELL_M, 0, 0, -CELL_M])
    has_codes = len(land_use) == 1 and land_use.dtype == np.uint8 and land_use.max() < len(LandUse)
    if not (crs and is_metric(crs.to_string()) and on_cells and has_codes):
        raise InputError(
            f"{path} is not a landscape: one band of codes from 0 to {len(LandUse) - 1}, on cells of "
            f"{CELL_M} m. Make landscapes with 'ebia landscapes'."
        )
    if min(land_use.shape[1:]) < SMALLEST:
        raise InputError(f"{path} is under {SMALLEST} cells along a side. Make a larger landscape.")
    grid = Grid(crs.to_string(), transform.c, transform.f, CELL_M, *land_use.shape[1:])
    settlements = read_polygons(Outlines(path=path.with_suffix(".gpkg")), grid.crs).to_numpy()
    return Landscape(grid, land_use[0], settlements)


def write_landscape(path: Path, landscape: Landscape, credit: str) -> None:
    write_raster(path, landscape.land_use, landscape.grid)
    outlines = gpd.GeoDataFrame(geometry=landscape.settlements, crs=landscape.grid.crs)
    write_geopackage(path.with_suffix(".gpkg"), {"settlements": outlines}, credit)
