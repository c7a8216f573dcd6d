"""Measure how far a map changes with its box, its neighbours and spoilt imagery. It takes no labels.

    python scripts/steadiness.py DATA --checkpoint world

DATA holds `sites/` and `scenes/`. Each figure is the area IoU with the map of the same ground alone.
"""

import argparse
import logging
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
import shapely
from rasterio import warp

import ebia_dl
from ebia_dl.common.arrays import Array
from ebia_dl.config import Site
from ebia_dl.geo.crs import WGS84, bounds_in_degrees, reproject
from ebia_dl.geo.grid import Grid, Window
from ebia_dl.imagery.scene import ROLES
from ebia_dl.routes.bundle import load_bundle
from ebia_dl.routes.inference import features_for, run_inference
from ebia_dl.routes.protocol import Bundle
from ebia_dl.simulate.files import write_raster
from ebia_dl.tiling.runtime import Runtime, default_cache

PLACES = ("sites/wageningen", "sites/juelich", "scenes/nanjing", "scenes/mettur", "scenes/ibirite")
OTHER_CLIMATE = "scenes/corumba"
DEGREE = 30 / 111_319.49  # a pixel of Earth Engine's exports at a scale of 30 m
SNOW = np.array([0.8, 0.8, 0.78, 0.7, 0.08, 0.07], np.float32)[:, None, None]


@dataclass(frozen=True)
class Mapper:
    bundle: Bundle
    runtime: Runtime

    def medians(self, folder: Path) -> tuple[Array, Grid]:
        inputs = features_for(self.bundle, ebia_dl.load_site(folder), self.runtime)
        return inputs.stack([f"{role}_p50" for role in ROLES]).read(inputs.grid.window), inputs.grid

    def site(self, name: str, bands: Array, grid: Grid) -> Site:
        write_raster(path := self.runtime.scratch / f"{name}.tif", bands, grid, np.nan)
        numbers = dict(zip(ROLES, range(1, 7), strict=True))
        imagery = {"path": path, "date": "2020-07-01", "bands": numbers, "scale": 1, "offset": 0}
        return Site(name=name, year=2020, imagery=imagery)

    def mapped(self, site: Site, crs: str) -> tuple[shapely.Geometry, shapely.Geometry]:
        """The settlements, and the site's area."""
        inputs = features_for(self.bundle, site, self.runtime)
        polygons = run_inference(self.bundle, inputs, self.runtime)[1].polygons
        found, area = reproject([shapely.union_all(polygons), inputs.imagery.area], inputs.grid.crs, crs)
        return shapely.make_valid(found), area


def in_degrees(site: Site, bands: Array, grid: Grid) -> Site:
    """The site's file, written again as Earth Engine exports it."""
    transform, width, height = warp.calculate_default_transform(
        grid.crs, WGS84, grid.width, grid.height, *grid.bounds(), resolution=DEGREE
    )
    with rasterio.open(
        site.imagery[0].path, "w", "GTiff", width, height, 6, WGS84, transform, "float32", np.nan
    ) as file:
        target = rasterio.band(file, list(file.indexes))
        warp.reproject(bands, target, src_transform=grid.transform, src_crs=grid.crs, src_nodata=np.nan)
    return site


def under_stripes(bands: Array, grid: Grid, gap_m: float) -> Array:
    rows, cols = np.indices(grid.window.shape) * grid.resolution
    return np.where((rows - 0.15 * cols) % 960 < gap_m, np.float32(np.nan), bands)


def measure(mapper: Mapper, folder: Path, other: Array) -> Iterator[tuple[str, float]]:
    bands, grid = mapper.medians(folder)
    site = mapper.site(folder.name, bands, grid)
    alone = mapper.mapped(site, grid.crs)[0]

    def iou(changed: Site, ground: shapely.Geometry | None = None) -> float:
        found, area = mapper.mapped(changed, grid.crs)
        one, two = (each & area & (ground or grid.box()) for each in (alone, found))
        return (one & two).area / (one | two).area if (one | two).area else np.nan

    def spoilt(name: str, values: Array, on: Grid = grid) -> Site:
        return mapper.site(f"{folder.name} {name}", values, on)

    corners = np.random.default_rng(0).integers(0, np.array(grid.window.shape) - 100, (5, 2)).tolist()
    boxes = [bounds_in_degrees(grid.crop(Window(*corner, 100, 100))) for corner in corners]
    yield "boxes of 3 km, median", np.nanmedian([iou(replace(site, area=box)) for box in boxes])

    before = other.shape[2] + round(30_000 / grid.resolution)
    wide = grid.crop(Window(0, -before, max(grid.height, other.shape[1]), before + grid.width))
    both = np.full((6, *wide.window.shape), np.nan, np.float32)
    both[:, : other.shape[1], : other.shape[2]], both[:, : grid.height, before:] = other, bands
    yield "30 km from a wetland", iou(spoilt("beside", both, wide))

    for gap_m in (210, 360):
        yield f"stripes of {gap_m} m", iou(spoilt(f"striped {gap_m}", under_stripes(bands, grid, gap_m)))
    yield "in degrees", iou(in_degrees(spoilt("in degrees", bands), bands, grid))
    clear = Window(0, 0, grid.height, grid.width // 2)
    snowy = np.where(np.arange(grid.width) < clear.width, bands, SNOW + 0.3 * bands)
    yield "beside snow", iou(spoilt("snowy", snowy), grid.box(clear))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--checkpoint", default="world")
    args = parser.parse_args()
    logging.disable(logging.WARNING)  # each scene lacks a cloud mask, and would say so
    with tempfile.TemporaryDirectory() as scratch:
        mapper = Mapper(load_bundle(args.checkpoint), Runtime(default_cache(), Path(scratch)))
        other = mapper.medians(args.data / OTHER_CLIMATE)[0]
        table = {Path(place).name: dict(measure(mapper, args.data / place, other)) for place in PLACES}
    print(pd.DataFrame(table).to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
