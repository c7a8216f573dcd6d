"""Rasters that mark settlements: their outlines, and the ground on which they say anything."""

from collections.abc import Iterator
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely

from ebia_dl.common.arrays import Array
from ebia_dl.errors import InputError
from ebia_dl.geo.grid import Window
from ebia_dl.geo.polygons import dissolve, geometry_array
from ebia_dl.io.rasters.block_reader import BlockReader
from ebia_dl.io.rasters.header import RasterHeader, read_header
from ebia_dl.io.rasters.nodata import has_data, is_usual_fill
from ebia_dl.tiling.vectorise import polygonize

WSF_YEARS = 1985, 2015
MAX_PIXELS = 2 * 10**10  # of a mask that is traced whole
FINEST_M, MAX_FINE_PIXELS = 0.25, 10**9
_BLOCK = 2048
_VERTEX_EVERY = 64  # pixels; keeps a long edge on its course in another CRS


def check_label_raster(header: RasterHeader, *, is_read_whole: bool) -> RasterHeader:
    """The header of a raster of labels, unless that is too large to read. A few bytes can describe one."""
    pixels = header.height * header.width
    if header.pixel_size < FINEST_M and pixels > MAX_FINE_PIXELS:
        limit = f"{MAX_FINE_PIXELS:,} pixels if they are under {FINEST_M:g} m"
    elif is_read_whole and pixels > MAX_PIXELS:
        limit = f"{MAX_PIXELS:,} pixels"
    else:
        return header
    raise InputError(
        f"{header.path} has {header.width:,} × {header.height:,} pixels of {header.pixel_size:.3g} m, and "
        f"the limit for labels is {limit}. Check its pixel size; or clip it, and resample it to 10 m."
    )


def is_marked(block: Array, header: RasterHeader, values: list[int] | None) -> Array:
    """Where a mask raster holds one of `values`; by default, its one value other than 0."""
    if values is not None:
        return np.isin(block, values)
    marked: Array = (block != 0) & has_data(block, header.nodata) & ~is_usual_fill(block)
    if marked.any() and (least := block[marked].min()) != (most := block[marked].max()):
        if WSF_YEARS[0] <= least and most <= WSF_YEARS[1]:
            raise InputError(
                f"{header.path} holds several values, which are years. "
                "If it is WSF Evolution, give {path: …, kind: wsf_evolution, year: …}."
            )
        raise InputError(
            f"{header.path} holds several values. Name those of settlements: {{path: …, values: [1]}}."
        )
    return marked


def read_mask(path: Path, values: list[int] | None = None) -> gpd.GeoSeries:
    """The marked regions of a mask raster, along its own pixels."""
    header = check_label_raster(read_header(str(path)), is_read_whole=True)
    return _to_map_coordinates(
        [polygonize(marked, tile) for tile, marked, _ in _blocks(header, values)], header
    )


def read_mask_footprint(path: Path, values: list[int] | None = None) -> gpd.GeoSeries:
    """The regions where a mask raster says either settlement or other."""
    header, pieces = check_label_raster(read_header(str(path)), is_read_whole=True), []
    settled = other = 0
    for tile, marked, known in _blocks(header, values):
        pieces.append(polygonize(known, tile))
        settled = settled + marked.sum()
        other = other + (known & ~marked).sum()
    # Many programs write the background as no data. There is then no other way to say "not a settlement".
    if other == 0 or (header.nodata == 0 and other < settled):
        pieces = [geometry_array([shapely.box(0, 0, header.width, header.height)])]
    return _to_map_coordinates([shapely.segmentize(each, _VERTEX_EVERY) for each in pieces], header)


def _blocks(header: RasterHeader, values: list[int] | None) -> Iterator[tuple[Window, Array, Array]]:
    """Each tile, with its marked and its known pixels."""
    everything = Window(0, 0, header.height, header.width)
    with BlockReader() as reader:
        for tile in everything.split(_BLOCK, _BLOCK):
            block, shown = reader.read_block(header, 1, *tile.within(everything))
            shown = np.ones(tile.shape, bool) if shown is None else shown
            if values is None and _is_coloured(reader, header, block, tile.within(everything)):
                raise InputError(
                    f"{header.path} is a picture in colours. Save it as one band, with 1 for settlement."
                )
            marked = shown & is_marked(np.where(shown, block, 0), header, values)
            yield tile, marked, marked | (shown & has_data(block, header.nodata) & ~is_usual_fill(block))


def _is_coloured(reader: BlockReader, header: RasterHeader, red: Array, window: tuple[slice, slice]) -> bool:
    if header.dtype != "uint8" or list(header.bands.values()) != ["", "", ""]:
        return False
    return not all(np.array_equal(red, reader.read_block(header, band, *window)[0]) for band in (2, 3))


def _to_map_coordinates(pieces: list[Array], header: RasterHeader) -> gpd.GeoSeries:
    traced = gpd.GeoSeries(dissolve(np.concatenate(pieces)), crs=header.crs)
    return traced.affine_transform(header.transform.to_shapely())
