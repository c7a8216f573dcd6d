"""The `evaluate` command."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Unpack

import geopandas as gpd
import numpy as np
import shapely

from ebia_dl.arrays import Array
from ebia_dl.atomic import write_json
from ebia_dl.config import Outlines, Product
from ebia_dl.config.schema import NotNegative, validate
from ebia_dl.config.site import Area, Name, OrPath, Place
from ebia_dl.errors import InputError
from ebia_dl.evaluation.bootstrap import differences, metrics_by_map
from ebia_dl.evaluation.matching import match
from ebia_dl.evaluation.products import as_outlines, read_product
from ebia_dl.geo.grid import Bounds, Grid
from ebia_dl.geo.longitudes import has_swapped_axes, to_metric_crs
from ebia_dl.geo.polygons import polygon_parts
from ebia_dl.io.site_grid import grid_over, read_area
from ebia_dl.io.vectors.reading import read_polygons
from ebia_dl.io.vectors.writing import write_table
from ebia_dl.labels.buildings import origin_of
from ebia_dl.labels.extent import extent_of_outlines, mask_footprint
from ebia_dl.outputs.maps import read_seen_grounds, write_matches
from ebia_dl.outputs.report import tables
from ebia_dl.outputs.run import Options, start_run
from ebia_dl.routes.provenance import warn_of_seen_ground
from ebia_dl.tiling.runtime import Runtime

log = logging.getLogger(__name__)

LANDSAT_M = 30
FAR_APART_M = 50_000
PREDICTED = "predicted"


def evaluate(
    predicted: str | Path | Mapping[str, Any] | Product,
    reference: str | Path | Mapping[str, Any] | Outlines,
    out: str | Path | None = None,
    *,
    min_area_ha: float = 0.36,
    reference_area: Sequence[float] | str | Path | Outlines | None = None,
    products: Mapping[str, str | Path | Mapping[str, Any] | Product] | None = None,
    town: Sequence[float] | None = None,
    **options: Unpack[Options],
) -> dict[str, Any]:
    """Score a map against reference polygons.

    Writes `metrics.json`, `matches.gpkg` and `tables/table3.csv`.

    Args:
        predicted: the map: a polygon file, a mask raster, or the keys of a `Product`.
        reference: a polygon file, a mask raster, or the keys of `Outlines`. A mask is scored only where it
            has data.
        out: the folder to write into; by default nothing is written.
        min_area_ha: the smallest settlement that counts.
        reference_area: where the reference is complete: a box in degrees, or a polygon file. Nothing else is
            scored.
        products: outside maps to score too, by name: each a path, or the keys of a `Product`.
        town: a longitude and a latitude, for accuracy by distance from there.
        **options: the keys of every command, such as `seed`, `device` and `cache`.

    Returns:
        The content of `metrics.json`: the scores under the `strict` rule and under the `paper`'s.

    Raises:
        InputError: if the reference is empty, or lies far from the map.

    Examples:
        >>> metrics = ebia_dl.evaluate("settlements.gpkg", "villages.gpkg", min_area_ha=2)
        >>> metrics["strict"]["f1_50"]
    """
    maps = {PREDICTED: validate(Annotated[Product, OrPath], predicted, PREDICTED)}
    outside = validate(dict[Name, Annotated[Product, OrPath]], products or {}, "products")
    truth = validate(Annotated[Outlines, OrPath], reference, "reference")
    area = validate(Area, reference_area, "reference_area")
    min_area = validate(NotNegative, min_area_ha, "min_area_ha")
    town = validate(Place | None, town, "town")
    if truth.buildings:
        raise InputError(
            "reference: footprints need a site. 'ebia map' and 'ebia compare' score against them, and the "
            "outlines.gpkg that 'ebia map' saves can be given here."
        )
    if truth.path is None or PREDICTED in outside:
        raise InputError(f"Give 'reference' as a file, and no product the name '{PREDICTED}'.")
    record = {
        **maps,
        "reference": truth,
        "min_area_ha": min_area,
        "reference_area": area,
        "products": outside,
        "town": town,
    }
    with start_run("evaluate", out, record, options) as run:
        maps |= outside
        # A mask keeps its own pixels, unless it is a known product's or comes in tiles.
        read = {
            name: read_polygons(as_outlines(product), merge=False)
            for name, product in maps.items()
            if product.kind is None and product.path.is_file()
        }
        outlines = _read_reference(truth, read.get(PREDICTED))
        crs = outlines.crs.to_string()
        scored_area = _scored_area(truth, outlines, area)
        polygons = {
            name: _in_reference_crs(product, read.get(name), outlines, scored_area, run.runtime)
            for name, product in maps.items()
        }
        if scored_area is None:
            _check_extent(polygons[PREDICTED], outlines.to_numpy())
        matchings = {
            name: match(each, outlines.to_numpy(), min_area, scored_area) for name, each in polygons.items()
        }
        if PREDICTED in read:
            scored = matchings[PREDICTED].reference
            warn_of_seen_ground(read_seen_grounds(maps[PREDICTED].path), scored.polygons[scored.large], crs)
        scores = metrics_by_map(matchings, town, crs)
        for name, matching in matchings.items():
            write_matches(run.folder / ("" if name == PREDICTED else name) / "matches.gpkg", matching, crs)
        metrics = {**scores[PREDICTED], "min_area_ha": min_area}
        if origin := origin_of(truth.path):
            metrics["reference_derived_from"] = origin
            log.warning("%s", *tables.caveats(metrics))
        if outside:
            metrics |= {
                "products": {name: scores[name] for name in outside},
                "differences": differences(matchings),
            }
        write_json(run.folder / "metrics.json", metrics)
        write_table(run.folder / "tables" / "table3.csv", tables.accuracy_table(scores))
    return metrics


def _read_reference(truth: Outlines, predicted: gpd.GeoSeries | None) -> gpd.GeoSeries:
    # Of two files in degrees, either could be the one with latitude first.
    near = predicted if predicted is not None and predicted.crs.is_projected else None
    if (outlines := read_polygons(truth, near=near)).empty:
        raise InputError(f"{truth.path} holds no settlement to score against.")
    return to_metric_crs(outlines)


def _scored_area(
    truth: Outlines, outlines: gpd.GeoSeries, area: Bounds | Outlines | None
) -> shapely.Geometry | None:
    """`reference_area`, as far as a mask raster has data there."""
    crs = outlines.crs.to_string()
    known = mask_footprint(truth, crs)
    if area is None:
        return known
    stated = read_area(area, crs)
    if not outlines.intersects(stated).any():
        raise InputError(
            f"No settlement of {truth.path} lies in reference_area. Check their extents and CRS."
        )
    return stated if known is None else shapely.multipolygons(polygon_parts(stated.intersection(known)))


def _in_reference_crs(
    product: Product,
    shapes: gpd.GeoSeries | None,
    reference: gpd.GeoSeries,
    scored_area: shapely.Geometry | None,
    runtime: Runtime,
) -> Array:
    """The product's polygons in the reference's CRS. `shapes` are those of its file, if they were read."""
    crs = reference.crs.to_string()
    extent = shapely.box(*reference.total_bounds)
    if shapes is None:
        # A global product reaches far beyond the reference; it goes on Landsat's grid over the scored ground.
        grid = grid_over(
            (scored_area or extent).bounds, Grid(crs, LANDSAT_M / 2, LANDSAT_M / 2, LANDSAT_M, 0, 0)
        )
        polygons = read_product(product, grid, runtime)
    elif has_swapped_axes(shapes, reference):
        raise InputError(
            f"The axes are swapped in {product.path} or in the reference: one has latitude first. "
            "Save it with longitude first."
        )
    else:
        polygons = shapes.to_crs(crs).to_numpy()
    corners = shapely.get_coordinates(polygons)
    if len(corners) and (
        not np.isfinite(corners).all()
        or shapely.box(*shapely.total_bounds(polygons)).distance(extent) > FAR_APART_M
    ):
        raise InputError(f"{product.path} lies nowhere near the reference. Check their extents and CRS.")
    return polygons


def _check_extent(predicted: Array, reference: Array) -> None:
    both = shapely.multipoints(shapely.get_coordinates(np.concatenate([predicted, reference])))
    if (part := extent_of_outlines(reference, mapped := shapely.convex_hull(both))) is not None:
        log.warning(
            "The reference covers only a part of the map (%.0f %%), and all that is mapped beyond it counts "
            "as false. State the ground on which it is complete as 'reference_area'.",
            100 * part.area / mapped.area,
        )
