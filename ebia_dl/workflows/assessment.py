"""The `points` and `assess` commands: Xu's check of a map where there are no reference outlines."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Unpack

import geopandas as gpd
import numpy as np
import shapely
from pydantic import Field

from ebia_dl.common.atomic import write_json
from ebia_dl.config import Outlines, Samples, Site
from ebia_dl.config.schema import validate
from ebia_dl.config.site import Area, OrPath
from ebia_dl.config.site_file import SiteLike, load_site
from ebia_dl.errors import InputError
from ebia_dl.evaluation.adjusted_areas import adjusted_areas
from ebia_dl.evaluation.points import MOST_POINTS, boxes, point_metrics
from ebia_dl.evaluation.sample_design import RECORD, as_sample, draw_sample
from ebia_dl.geo.crs import WGS84, utm_zone
from ebia_dl.geo.grid import HECTARE
from ebia_dl.geo.polygons import as_multipolygon
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.imagery.site_imagery import fetch_imagery
from ebia_dl.io.site_grid import read_area
from ebia_dl.io.vectors.reading import read_polygons
from ebia_dl.labels.points import read_points
from ebia_dl.outputs import file_names
from ebia_dl.outputs.labelling_files import write_labelling_files
from ebia_dl.outputs.maps import credit_line, read_credit_line
from ebia_dl.outputs.report.assessment import assessment_page, page_name
from ebia_dl.outputs.report.chips import PAGE, Question, write_chips
from ebia_dl.outputs.report.page import write_report
from ebia_dl.outputs.report.pictures import Backdrop
from ebia_dl.outputs.run import Options, start_run
from ebia_dl.tiling.runtime import Runtime
from ebia_dl.tiling.vectorise import vectorise

MapFile = str | Path | Mapping[str, Any] | Outlines
Extent = Sequence[float] | str | Path | Outlines | None


def points(
    predicted: MapFile,
    out: str | Path,
    *,
    site: SiteLike | None = None,
    area: Extent = None,
    count: int = 200,
    **options: Unpack[Options],
) -> gpd.GeoDataFrame:
    """Draw random points on each side of a map, and export their 90 m boxes to label.

    Writes `chips.html`, on which you label them; and `points.gpkg`, `.kml` and `.csv`, to label elsewhere.
    Only `sample.json` says which side a point is on. `assess` looks for it beside the labels.

    Args:
        predicted: the map: a polygon file, a mask raster, or the keys of `Outlines`.
        out: the folder to write into.
        site: the site that was mapped. Points are drawn where its imagery was clear, and shown on it.
        area: in place of `site`, the mapped area: a box in degrees, or a polygon file.
        count: how many points to draw inside the settlements, and how many outside.
        **options: the keys of every command, such as `seed`, `device` and `cache`.

    Returns:
        The boxes, in random order.

    Raises:
        InputError: if neither or both of `site` and `area` are given, or `out` holds labelled points.

    Examples:
        >>> ebia_dl.points("runs/mapped/settlements.gpkg", "runs/points", site="valley.yaml")
    """
    count = validate(Annotated[int, Field(ge=2, le=MOST_POINTS)], count, "count")
    source, area, site = _validate_keys(predicted, area, site)
    record = {"predicted": source, "site": site, "area": area, "count": count}
    assert source.path is not None
    writes = [*file_names.labelling_files("points"), PAGE, RECORD]
    with start_run("points", out, record, options, writes=writes) as run:
        inputs = _features(site, run.runtime)
        sides, crs = _map_strata(source, inputs, area, run.runtime)
        drawn = draw_sample(sides, crs, count, run.runtime.seed, source.path, run.folder)
        frame = gpd.GeoDataFrame(geometry=boxes(drawn.to_numpy()), crs=crs)
        write_labelling_files(run.folder, "points", frame)
        question = Question("label", "Give 'site' in place of 'area' to see the imagery here", [])
        if site and inputs:
            question = Question("label", str(site.year), Backdrop.of(inputs).in_both_colours())
        write_chips(run.folder, drawn, [question], _credits(source, site), run.wording)
    return frame


def assess(
    predicted: MapFile,
    labels: str | Path | Mapping[str, Any] | Samples,
    out: str | Path | None = None,
    *,
    site: SiteLike | None = None,
    area: Extent = None,
    **options: Unpack[Options],
) -> dict[str, Any]:
    """Estimate a map's accuracy and the true settlement area from labelled points.

    Args:
        predicted: the map: a polygon file, a mask raster, or the keys of `Outlines`.
        labels: a file of `points`, with `label` set to 1 (settlement) or 0.
        out: the folder for `metrics.json` and `report.html`; by default nothing is written.
        site: the site that the points were drawn with.
        area: or the area that they were drawn with.
        **options: the keys of every command, such as `seed`, `device` and `cache`.

    Returns:
        The content of `metrics.json`: accuracy by `points`, `area_weighted` accuracy, and `area_ha` with its
        95 % interval.

    Raises:
        InputError: if the points are no random sample of the map, or a side has under two labelled ones.

    Examples:
        >>> metrics = ebia_dl.assess("runs/mapped/settlements.gpkg", "points.csv", site="valley.yaml")
        >>> metrics["area_ha"]["interval"]
    """
    source, area, site = _validate_keys(predicted, area, site)
    sheet = validate(Annotated[Samples, OrPath], labels, "labels")
    record = {"predicted": source, "labels": sheet, "site": site, "area": area}
    page = page_name(out, "assess")
    with start_run("assess", out, record, options, writes=file_names.assessment_files(page)) as run:
        sides, crs = _map_strata(source, _features(site, run.runtime), area, run.runtime)
        sample = as_sample(read_points(sheet), sheet, sides, crs)
        counts = sample.counts(np.where(sample.points["label"], 0, 1), list(sides), sheet.path)
        found = counts, sample.strata_ha, shapely.area(list(sides.values())) / HECTARE
        write_json(run.folder / "metrics.json", metrics := point_metrics(*found))
        if out is not None:
            adjusted = adjusted_areas(*found, list(sides))
            areas, credits = (
                {run.wording("area of settlements"): adjusted["classes"]["settlement"]},
                _credits(source, site),
            )
            content = assessment_page("Check of the map", areas, adjusted, credits, run.warnings)
            write_report(run.folder, content, page)
    return metrics


def _features(site: Site | None, runtime: Runtime) -> SiteFeatures | None:
    return SiteFeatures(fetch_imagery(site, runtime), with_indices=False) if site else None


def _credits(source: Outlines, site: Site | None) -> str:
    assert source.path is not None
    return credit_line(site, site.credits) if site else read_credit_line(source.path)


def _validate_keys(
    predicted: MapFile, area: Extent, site: SiteLike | None
) -> tuple[Outlines, Any, Site | None]:
    source = validate(Annotated[Outlines, OrPath], predicted, "predicted")
    if (site is None) == (area is None) or source.path is None:
        raise InputError(
            "Give the map's file as 'predicted', and the ground that it covers as either 'site' or 'area'."
        )
    return source, validate(Area, area, "area"), None if site is None else load_site(site)


def _map_strata(
    source: Outlines, inputs: SiteFeatures | None, area: Any, runtime: Runtime
) -> tuple[dict[str, shapely.Geometry], str]:
    """The ground mapped as settlement, the rest, and their CRS."""
    if inputs is None:
        crs = utm_zone(*read_area(area, WGS84).centroid.coords[0])
        extent = read_area(area, crs)
    else:
        composite = inputs.make_composite()
        crs = composite.grid.crs
        extent = shapely.multipolygons(vectorise(composite.observed, composite.grid, runtime))
    mapped = read_polygons(source, crs).union_all()
    sides = as_multipolygon(extent & mapped), as_multipolygon(extent - mapped)
    if not all(side.area for side in sides):
        raise InputError(f"{source.path} covers none of the area, or all of it. Check their extents and CRS.")
    return dict(zip(("settlement", "other"), sides, strict=True)), crs
