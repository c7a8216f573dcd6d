"""Outlines from millions of building footprints: their time and their peak memory."""

import sys
import tempfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely

from benchmarks.bench import Bench
from benchmarks.commands import measure_module
from ebia_dl.config import Site
from ebia_dl.geo.grid import Grid
from ebia_dl.labels.buildings import read_footprint_reference
from ebia_dl.tiling.runtime import Runtime, available_cores

PER_KM2, PER_VILLAGE, LONE_SHARE = 100, 150, 0.1


def footprints(bench: Bench) -> None:
    """Villages of many sizes and lone houses, in no order, as a GeoParquet in degrees."""
    for count in (500_000, 5_000_000):
        if not (path := bench.folder / f"{count}.parquet").exists():
            gpd.GeoDataFrame(geometry=_houses(count)).to_parquet(path)
        measure_module(f"{count:,} footprints", __name__, str(path.absolute()), cwd=Path(__file__).parents[1])


def _grid(count: int) -> Grid:
    side = round(1000 * (count / PER_KM2) ** 0.5 / 30)
    return Grid("EPSG:32647", 400_000, 1_800_000, 30, side, side)


def _houses(count: int) -> gpd.GeoSeries:
    random, grid = np.random.default_rng(0), _grid(count)
    low, high = np.reshape(grid.bounds(), (2, 2))
    sizes = random.lognormal(0, 1, count // PER_VILLAGE)
    village = random.choice(len(sizes), count, p=sizes / sizes.sum())
    places = random.uniform(low, high, (len(sizes), 2))[village]
    places += random.normal(0, 90, (count, 2)) * np.sqrt(sizes[village, None])
    is_lone = random.random(count) < LONE_SHARE
    places[is_lone] = random.uniform(low, high, (is_lone.sum(), 2))
    corners = places + random.uniform(5, 16, (count, 2))
    return gpd.GeoSeries(shapely.box(*places.T, *corners.T), crs=grid.crs).to_crs(4326)


if __name__ == "__main__":
    file = Path(sys.argv[1])
    site = Site(name="benchmark", year=2020, imagery="unused", reference={"buildings": file})
    with tempfile.TemporaryDirectory() as folder:
        runtime = Runtime(Path(folder), Path(folder), workers=available_cores())
        read_footprint_reference(site, _grid(int(file.stem)), runtime)
