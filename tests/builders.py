"""Small inputs, and ways to read outputs back."""

import datetime as dt
import multiprocessing.forkserver
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import geopandas as gpd
import numpy as np
import rasterio
import shapely

import ebia_dl
from ebia_dl.config import Site
from ebia_dl.geo.grid import Grid, Window
from ebia_dl.geo.polygons import geometry_array
from ebia_dl.simulate.files import write_raster, write_scene
from ebia_dl.simulate.sensors import CLEAR

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests/fixtures"
GRID = Grid("EPSG:32631", 600_015, 5_700_015, 30, 40, 50)
DAY = dt.date(2020, 6, 1)
SPECTRUM = np.array([0.03, 0.06, 0.05, 0.35, 0.2, 0.1])
FIXED = {"threshold": 0.5, "closing_m": 30, "smoothing_m": 20, "min_confidence": 0}
SMALL_TRAINER = {"max_steps": 80, "batch_size": 8, "chip_size": 24, "tensorboard": False}
SMALL_MODELS = {
    "unet": {"route": "unet", "widths": [8, 12], "postprocess": FIXED},
    "unet_temporal": {"route": "unet", "widths": [8, 12], "temporal": True, "postprocess": FIXED},
    "rf": {"route": "rf", "trees": 12, "objects_per_class": None, "postprocess": FIXED},
    "built_buffer": {"route": "built_buffer", "trees": 12},
    "threshold": {"route": "threshold", "postprocess": FIXED},
}


def flat(grid=GRID, spectrum=SPECTRUM):
    """(band, y, x) of one spectrum."""
    return np.ones((len(spectrum), grid.height, grid.width)) * np.reshape(spectrum, (-1, 1, 1))


def textured(grid=GRID, seed=0):
    return flat(grid) * np.random.default_rng(seed).uniform(0.5, 1.5, (6, grid.height, grid.width))


def scene(folder, values=None, quality=CLEAR, grid=GRID, date=DAY, satellite=8, path_row="198024"):
    quality = np.broadcast_to(quality, grid.window.shape).astype(np.uint16)
    return write_scene(
        folder, flat(grid) if values is None else values, quality, grid, date, satellite, path_row
    )


def stack(path, values, descriptions, grid=GRID):
    write_raster(path, np.asarray(values), grid)
    with rasterio.open(path, "r+") as file:
        file.descriptions = tuple(descriptions)
    return path


def site_of(imagery, year=2020, **keys):
    return Site(name="test", year=year, imagery=imagery, **keys)


def read(path):
    with rasterio.open(path) as file:
        return file.read()


def prepared(site, out, **options):
    """The composite's bands by name, and under `count` the clear observations."""
    with rasterio.open(ebia_dl.prepare(site, out, **options)) as file:
        return dict(zip(file.descriptions, file.read(), strict=True), count=read(out / "observations.tif")[0])


def spectrum_of(composite):
    """The typical median of each band that the composite has."""
    roles = ("blue", "green", "red", "nir", "swir1", "swir2")
    return [float(np.nanmedian(composite[f"{role}_p50"])) for role in roles if f"{role}_p50" in composite]


def boxes(*corners):
    return geometry_array(shapely.box(*each) for each in corners)


def write_polygons(path, polygons, crs=GRID.crs, **keys):
    gpd.GeoDataFrame(geometry=list(polygons), crs=crs).to_file(path, **keys)
    return path


def outlines(frame):
    """Exact coordinates, to compare."""
    return list(shapely.to_wkb(frame.geometry.to_numpy()))


def ebia(*arguments, **keys):
    command = [sys.executable, "-m", "ebia_dl", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, **keys)


@contextmanager
def fork_server(*modules):
    """Processes of the start method `forkserver` share one import of `modules`."""
    multiprocessing.set_forkserver_preload(list(modules))
    multiprocessing.forkserver.ensure_running()  # before Dask sets modules of its own
    try:
        yield
    finally:
        multiprocessing.forkserver._forkserver._stop()  # it would keep this test's environment and output


PARCELS = [shapely.box(*GRID.box(Window(2, 2 + 4 * n, 3, 3)).bounds) for n in range(4)]
WORDS = {
    "gbk": ("地类", "村庄", "林地"),
    "big5": ("地類", "村莊", "樹林"),
    "shift_jis": ("区分", "集落", "山林"),
    "cp1251": ("вид", "село", "поле"),
    "cp1250": ("użytek", "wieś", "łąka"),
    "cp1252": ("espèce", "Área urbana", "Córrego"),
}


def parcels(path, column, values, encoding, has_cpg=False):
    gpd.GeoDataFrame({column: values}, geometry=PARCELS, crs=GRID.crs).to_file(path, encoding=encoding)
    if not has_cpg:
        path.with_suffix(".cpg").unlink()
    return path
