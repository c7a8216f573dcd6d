"""Land cover that comes as polygons, rasterized into the cache."""

import logging
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
from rasterio.windows import Window as FileWindow

from ebia_dl.common.atomic import atomic_write
from ebia_dl.common.hashing import digest
from ebia_dl.config import LandCover
from ebia_dl.errors import InputError
from ebia_dl.geo.grid import Grid
from ebia_dl.io.rasters.header import MAX_SUBSAMPLES
from ebia_dl.io.vectors.attributes import attribute_columns, find_column
from ebia_dl.io.vectors.reading import read_features
from ebia_dl.labels.legends import CLASSES, Legend
from ebia_dl.text.parsing import normalise_name
from ebia_dl.tiling.cache import cache_entry

log = logging.getLogger(__name__)

PIXEL_M = 10  # that of the products which the method was made for
_NODATA = -9999
_IDS = ("id", "fid", "objectid")


def rasterize_land_cover(path: Path, source: LandCover, legend: Legend, grid: Grid, cache: Path) -> Path:
    """A raster of the polygons' codes over `grid`. Of overlapping polygons, the smaller is on top."""
    frame = read_features(path, source.layer, None, source.encoding).to_crs(grid.crs)
    codes = _class_codes(frame, source.column, legend, path)
    frame = frame[codes.notna() & (frame.area > 0) & frame.intersects(grid.box())]
    if frame.empty:
        raise InputError(
            f"No polygon of the land cover {path} overlaps the imagery. Check its extent and CRS."
        )
    order = frame.area.sort_values(ascending=False, kind="stable").index
    polygons = frame.geometry[order].to_numpy()
    table = np.array([_NODATA, *codes[order]], np.int32)
    fine = grid.finer(min(max(round(grid.resolution / PIXEL_M), 1), MAX_SUBSAMPLES))
    key = digest(b"".join(shapely.to_wkb(polygons)), table, fine)
    raster = cache_entry(cache, "land-cover", key) / f"{path.stem}.tif"
    if not raster.exists():
        with (
            atomic_write(raster) as partial,
            rasterio.open(
                partial,
                "w",
                "GTiff",
                fine.width,
                fine.height,
                1,
                fine.crs,
                fine.transform,
                "int32",
                _NODATA,
                tiled=True,
                compress="deflate",
                zlevel=1,
                bigtiff="if_safer",
            ) as file,
        ):
            for tile in fine.tiles(2048):
                window = FileWindow.from_slices(*tile.within(fine.window))
                file.write(table[fine.rasterize(polygons, tile)], 1, window=window)
    return raster


def _class_codes(frame: gpd.GeoDataFrame, column: str | None, legend: Legend, path: Path) -> pd.Series:
    """Each polygon's code, from the stated column or the only one that fits the legend."""
    columns = [find_column(frame, column, path)] if column else attribute_columns(frame)
    numbers = {name: _as_codes(frame[name], legend) for name in columns if column or name.lower() not in _IDS}
    usable = [name for name, codes in numbers.items() if codes.count() and (codes.dropna() % 1 == 0).all()]
    if len(usable) > 1:
        least = 0.9 if legend.name else 0.5  # a user's own legend may leave out more
        usable = [name for name in usable if numbers[name].isin(legend.classes).mean() >= least]
    if len(usable) != 1:
        raise InputError(
            f"The land cover {path} is polygons, and needs one column that fits its legend; a legend of your "
            "own may list words, as in {built: [residential]}. Name the column in 'land_cover.column'; "
            f"the file has: {', '.join(attribute_columns(frame)) or 'none'}."
        )
    if len(columns) > 1:
        log.warning(
            "%s: classes were read from '%s'. 'land_cover.column' overrules this.", path.name, usable[0]
        )
    return numbers[usable[0]]


def _as_codes(column: pd.Series, legend: Legend) -> pd.Series:
    """Codes, also where they are stored as text, or as words for classes; none if the column is neither."""
    texts = column.dropna().map(normalise_name)
    if legend.words:  # like any legend of a user's own, it may leave out values
        return texts.map(legend.words).astype(float).reindex(column.index)
    named = {CLASSES[cover]: str(code) for code, cover in legend.classes.items() if cover < len(CLASSES)}
    numbers = pd.to_numeric(texts[texts != ""].map(lambda text: named.get(text, text)), errors="coerce")
    return (numbers[:0] if numbers.isna().any() else numbers).astype(float).reindex(column.index)
