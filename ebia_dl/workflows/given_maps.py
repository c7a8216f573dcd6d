"""Change between maps that the user gives: corrected outlines, or anyone's."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely

from ebia_dl.change_detection.series import ChangeSeries, Rules, follow_maps
from ebia_dl.change_detection.years import fetch_years, naming
from ebia_dl.common.arrays import Array
from ebia_dl.config import Outlines, Site
from ebia_dl.errors import InputError
from ebia_dl.geo.crs import reproject
from ebia_dl.geo.grid import Bounds, Grid
from ebia_dl.geo.polygons import as_multipolygon
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.io.rasters.own_files import open_geotiff
from ebia_dl.io.site_grid import LANDSAT_M, grid_over, read_area
from ebia_dl.labels.drawn_outlines import read_drawn_outlines
from ebia_dl.labels.reference import min_area_ha
from ebia_dl.outputs.maps import credit_line, read_credit_line, read_mapped_ground
from ebia_dl.outputs.report.change import Subject
from ebia_dl.outputs.report.page import split_credit_lines
from ebia_dl.routes.postprocessing.gaps import seen_ground
from ebia_dl.routes.postprocessing.vectoriser import Settlements
from ebia_dl.routes.training_ground import EDGE_M, ground_shape
from ebia_dl.tiling.raster import LazyRaster
from ebia_dl.tiling.runtime import Runtime

MARGIN_M = 1000  # around maps that state no ground
ENOUGH_TO_SPAN, LEAST_SHARED = 20, 0.5  # polygons that show a map's extent; and how much two must share


def follow_given_maps(
    sources: Mapping[int, Outlines],
    site: Site | None,
    region: Bounds | Outlines | None,
    rules: Rules,
    runtime: Runtime,
) -> tuple[ChangeSeries, Subject]:
    """A `site` only lends its ground, its minimum area, and imagery to draw on."""
    imagery = fetch_years(site, list(sources), runtime) if site else {}
    inputs = {year: SiteFeatures(each, with_indices=False) for year, each in imagery.items()}
    latest = imagery.get(max(sources))
    maps, crs = _read_maps(sources, latest.grid.crs if latest else None, site.entity if site else None)
    paths = [source.path for source in sources.values() if source.path]
    stated = [_stated_ground(path, crs, runtime) for path in paths]
    if latest:
        area = latest.area
    elif region:
        area = read_area(region, crs)
    elif any(stated):
        area = shapely.intersection_all(stated)
    else:
        area = _span(maps)
    seen = [as_multipolygon(area if ground is None else area & ground) for ground in stated]
    found = {year: Settlements(each, np.full(len(each), np.nan)) for year, each in maps.items()}
    grid = latest.grid if latest else grid_over(area.bounds, Grid(crs, 0, 0, LANDSAT_M, 0, 0))
    series = follow_maps(found, seen, crs, replace(rules, min_area_ha=min_area_ha(site, grid)))
    lines = [credit_line(site, site.credits) if site else "", *map(read_credit_line, paths)]
    return series, Subject(site.name if site else "the given maps", grid, inputs, *split_credit_lines(lines))


def _read_maps(
    sources: Mapping[int, Outlines], crs: str | None, entity: str | None
) -> tuple[dict[int, Array], str]:
    """In `crs`, or else in that of the latest map that has any settlement."""
    maps = {}
    for year, source in reversed(list(sources.items())):
        if source.path is None or source.osm:
            raise InputError(f"maps: give a file of outlines for {year}.")
        with naming(year):
            found = read_drawn_outlines(source, crs, entity=entity)
        crs = crs or (found.crs.to_string() if len(found) else None)
        maps[year] = found.to_numpy()
    if crs is None:
        raise InputError("maps: none of them has a settlement. Check the files.")
    return dict(sorted(maps.items())), crs


def _stated_ground(path: Path, crs: str, runtime: Runtime) -> shapely.Geometry | None:
    """What a map of ours covers, without the clouds that the probability beside it shows."""
    if (ground := read_mapped_ground(path)) is None:
        return None
    if not (probability := _probability_beside(path)):
        return ground_shape(ground, crs)
    file = open_geotiff(probability, [np.nan])
    score = LazyRaster(file.grid, file.key, lambda window: file.read(window)[0])
    seen = seen_ground(score, None, runtime)
    if file.grid.crs == crs:
        return seen
    return shapely.make_valid(reproject(seen.segmentize(EDGE_M), file.grid.crs, crs))


def _probability_beside(path: Path) -> Path | None:
    """Maps that were gathered into one folder under new names may lie beside that of another year."""
    probability = path.with_name("probability.tif")
    return probability if probability.exists() and path.with_suffix(".qml").exists() else None


def _span(maps: Mapping[int, Array]) -> shapely.Geometry:
    boxes = {year: shapely.box(*shapely.total_bounds(each)) for year, each in maps.items() if len(each)}
    whole = shapely.union_all(list(boxes.values())).envelope
    for year, box in boxes.items():
        if len(maps[year]) >= ENOUGH_TO_SPAN and box.area < LEAST_SHARED * whole.area:
            raise InputError(
                f"maps: that of {year} keeps to a part of the others' ground, so the rest would count as "
                "change. Give the ground that they all cover as 'area'."
            )
    return whole.buffer(MARGIN_M, join_style="mitre")
