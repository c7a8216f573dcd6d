"""The composite as users of odc-stac and stackstac write it, from local files. No catalogue is asked."""

import datetime as dt
from collections import defaultdict
from pathlib import Path

import numpy as np
import pystac
import rasterio
import xarray
from rasterio.warp import transform_bounds
from shapely.geometry import box, mapping

from ebia_dl.common.arrays import Array

ASSETS = {
    "blue": "SR_B2",
    "green": "SR_B3",
    "red": "SR_B4",
    "nir": "SR_B5",
    "swir1": "SR_B6",
    "swir2": "SR_B7",
    "qa": "QA_PIXEL",
}
CHUNK = 512


def with_odc_stac(site: Path) -> Array:
    import odc.stac

    return _composite(odc.stac.load(_items(site), list(ASSETS), chunks={"x": CHUNK, "y": CHUNK}))


def with_stackstac(site: Path) -> Array:
    import stackstac

    cube = stackstac.stack(
        _items(site),
        list(ASSETS),
        chunksize=CHUNK,
        dtype="uint16",
        fill_value=np.uint16(0),
        rescale=False,
        snap_bounds=False,
        properties=False,
        band_coords=False,
    )
    return _composite(cube.to_dataset("band"))


def _composite(cube: xarray.Dataset) -> Array:
    """The 30 percentiles, in memory. Unlike `prepare`, it computes no texture and writes no file."""
    bands = cube.drop_vars("qa").astype(np.float32) * np.float32(0.0000275) - np.float32(0.2)
    bands = bands.where(cube["qa"] & 0b111111 == 0)
    blue, green, red, nir, swir1, swir2 = (bands[name] for name in list(ASSETS)[:-1])
    variables = bands.assign(
        evi=(2.5 * (nir - red) / (nir + 6 * red - 7.5 * blue + 1)).clip(-2.5, 2.5),
        ndwi=((green - nir) / (green + nir)).clip(-1, 1),
        ndmi=((nir - swir1) / (nir + swir1)).clip(-1, 1),
        nbr=((nir - swir2) / (nir + swir2)).clip(-1, 1),
    )
    result = variables.chunk(time=-1).quantile([0.2, 0.5, 0.8], "time").compute()
    return np.concatenate([result[name].to_numpy() for name in variables.data_vars])


def _items(site: Path) -> list[pystac.Item]:
    scenes: dict[str, dict[str, pystac.Asset]] = defaultdict(dict)
    for name, suffix in ASSETS.items():
        for path in sorted(site.glob(f"*_{suffix}.TIF")):
            asset = pystac.Asset(str(path), media_type=pystac.MediaType.COG, roles=["data"])
            asset.extra_fields["raster:bands"] = [{"data_type": "uint16", "nodata": 0}]
            scenes[path.name.split("_")[3]][name] = asset
    with rasterio.open(path) as file:
        bounds = list(transform_bounds(file.crs, "EPSG:4326", *file.bounds))
        grid = {
            "proj:epsg": file.crs.to_epsg(),
            "proj:shape": file.shape,
            "proj:transform": file.transform[:6],
        }
    extensions = [
        f"https://stac-extensions.github.io/{name}/v1.1.0/schema.json" for name in ("projection", "raster")
    ]
    return [
        pystac.Item(
            day,
            mapping(box(*bounds)),
            bounds,
            dt.datetime.strptime(day, "%Y%m%d"),
            dict(grid),
            stac_extensions=extensions,
            assets=assets,
        )
        for day, assets in scenes.items()
    ]
