"""Writing arrays as the files that providers deliver."""

import datetime as dt
from pathlib import Path

import numpy as np
import rasterio

from ebia_dl.common.arrays import Array
from ebia_dl.geo.grid import Grid
from ebia_dl.imagery.products.landsat import COLLECTION_2, band_numbers
from ebia_dl.simulate.sensors import CLOUD, FILL


def write_raster(path: Path, values: Array, grid: Grid, nodata: float | None = None) -> None:
    """(y, x) or (band, y, x) values."""
    values = values.reshape(-1, *values.shape[-2:])
    path.parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(
        path,
        "w",
        "GTiff",
        values.shape[2],
        values.shape[1],
        len(values),
        grid.crs,
        grid.transform,
        values.dtype,
        nodata,
        tiled=True,
        compress="deflate",
        zlevel=1,
        predictor=1 if values.dtype.kind == "f" else 2,
    ) as file:
        file.write(values)


def write_scene(
    folder: Path,
    reflectance: Array,
    quality: Array,
    grid: Grid,
    date: dt.date,
    satellite: int,
    path_row: str = "122037",
) -> Path:
    """A Collection 2 Level-2 product, in a folder of its own."""
    sensor = {4: "T", 5: "T", 7: "E"}.get(satellite, "C")
    name = f"L{sensor}0{satellite}_L2SP_{path_row}_{date:%Y%m%d}_{date + dt.timedelta(9):%Y%m%d}_02_T1"
    counts = (
        np.rint((reflectance - COLLECTION_2.offset) / COLLECTION_2.scale).clip(1, 65455).astype(np.uint16)
    )
    numbers = band_numbers(satellite).values()
    for number, band in zip(numbers, counts * (quality != FILL), strict=True):
        write_raster(folder / name / f"{name}_SR_B{number}.TIF", band, grid, 0)
    write_raster(folder / name / f"{name}_QA_PIXEL.TIF", quality, grid)
    groups: dict[str, dict[str, object]] = {
        "PRODUCT_CONTENTS": {"ORIGIN": '"Simulated by ebia-dl"', "LANDSAT_PRODUCT_ID": f'"{name}"'},
        "IMAGE_ATTRIBUTES": {"DATE_ACQUIRED": date, "CLOUD_COVER": f"{100 * (quality == CLOUD).mean():.2f}"},
        "LEVEL2_SURFACE_REFLECTANCE_PARAMETERS": {
            f"REFLECTANCE_{term}_BAND_{number}": value
            for term, value in (("MULT", COLLECTION_2.scale), ("ADD", COLLECTION_2.offset))
            for number in numbers
        },
    }
    lines = ["GROUP = LANDSAT_METADATA_FILE"]
    for group, values in groups.items():
        lines += [
            f"  GROUP = {group}",
            *(f"    {key} = {value}" for key, value in values.items()),
            f"  END_GROUP = {group}",
        ]
    (folder / name / f"{name}_MTL.txt").write_text(
        "\n".join([*lines, "END_GROUP = LANDSAT_METADATA_FILE", "END", ""])
    )
    return folder / name
