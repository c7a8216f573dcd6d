"""Results as xarray objects and figures, for use in Python."""

from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

import dask.array
import geopandas as gpd
import numpy as np
import xarray
from matplotlib.figure import Figure
from pyproj import CRS

from ebia_dl.config.python_objects import is_frame
from ebia_dl.config.schema import FilePath, validate
from ebia_dl.config.site_file import SiteLike, load_site
from ebia_dl.errors import InputError
from ebia_dl.geo.grid import Window
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.imagery.site_imagery import fetch_imagery
from ebia_dl.io.rasters.own_files import open_geotiff
from ebia_dl.outputs.report.maps import beside_imagery
from ebia_dl.outputs.report.pictures import Backdrop
from ebia_dl.outputs.run import Options, start_run
from ebia_dl.tiling.raster import Raster

CHUNK = 512  # pixels


def open_composite(site: SiteLike, **options: Unpack[Options]) -> xarray.Dataset:
    """A site's composite, made in the cache and read from there as it is needed.

    Args:
        site: a site file, a `Site`, or an xarray cube.
        **options: the keys of every command, such as `seed`, `device` and `cache`.

    Returns:
        A lazy variable for each band of `composite.tif`, such as `nir_p50`, rounded as the models read it.

    Raises:
        InputError: if no scene is usable, or no pixel was ever clear.

    Examples:
        >>> ebia_dl.open_composite("valley.yaml")["nir_p50"].plot()
    """
    site = load_site(site)
    with start_run("open_composite", None, {"site": site}, options, writes=()) as run:
        composite = SiteFeatures(fetch_imagery(site, run.runtime)).make_composite()
    return _as_dataset(composite, composite.names)


def open_probability(out: str | Path) -> xarray.DataArray:
    """The probability of a map, read from its file as it is needed.

    Args:
        out: the folder that `predict` or `map_region` wrote.

    Returns:
        A lazy (y, x) array from 0 to 1, with NaN where nothing was seen.

    Raises:
        InputError: if the folder has no `probability.tif`.

    Examples:
        >>> ebia_dl.open_probability("runs/predict").plot()
    """
    if not (path := validate(FilePath, out, "out") / "probability.tif").is_file():
        raise InputError(f"{path} does not exist. Give the 'out' of 'predict'.")
    return _as_dataset(open_geotiff(path, [np.nan]), ["probability"])["probability"]


def plot_map(settlements: gpd.GeoDataFrame, site: SiteLike, **options: Unpack[Options]) -> Figure:
    """Draw a map on its imagery, beside the imagery alone.

    Args:
        settlements: what `predict` returned, or any polygons.
        site: a site file, a `Site`, or an xarray cube.
        **options: the keys of every command, such as `seed`, `device` and `cache`.

    Returns:
        A figure of Matplotlib.

    Raises:
        InputError: if no scene is usable, or no pixel was ever clear.

    Examples:
        >>> ebia_dl.plot_map(ebia_dl.predict("valley.yaml"), "valley.yaml").savefig("map.pdf")
    """
    if not is_frame(settlements) or settlements.crs is None:
        raise InputError("settlements: give a GeoDataFrame that has a CRS.")
    site = load_site(site)
    with start_run("plot_map", None, {"site": site}, options, writes=()) as run:
        inputs = SiteFeatures(fetch_imagery(site, run.runtime), with_indices=False)
        polygons = settlements.geometry.to_crs(inputs.grid.crs).to_numpy()
        title = f"The map of {site.year}{', from simulated data' * site.simulated}"
        return beside_imagery(Backdrop.of(inputs), polygons, title)


def _as_dataset(raster: Raster, names: Sequence[str]) -> xarray.Dataset:
    def read(block: xarray.DataArray) -> xarray.DataArray:
        window = Window(int(block["y"][0]), int(block["x"][0]), *block.shape[1:])
        return block.copy(data=raster.read(window).astype(np.float32))

    grid = raster.grid
    empty = dask.array.empty((len(names), *grid.window.shape), dtype=np.float32, chunks=(-1, CHUNK, CHUNK))
    pixels = {"band": list(names), "y": np.arange(grid.height), "x": np.arange(grid.width)}
    template = xarray.DataArray(empty, pixels)
    values = template.map_blocks(read, template=template).data
    x, y = grid.centres(grid.window)
    coordinates = {"x": x, "y": y, "spatial_ref": ((), 0, CRS(grid.crs).to_cf())}
    variables = {
        name: (("y", "x"), each, {"grid_mapping": "spatial_ref"})
        for name, each in zip(names, values, strict=True)
    }
    return xarray.Dataset(variables, coordinates)
