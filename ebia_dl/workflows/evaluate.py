"""The `evaluate` command."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Unpack

import geopandas as gpd
import shapely

from ebia_dl.config import Outlines, Product
from ebia_dl.config.schema import NotNegative, check
from ebia_dl.config.site import Area, Name, OrPath, Place
from ebia_dl.evaluation.bootstrap import differences
from ebia_dl.evaluation.matching import match
from ebia_dl.evaluation.products import read_product
from ebia_dl.geo.export import write_table
from ebia_dl.geo.grid import Grid
from ebia_dl.geo.placing import grid_over, in_metres, read_area
from ebia_dl.geo.runtime import Runtime
from ebia_dl.geo.vectors import read_polygons
from ebia_dl.report import tables
from ebia_dl.support.arrays import Array
from ebia_dl.support.errors import InputError
from ebia_dl.support.files import write_json
from ebia_dl.workflows.outputs import entries, write_matches
from ebia_dl.workflows.run import Options, start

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
    """Score a map against reference polygons, and return the content of `metrics.json`.

    The map and any further `products` are polygons or mask rasters. Only `reference_area` is scored.
    """
    maps = {PREDICTED: check(Annotated[Product, OrPath], predicted, PREDICTED)}
    outside = check(dict[Name, Annotated[Product, OrPath]], products or {}, "products")
    truth, area = (
        check(Annotated[Outlines, OrPath], reference, "reference"),
        check(Area, reference_area, "reference_area"),
    )
    least, town = check(NotNegative, min_area_ha, "min_area_ha"), check(Place | None, town, "town")
    if truth.path is None or PREDICTED in outside:
        raise InputError(f"Give 'reference' as a file, and no product the name '{PREDICTED}'.")
    record = {
        **maps,
        "reference": truth,
        "min_area_ha": least,
        "reference_area": area,
        "products": outside,
        "town": town,
    }
    with start("evaluate", out, record, options) as run:
        if (outlines := read_polygons(truth)).empty:
            raise InputError(f"{truth.path} holds no settlement to score against.")
        outlines = in_metres(outlines)
        crs = outlines.crs.to_string()
        ground = None if area is None else read_area(area, crs)
        if ground is not None and not outlines.intersects(ground).any():
            raise InputError(
                f"No settlement of {truth.path} lies in reference_area. Check their extents and CRS."
            )
        matchings = {
            name: match(_read(product, outlines, ground, run.runtime), outlines.to_numpy(), least, ground)
            for name, product in (maps | outside).items()
        }
        scores = entries(matchings, town, crs)
        for name, matching in matchings.items():
            write_matches(run.folder / ("" if name == PREDICTED else name) / "matches.gpkg", matching, crs)
        metrics = {**scores[PREDICTED], "min_area_ha": least}
        if outside:
            metrics |= {
                "products": {name: scores[name] for name in outside},
                "differences": differences(matchings),
            }
        write_json(run.folder / "metrics.json", metrics)
        write_table(run.folder / "tables" / "table3.csv", tables.table_3(scores))
    return metrics


def _read(
    product: Product, reference: gpd.GeoSeries, ground: shapely.Geometry | None, runtime: Runtime
) -> Array:
    crs, extent = reference.crs.to_string(), shapely.box(*reference.total_bounds)
    if product.kind is None and product.path.is_file():
        outlines = Outlines(path=product.path, layer=product.layer, crs=product.crs, values=product.values)
        polygons: Array = read_polygons(outlines, crs, merge=False).to_numpy()  # a mask keeps its own pixels
    else:
        # A global product reaches far beyond the reference; it goes on Landsat's grid over the scored ground.
        grid = grid_over((ground or extent).bounds, Grid(crs, LANDSAT_M / 2, LANDSAT_M / 2, LANDSAT_M, 0, 0))
        polygons = read_product(product, grid, runtime)
    if len(polygons) and shapely.box(*shapely.total_bounds(polygons)).distance(extent) > FAR_APART_M:
        raise InputError(f"{product.path} lies nowhere near the reference. Check their extents and CRS.")
    return polygons
