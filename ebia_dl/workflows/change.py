"""The `change` command."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Unpack

import geopandas as gpd
import numpy as np
import shapely

from ebia_dl.config import Site
from ebia_dl.config.schema import NotNegative, Year, check
from ebia_dl.config.site_file import load_site
from ebia_dl.entities.tracking import Snapshot, steadied, track, trend
from ebia_dl.features.inputs import Inputs
from ebia_dl.geo.export import write_geopackage, write_table
from ebia_dl.geo.grid import Window
from ebia_dl.geo.layer import Raster
from ebia_dl.geo.polygons import vectorise
from ebia_dl.labels.ground import min_area_ha
from ebia_dl.report.change import COLOURS, change_page
from ebia_dl.report.page import write_report
from ebia_dl.routes.bundle import WORLD, load_bundle
from ebia_dl.support.arrays import Array
from ebia_dl.support.errors import InputError
from ebia_dl.workflows.outputs import write_map
from ebia_dl.workflows.predict import map_site
from ebia_dl.workflows.run import Options, start

log = logging.getLogger(__name__)


def change(
    site: str | Path | Site,
    years: Sequence[int],
    checkpoint: str | Path = WORLD,
    out: str | Path = "runs/change",
    *,
    steady: bool = False,
    tolerance: float = 0.25,
    **options: Unpack[Options],
) -> gpd.GeoDataFrame:
    """Map each of `years` with one bundle, follow each settlement, and return what became of each.

    A settlement has grown or shrunk when its area changes by more than the share `tolerance`. With
    `steady`, one that is there, or missing, for a single step is taken as an error of that year's map.
    """
    site, bundle, years = (
        load_site(site),
        load_bundle(checkpoint),
        sorted(set(check(list[Year], years, "years"))),
    )
    steady, tolerance = check(bool, steady, "steady"), check(NotNegative, tolerance, "tolerance")
    if len(years) < 2:
        raise InputError("years: give at least two, as in years=[1990,2020].")
    record = {
        "site": site,
        "years": years,
        "checkpoint": checkpoint,
        "steady": steady,
        "tolerance": tolerance,
    }
    with start("change", out, record, options, uses_device=True) as run:
        mapped_years: dict[int, Inputs] = {}
        snapshots, failures, crs = [], [], None
        for year in years:
            log.info("Mapping %d", year)
            inputs = Inputs(replace(site, year=year), run.runtime, crs)
            try:
                mapped = map_site(bundle, inputs)
            except InputError as error:
                failures.append(f"{year}: {error}")
                continue
            write_map(run.folder / str(year), mapped, inputs)
            run.publish()
            assert mapped.prediction is not None
            seen = shapely.multipolygons(
                vectorise(partial(_seen, mapped.prediction.score), inputs.grid, run.runtime)
            )
            snapshots.append(Snapshot(year, mapped.table.geometry.to_numpy(), seen))
            mapped_years[year], crs = inputs, inputs.grid.crs
        if failures or crs is None:
            kept = (
                f" The maps of {', '.join(map(str, mapped_years))} are kept in {out}." if mapped_years else ""
            )
            raise InputError(
                failures[0] + (f" {len(failures) - 1} more years failed." if failures[1:] else "") + kept
            )

        least = min_area_ha(site, inputs.grid)
        snapshots = steadied(snapshots) if steady else snapshots
        changes, history = track(snapshots, tolerance, least, crs)
        table = trend(snapshots, least)
        if not table["shared_ground_ha"].any():
            log.warning("No ground was seen in every year, so the trend is empty.")
        write_geopackage(run.folder / "changes.gpkg", {"changes": changes}, style=("status", COLOURS))
        write_geopackage(run.folder / "history.gpkg", {"history": history})
        write_table(run.folder / "trend.csv", table)
        write_report(run.folder, change_page(mapped_years, snapshots, changes, table, bundle, run.warnings))
    return changes


def _seen(score: Raster, window: Window) -> Array:
    return np.asarray(~np.isnan(score.read(window)))
