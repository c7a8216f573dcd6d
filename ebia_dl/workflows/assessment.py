"""The `points` and `assess` commands: Xu's check of a map where there are no reference outlines."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Unpack

import geopandas as gpd
import numpy as np
import shapely
from pydantic import Field

from ebia_dl.atomic import write_json
from ebia_dl.config import Outlines, Samples, Site
from ebia_dl.config.schema import validate
from ebia_dl.config.site import Area, OrPath
from ebia_dl.config.site_file import load_site
from ebia_dl.errors import InputError
from ebia_dl.evaluation.points import boxes, point_metrics, random_points
from ebia_dl.execution.runtime import Runtime
from ebia_dl.features.site_features import SiteFeatures
from ebia_dl.geo.crs import WGS84, utm_zone
from ebia_dl.geo.grid import HECTARE
from ebia_dl.geo.polygons import polygon_parts
from ebia_dl.imagery.site_imagery import SiteImagery
from ebia_dl.io.read_vectors import read_polygons
from ebia_dl.io.site_grid import read_area
from ebia_dl.labels.points import read_points
from ebia_dl.raster.vectorise import vectorise
from ebia_dl.workflows.run import Options, start_run
from ebia_dl.workflows.sheets import write_sheets

MapFile = str | Path | Mapping[str, Any] | Outlines
Extent = Sequence[float] | str | Path | Outlines | None


def points(
    predicted: MapFile,
    out: str | Path,
    *,
    site: str | Path | Site | None = None,
    area: Extent = None,
    count: int = 200,
    **options: Unpack[Options],
) -> gpd.GeoDataFrame:
    """Draw `count` random points on each side of a map, and export their 90 m boxes to label.

    The map covers what `site` has seen, or `area`. The files do not say which side a point is on.
    """
    count = validate(Annotated[int, Field(ge=2)], count, "count")
    source, area, site = _checked(predicted, area, site)
    with start_run(
        "points", out, {"predicted": source, "site": site, "area": area, "count": count}, options
    ) as run:
        sides, crs = _sides(source, site, area, run.runtime)
        random = np.random.default_rng(run.runtime.seed)
        drawn = random.permutation(np.concatenate([random_points(side, count, random) for side in sides]))
        frame = gpd.GeoDataFrame(geometry=boxes(drawn), crs=crs)
        write_sheets(run, "points", frame)
    return frame


def assess(
    predicted: MapFile,
    labels: str | Path | Mapping[str, Any] | Samples,
    out: str | Path | None = None,
    *,
    site: str | Path | Site | None = None,
    area: Extent = None,
    **options: Unpack[Options],
) -> dict[str, Any]:
    """Accuracy, and an estimate of the true area, from the labelled file of `points`.

    `predicted`, and `site` or `area`, are those that the points were drawn with.
    """
    source, area, site = _checked(predicted, area, site)
    sheet = validate(Annotated[Samples, OrPath], labels, "labels")
    with start_run(
        "assess", out, {"predicted": source, "labels": sheet, "site": site, "area": area}, options
    ) as run:
        (mapped, other), crs = _sides(source, site, area, run.runtime)
        frame = read_points(sheet).to_crs(crs)
        inside, outside = (shapely.intersects(side, frame.geometry.to_numpy()) for side in (mapped, other))
        if astray := int((~inside & ~outside).sum()):
            raise InputError(
                f"{astray} points of {sheet.path} lie off the map. "
                "Give the 'site' or 'area' that they were drawn with."
            )
        if min(inside.sum(), (~inside).sum()) < 2:
            raise InputError(
                f"{sheet.path} needs at least two labelled points on each side of the map. Label more."
            )
        metrics = point_metrics(
            inside, frame["label"].to_numpy(), mapped.area / HECTARE, other.area / HECTARE
        )
        write_json(run.folder / "metrics.json", metrics)
    return metrics


def _checked(
    predicted: MapFile, area: Extent, site: str | Path | Site | None
) -> tuple[Outlines, Any, Site | None]:
    source = validate(Annotated[Outlines, OrPath], predicted, "predicted")
    if (site is None) == (area is None) or source.path is None:
        raise InputError(
            "Give the map's file as 'predicted', and the ground that it covers as either 'site' or 'area'."
        )
    return source, validate(Area, area, "area"), load_site(site) if site else None


def _sides(
    source: Outlines, site: Site | None, area: Any, runtime: Runtime
) -> tuple[list[shapely.Geometry], str]:
    """The ground mapped as settlement, the rest, and their CRS."""
    if site is None:
        crs = utm_zone(*read_area(area, WGS84).centroid.coords[0])
        ground = read_area(area, crs)
    else:
        composite = SiteFeatures(SiteImagery(site, runtime), with_indices=False).composite
        crs, ground = (
            composite.grid.crs,
            shapely.multipolygons(vectorise(composite.observed, composite.grid, runtime)),
        )
    mapped = read_polygons(source, crs).union_all()
    sides = [
        shapely.multipolygons(polygon_parts(side))
        for side in (ground.intersection(mapped), ground.difference(mapped))
    ]
    if not all(side is not None and side.area for side in sides):
        raise InputError(f"{source.path} covers none of the area, or all of it. Check their extents and CRS.")
    shapely.prepare(sides)
    return sides, crs
