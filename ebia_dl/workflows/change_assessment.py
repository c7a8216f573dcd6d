"""The `change_points` and `assess_change` commands: checking a map of change by eye."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Unpack

import geopandas as gpd
import numpy as np
from pydantic import Field

from ebia_dl.change_detection.strata import STRATA
from ebia_dl.common.atomic import write_json
from ebia_dl.config import Samples
from ebia_dl.config.schema import FilePath, validate
from ebia_dl.config.site import OrPath
from ebia_dl.errors import InputError
from ebia_dl.evaluation.adjusted_areas import adjusted_areas, adjusted_sum
from ebia_dl.evaluation.points import MOST_POINTS
from ebia_dl.evaluation.sample_design import RECORD, as_sample, draw_sample
from ebia_dl.io.rasters.own_files import open_geotiff
from ebia_dl.io.vectors.reading import layer_metadata, read_features
from ebia_dl.labels.points import read_points
from ebia_dl.outputs import file_names
from ebia_dl.outputs.labelling_files import write_labelling_files
from ebia_dl.outputs.report.assessment import assessment_page, page_name
from ebia_dl.outputs.report.chips import PAGE, Question, write_chips
from ebia_dl.outputs.report.page import Page, write_report
from ebia_dl.outputs.report.pictures import NOT_SEEN
from ebia_dl.outputs.run import Options, start_run
from ebia_dl.tiling.raster import Raster

COLUMNS = ("before", "after")


def change_points(
    changes: str | Path, out: str | Path, *, count: int = 50, **options: Unpack[Options]
) -> gpd.GeoDataFrame:
    """Draw random points on gained, lost and both kinds of stable land, to label.

    Writes `chips.html`, on which you label each point in the first and the last year; and `points.gpkg`,
    `.kml` and `.csv`, to label elsewhere. Only `sample.json` says which stratum a point is of.

    Args:
        changes: the `out` of `change`.
        out: the folder to write into.
        count: how many points to draw in each stratum.
        **options: the keys of every command, such as `seed`, `device` and `cache`.

    Returns:
        The points, in random order.

    Raises:
        InputError: if `changes` has no strata, or `out` holds labelled points.

    Examples:
        >>> ebia_dl.change_points("runs/change", "runs/points", count=100)
    """
    folder = validate(FilePath, changes, "changes")
    count = validate(Annotated[int, Field(ge=2, le=MOST_POINTS)], count, "count")
    strata = _read_strata(folder)
    years = [int(strata[column].iloc[0]) for column in ("from_year", "to_year")]
    writes = [*file_names.labelling_files("points"), PAGE, RECORD]
    with start_run("change_points", out, {"changes": folder, "count": count}, options, writes=writes) as run:
        areas = dict(zip(STRATA, strata.geometry, strict=True))
        drawn = draw_sample(areas, strata.crs, count, run.runtime.seed, folder, run.folder)
        frame = gpd.GeoDataFrame(geometry=drawn)
        write_labelling_files(run.folder, "points", frame, COLUMNS)
        questions = [
            Question(column, str(year), _images(folder / str(year)))
            for column, year in zip(COLUMNS, years, strict=True)
        ]
        write_chips(run.folder, drawn, questions, _credits(folder), run.wording)
    return frame


def assess_change(
    changes: str | Path,
    labels: str | Path | Mapping[str, Any] | Samples,
    out: str | Path | None = None,
    **options: Unpack[Options],
) -> dict[str, Any]:
    """Estimate error-adjusted areas of change from labelled points (Olofsson et al. 2014).

    Args:
        changes: the `out` of `change`.
        labels: a file of `change_points`, with `before` and `after` set to 1 (settlement) or 0.
        out: the folder for `metrics.json` and `report.html`; by default nothing is written.
        **options: the keys of every command, such as `seed`, `device` and `cache`.

    Returns:
        The content of `metrics.json`: for each of the `classes`, its area with a 95 % interval, and its
        accuracy; and likewise the areas `before` and `after`, and the `net_change`.

    Raises:
        InputError: if a row is half filled, a point lies off the map, or a stratum has fewer than two.

    Examples:
        >>> metrics = ebia_dl.assess_change("runs/change", "points.csv")
        >>> metrics["classes"]["gained"]["estimate_ha"]
    """
    folder = validate(FilePath, changes, "changes")
    sheet = validate(Annotated[Samples, OrPath], labels, "labels")
    strata = _read_strata(folder)
    record = {"changes": folder, "labels": sheet}
    page = page_name(out, "assess_change")
    with start_run("assess_change", out, record, options, writes=file_names.assessment_files(page)) as run:
        areas = dict(zip(STRATA, strata.geometry, strict=True))
        sample = as_sample(read_points(sheet, COLUMNS), sheet, areas, strata.crs)
        answers = sample.points[list(COLUMNS)].itertuples(index=False, name=None)
        truth = np.array([list(STRATA.values()).index(pair) for pair in answers])
        counts = sample.counts(truth, list(STRATA), sheet.path)
        first, last = (int(strata[column].iloc[0]) for column in ("from_year", "to_year"))
        found = counts, sample.strata_ha, strata["area_ha"].to_numpy()
        before, after = np.array(list(STRATA.values()), int).T
        signs = {"before": before, "after": after, "net_change": after - before}
        metrics = {"from_year": first, "to_year": last, **adjusted_areas(*found, list(STRATA))}
        metrics |= {name: adjusted_sum(*found, each) for name, each in signs.items()}
        write_json(run.folder / "metrics.json", metrics)
        if out is not None:
            write_report(run.folder, _page(metrics, _credits(folder), run.warnings), page)
    return metrics


def _page(metrics: Mapping[str, Any], credits: str, notes: Sequence[str]) -> Page:
    first, last = metrics["from_year"], metrics["to_year"]
    areas = {
        f"settled in {first}": metrics["before"],
        f"settled in {last}": metrics["after"],
        "gained": metrics["classes"]["gained"],
        "lost": metrics["classes"]["lost"],
        "net change": metrics["net_change"],
    }
    return assessment_page(f"Check of the change from {first} to {last}", areas, metrics, credits, notes)


def _images(folder: Path) -> list[Raster]:
    """Change from given maps may have none."""
    paths = [folder / name for name in file_names.YEAR_IMAGES]
    return [open_geotiff(path, NOT_SEEN) for path in paths if path.exists()]


def _credits(folder: Path) -> str:
    return layer_metadata(folder / "strata.gpkg", "strata").get("DESCRIPTION", "")


def _read_strata(folder: Path) -> gpd.GeoDataFrame:
    if not (folder / "strata.gpkg").is_file():
        raise InputError(f"changes: {folder} has no strata.gpkg. Give the 'out' of 'ebia change', run anew.")
    strata = read_features(folder / "strata.gpkg")
    if list(strata.get("stratum", ())) != list(STRATA):
        raise InputError(f"{folder / 'strata.gpkg'} has been edited. Run 'ebia change' again.")
    if not strata["area_ha"].any():
        raise InputError(f"changes: no ground of {folder} was seen in both its first and its last year.")
    return strata
