"""The files of `change`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import geopandas as gpd

from ebia_dl.change_detection.series import ChangeSeries
from ebia_dl.change_detection.strata import strata_of
from ebia_dl.evaluation.tallies import tally_by_zone
from ebia_dl.geo.grid import Grid
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.io.rasters.geotiff import write_geotiff
from ebia_dl.io.vectors.writing import write_geopackage, write_table
from ebia_dl.outputs import file_names
from ebia_dl.outputs.maps import write_map
from ebia_dl.outputs.report.change import COLOURS, STRATA_COLOURS, Subject, change_page, year_colours
from ebia_dl.outputs.report.page import SIMULATED, write_report
from ebia_dl.outputs.report.pictures import FALSE_COLOUR, TRUE_COLOUR, Backdrop
from ebia_dl.outputs.run import Run
from ebia_dl.routes.postprocessing.attributes import settlement_table
from ebia_dl.routes.results import SettlementMap


def change_files(years: Sequence[int], may_train: bool, has_zones: bool) -> list[str]:
    of_each = [*file_names.map_files(), *file_names.YEAR_IMAGES]
    return [
        *file_names.geopackages("changes", "events", "history", "strata"),
        "trend.csv",
        *file_names.change_report_files(years),
        *(name for year in years for name in file_names.within(year, of_each)),
        *(file_names.learning_files() if may_train else ()),
        *([file_names.ZONES] if has_zones else ()),
    ]


def write_change(
    series: ChangeSeries,
    subject: Subject,
    own_maps: Mapping[int, SettlementMap],
    zones: gpd.GeoSeries | None,
    run: Run,
) -> None:
    """`own_maps` are the model's. There are none if the user gave the maps."""
    folder, ledger, strata = run.folder, series.ledger, strata_of(series.ledger)
    note = ". ".join([SIMULATED] * subject.simulated + list(subject.credits))
    if zones is not None:
        write_table(
            folder / file_names.ZONES, tally_by_zone(ledger.entries, ledger.years, zones, ledger.ground)
        )
    for year in ledger.years:
        if own_maps:
            _write_mapped_year(series, own_maps[year], subject.inputs[year], run)
        else:
            _write_given_year(series, year, subject.grid, note, run)
    for year, inputs in subject.inputs.items():
        _write_images(folder / str(year), inputs)
    write_geopackage(folder / "changes.gpkg", {"changes": series.changes}, note, ("status", COLOURS))
    write_geopackage(folder / "events.gpkg", {"events": ledger.events}, note, ("kind", COLOURS))
    by_year = "year", year_colours(ledger.years)
    write_geopackage(folder / "history.gpkg", {"history": series.history}, note, by_year, filled=False)
    write_geopackage(folder / "strata.gpkg", {"strata": strata}, note, ("stratum", STRATA_COLOURS))
    write_table(folder / "trend.csv", series.trend)
    covers = {year: m.prediction.cover for year, m in own_maps.items() if m.prediction and m.prediction.cover}
    built_over = ledger.built_over(covers, run.runtime) if covers else None
    page = change_page(series, subject, strata, built_over, run.warnings)
    write_report(folder, replace(page, wording=run.wording))


def _write_mapped_year(series: ChangeSeries, own: SettlementMap, inputs: SiteFeatures, run: Run) -> None:
    site, trust = inputs.imagery.site, own.trust
    cover = own.prediction.cover if own.prediction else None
    table = settlement_table(series.settlements[site.year], cover, inputs.grid, run.runtime)
    if trust:  # it counts the polygons of the file beside it
        share = table["area_ha"].sum() / series.trend.set_index("year")["seen_ground_ha"][site.year]
        trust = replace(trust, settlements=len(table), settled_share=round(float(share), 5))
    write_map(run.folder / str(site.year), replace(own, table=table, trust=trust), site, run.runtime.workers)


def _write_given_year(series: ChangeSeries, year: int, grid: Grid, note: str, run: Run) -> None:
    table = settlement_table(series.settlements[year], None, grid, run.runtime)
    write_geopackage(run.folder / f"{year}/settlements.gpkg", {"settlements": table}, note)


def _write_images(folder: Path, inputs: SiteFeatures) -> None:
    images = Backdrop.of(inputs).in_both_colours()
    for name, image, bands in zip(file_names.YEAR_IMAGES, images, (TRUE_COLOUR, FALSE_COLOUR), strict=True):
        write_geotiff(folder / name, image, bands, None)
