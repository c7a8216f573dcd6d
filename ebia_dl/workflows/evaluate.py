"""The `evaluate` command."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Unpack

import geopandas as gpd
import numpy as np
import shapely

from ebia_dl.common.arrays import Array
from ebia_dl.common.atomic import write_json
from ebia_dl.config import Outlines, Product
from ebia_dl.config.schema import NotNegative, validate
from ebia_dl.config.site import Area, Name, OrPath, Place
from ebia_dl.errors import InputError
from ebia_dl.evaluation.bootstrap import differences, metrics_by_map
from ebia_dl.evaluation.matching import Matching, match
from ebia_dl.evaluation.products import as_outlines, read_product
from ebia_dl.geo.grid import Bounds, Grid
from ebia_dl.geo.longitudes import has_swapped_axes
from ebia_dl.geo.polygons import as_multipolygon, clip
from ebia_dl.io.site_grid import LANDSAT_M, grid_over, read_area
from ebia_dl.io.vectors.reading import read_polygons
from ebia_dl.io.vectors.writing import write_table
from ebia_dl.labels.buildings import origin_of
from ebia_dl.labels.drawn_outlines import read_drawn_outlines, require_open_country
from ebia_dl.labels.extent import FEWEST_OUTLINES, extent_of_outlines, mask_footprint
from ebia_dl.outputs import file_names
from ebia_dl.outputs.maps import read_mapped_ground, read_seen_grounds, write_matches
from ebia_dl.outputs.report import tables
from ebia_dl.outputs.run import Options, start_run
from ebia_dl.routes.training_ground import ground_shape, reaching, training_ground, unseen_part
from ebia_dl.tiling.runtime import Runtime

log = logging.getLogger(__name__)

FAR_APART_M = 50_000
PREDICTED = "predicted"
MANY_TIMES = 4  # as many mapped settlements as a handful of outlines has: these are then likely a sample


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

    Only ground that both cover is scored, and none that the map's model has learnt from. Writes
    `metrics.json`, `matches.gpkg` and `tables/table3.csv`.

    Args:
        predicted: the map: a polygon file, a mask raster, or the keys of a `Product`.
        reference: a polygon file, a mask raster, or the keys of `Outlines`. A mask is scored only where it
            has data.
        out: the folder to write into; by default nothing is written.
        min_area_ha: the smallest settlement that counts.
        reference_area: where the reference is complete: a box in degrees, or a polygon file. Nothing else is
            scored. By default it is the part of the map that the outlines keep to.
        products: outside maps to score too, by name: each a path, or the keys of a `Product`.
        town: a longitude and a latitude, for accuracy by distance from there.
        **options: the keys of every command, such as `seed`, `device` and `cache`.

    Returns:
        The content of `metrics.json`: the scores under the `strict` rule and under the `paper`'s. Both are
        `None` if the model has learnt from all the ground.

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
    matches = file_names.geopackages("matches")
    of_products = [file for name in outside for file in file_names.within(name, matches)]
    writes = ["metrics.json", "tables/table3.csv", *matches, *of_products]
    with start_run("evaluate", out, record, options, writes=writes) as run:
        maps |= outside
        # A mask keeps its own pixels, unless it is a known product's or comes in tiles.
        read = {
            name: read_polygons(as_outlines(product))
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
        villages = outlines.to_numpy()
        recorded = read_mapped_ground(maps[PREDICTED].path)
        if whole_ground := mask_footprint(truth, crs) or (recorded and ground_shape(recorded, crs)):
            require_open_country(villages, whole_ground, truth)
        scored_area = _shared_ground(maps[PREDICTED].path, polygons[PREDICTED], villages, scored_area, crs)
        grounds = [each for product in maps.values() for each in read_seen_grounds(product.path)]
        unseen = unseen_part(scored_area, grounds, crs)
        matchings = {name: match(each, villages, min_area, unseen) for name, each in polygons.items()}
        seen_sites = dict.fromkeys(name for name, _ in reaching(grounds, scored_area, crs))
        metrics: dict[str, Any] = {
            "min_area_ha": min_area,
            "training_ground": training_ground(
                list(seen_sites), clip(villages, scored_area), matchings[PREDICTED].reference.polygons
            ),
        }
        if origin := origin_of(truth.path):
            metrics["reference_derived_from"] = origin
        for caveat in tables.caveats(metrics):
            log.warning("%s", caveat)
        if seen_sites:
            whole = match(polygons[PREDICTED], villages, min_area, scored_area)
            metrics["with_training_ground"] = metrics_by_map({PREDICTED: whole}, town, crs)[PREDICTED]
        if seen_sites and not matchings[PREDICTED].reference.large.any():
            log.warning("None is left, so there is no score. 'ebia compare' scores a site out of fold.")
            metrics = {"strict": None, "paper": None, **metrics}
        else:
            metrics = {**_score(matchings, town, crs, run.folder), **metrics}
        write_json(run.folder / "metrics.json", metrics)
    return metrics


def _score(
    matchings: Mapping[str, Matching], town: Sequence[float] | None, crs: str, folder: Path
) -> dict[str, Any]:
    """Write the matches and the table of each map, and give their part of `metrics.json`."""
    scores = metrics_by_map(matchings, town, crs)
    for name, matching in matchings.items():
        write_matches(folder / ("" if name == PREDICTED else name) / "matches.gpkg", matching, crs)
    write_table(folder / "tables" / "table3.csv", tables.accuracy_table(scores))
    if not (products := {name: each for name, each in scores.items() if name != PREDICTED}):
        return scores[PREDICTED]
    return {**scores[PREDICTED], "products": products, "differences": differences(matchings)}


def _read_reference(truth: Outlines, predicted: gpd.GeoSeries | None) -> gpd.GeoSeries:
    # Of two files in degrees, either could be the one with latitude first.
    near = predicted if predicted is not None and predicted.crs.is_projected else None
    if (outlines := read_drawn_outlines(truth, near=near)).empty:
        raise InputError(f"{truth.path} holds no settlement to score against.")
    return outlines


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
    return stated if known is None else as_multipolygon(stated.intersection(known))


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


def _shared_ground(
    path: Path, predicted: Array, reference: Array, stated: shapely.Geometry | None, crs: str
) -> shapely.Geometry:
    """The ground that both the map and the reference cover. `stated` is the reference's, if that is known."""
    corners = shapely.multipoints(shapely.get_coordinates(np.concatenate([predicted, reference])))
    ground = shapely.convex_hull(corners).buffer(1, join_style="mitre") if stated is None else stated
    if recorded := read_mapped_ground(path):
        mapped = ground_shape(recorded, crs)
        if shapely.intersects(mapped, predicted).all():  # or other maps have been added to the file
            ground = as_multipolygon(ground & mapped)
            if not shapely.intersects(ground, reference).any():
                raise InputError(f"No reference settlement lies on the ground that {path} covers.")
    return ground if stated is not None else _outlined_part(predicted, reference, ground)


def _outlined_part(predicted: Array, reference: Array, ground: shapely.Geometry) -> shapely.Geometry:
    """`ground`, or the part of it that the reference keeps to, which a training would take too."""
    reference = reference[shapely.intersects(ground, reference)]
    if len(reference) < FEWEST_OUTLINES and len(predicted) > MANY_TIMES * len(reference):
        raise InputError(
            f"The reference has {len(reference)} settlements and the map {len(predicted)}, so it may cover "
            "only a part of the map. State the ground on which it is complete as 'reference_area'."
        )
    if (part := extent_of_outlines(reference, ground)) is None:
        return ground
    log.warning(
        "The reference covers only a part of the map (%.0f %%), so the rest is not scored, with its %d "
        "mapped settlements. If the reference is complete on more ground, state that as 'reference_area'.",
        100 * part.area / ground.area,
        (~shapely.intersects(part, predicted)).sum(),
    )
    return part
