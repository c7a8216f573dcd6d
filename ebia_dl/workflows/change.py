"""The `change` command."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import geopandas as gpd
import pandas as pd

from ebia_dl.change_detection.detail import coregister, estimate_shift, local_contrast
from ebia_dl.change_detection.evidence import Comparisons, Epoch, pairs_to_compare
from ebia_dl.change_detection.quality import POOR_WEIGHT, year_weights
from ebia_dl.change_detection.series import ChangeSeries, build_change_series
from ebia_dl.change_detection.strata import strata_of
from ebia_dl.change_detection.years import fetch_years, naming, search_years
from ebia_dl.config import Site, TrainerConfig
from ebia_dl.config.models import model_config, trainer_config
from ebia_dl.config.schema import NotNegative, Year, validate
from ebia_dl.errors import InputError
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.imagery.site_imagery import SiteImagery
from ebia_dl.io.rasters.geotiff import write_geotiff
from ebia_dl.io.vectors.writing import write_geopackage, write_table
from ebia_dl.labels.reference import min_area_ha
from ebia_dl.outputs import file_names
from ebia_dl.outputs.maps import credit_line, write_map
from ebia_dl.outputs.report.change import COLOURS, STRATA_COLOURS, change_page, year_colours
from ebia_dl.outputs.report.page import write_report
from ebia_dl.outputs.report.pictures import TRUE_COLOUR, Backdrop
from ebia_dl.outputs.run import Options, Run, start_run
from ebia_dl.routes.bundle import WORLD, load_bundle
from ebia_dl.routes.credits import all_credits
from ebia_dl.routes.inference import features_of, map_site
from ebia_dl.routes.postprocessing.attributes import settlement_table
from ebia_dl.routes.protocol import Bundle, LabelledSite
from ebia_dl.routes.results import SettlementMap
from ebia_dl.routes.unet.training.fine_tuning import misfit_of_imagery
from ebia_dl.tiling.raster import LazyRaster, Raster
from ebia_dl.tiling.runtime import Runtime
from ebia_dl.workflows.open_data.label_choice import PRETRAINED, choose_training, is_of_today
from ebia_dl.workflows.open_data.site import (
    SourceKeys,
    choose_site,
    region_of,
)
from ebia_dl.workflows.train import train_and_save

log = logging.getLogger(__name__)


def change(
    site: str | Path | Site | None = None,
    years: Sequence[int] = (),
    checkpoint: str | Path | None = None,
    out: str | Path = "runs/change",
    *,
    bbox: Sequence[float] | None = None,
    area: str | Path | Mapping[str, Any] | Sequence[float] | None = None,
    stac: str | None = None,
    imagery: Mapping[str, Any] | None = None,
    land_cover: Mapping[str, Any] | bool = True,
    reference: str | Path | Mapping[str, Any] | bool | None = None,
    overpass: str | None = None,
    overture: str | bool = True,
    train_year: int | None = None,
    trainer: str | Mapping[str, Any] | TrainerConfig = "default",
    steady: bool = False,
    tolerance: float = 0.25,
    **options: Unpack[Options],
) -> gpd.GeoDataFrame:
    """Map several years, and decide from all of them together how each settlement changed.

    With no `checkpoint`, the pretrained model first learns from labels, which are chosen as `map` chooses
    them. Writes `changes.gpkg`, `events.gpkg`, `history.gpkg`, `strata.gpkg`, `trend.csv`, `report.html`,
    and a folder with each year's map; after training also `model/`, `outlines.gpkg` and `outlines_area.gpkg`.

    Args:
        site: a site file, its folder, the name of a config in `configs/site/`, or a `Site`.
        years: at least two.
        checkpoint: the folder of a bundle, or the name of one that ships with the package. Nothing is then
            trained.
        out: the folder to write into.
        bbox: in place of a site: west, south, east and north, in degrees.
        area: in place of a box, a polygon file.
        stac: the catalogue of the imagery; by default the site's, or `planetary_computer`.
        imagery: keys of a `Source`, to change what imagery is taken.
        land_cover: keys of `LandCover` to learn from, or false to do without.
        reference: outlines to learn from, as for `map`; false takes the pretrained model as it is.
        overpass: the address of another Overpass server.
        overture: whether Overture Maps' footprints may stand in for OpenStreetMap's outlines; or the address
            of another copy of its catalogue.
        train_year: learn from the imagery of this year. By default it is one that fits the labels.
        trainer: how the U-Net is trained: the name of a config in `configs/trainer/`, its keys, or a
            `TrainerConfig`.
        steady: in the tables, take a settlement that is there, or missing, for a single step as an error,
            whatever the evidence. Each year's map stays as it is.
        tolerance: the share by which an area must change for a settlement to have grown or shrunk.
        **options: the keys of every command, such as `seed`, `device` and `cache`.

    Returns:
        One row a settlement, with its `status` over the whole span.

    Raises:
        InputError: if a year has no scene of its own, or cannot be mapped.

    Examples:
        >>> changes = ebia_dl.change("valley.yaml", years=[1990, 2005, 2020], out="runs/change")
        >>> changes["status"].value_counts()
    """
    years = sorted(set(validate(list[Year], years, "years")))
    steady = validate(bool, steady, "steady")
    tolerance = validate(NotNegative, tolerance, "tolerance")
    if len(years) < 2:
        raise InputError("years: give at least two, as in years=[1990,2020].")
    keys = SourceKeys(stac, imagery, land_cover, reference, overpass, overture)
    if (region := region_of(bbox, area)) is None and site is None:
        raise InputError("site: this key is needed, or in its place bbox=[west,south,east,north].")
    site = choose_site(site, region, years[-1], keys)
    site = replace(site, reference=None) if checkpoint else site
    settings, train_year = trainer_config(trainer), validate(Year | None, train_year, "train_year")
    if train_year and site.reference is None:
        raise InputError("train_year: nothing is trained without a 'reference', or with a 'checkpoint'.")
    bundle = load_bundle(checkpoint) if checkpoint else None
    record = {
        "site": site,
        "years": years,
        "checkpoint": checkpoint,
        "train_year": train_year,
        "trainer": settings,
        "steady": steady,
        "tolerance": tolerance,
    }
    writes = _files(years, may_train=site.reference is not None)
    with start_run("change", out, record, options, writes=writes, uses_device=True) as run:
        keys.warn_of_unused(site, bool(checkpoint), trainer=settings != trainer_config("default"))
        search_years(site, years, run.runtime)
        found = fetch_years(site, years, run.runtime)
        if example := _labels_to_learn(site, years[-1], train_year, keys, run.runtime):
            log.info("Learning from %d outlines in %d", len(example.labels.settlements), example.site.year)
            bundle = train_and_save(model_config("unet"), settings, example, run)
            record["train_year"] = example.site.year
        elif bundle is None:
            bundle, record["checkpoint"] = load_bundle(WORLD), WORLD
        record["site"] = site = replace(site, reference=example.site.reference if example else None)
        # Each year's files credit the labels that were really learnt from.
        found = {year: replace(each, site=replace(site, year=year)) for year, each in found.items()}
        inputs, maps = _map_each_year(found, bundle, run.runtime)
        details = [local_contrast(each.make_composite(), run.runtime) for each in inputs.values()]
        epochs = _epochs(maps, details, run.runtime)
        comparisons, credits = _compare(list(inputs.values()), details)
        least = min_area_ha(site, inputs[years[0]].grid)
        series = build_change_series(
            epochs,
            comparisons,
            bundle.thresholds,
            run.runtime,
            tolerance=tolerance,
            min_area_ha=least,
            steady=steady,
            mask_area=inputs[years[0]].imagery.mask_area,
        )
        series = replace(series, trend=series.trend.join(_quality(maps, epochs).round(2)))
        _warn_of_gaps(series)
        credits = list(dict.fromkeys([*all_credits(site, [bundle]), *credits]))
        _write(series, inputs, maps, credit_line(site, credits), run)
        write_report(run.folder, change_page(inputs, series, credits, run.warnings))
    return series.changes


def _labels_to_learn(
    site: Site, last_year: int, train_year: int | None, keys: SourceKeys, runtime: Runtime
) -> LabelledSite | None:
    """None if there are none; or if they fail, and were not asked for by a key."""
    if site.reference is None:
        return None
    year = last_year if is_of_today(site.reference) else site.year
    try:
        chosen = choose_training(site, year, train_year, keys.footprints, model_config("unet"), runtime)
        return LabelledSite.read(chosen, runtime) if chosen else None
    except InputError as error:
        if keys.reference or train_year:
            raise
        log.warning("Nothing could be learnt: %s %s", error, PRETRAINED)
        return None


def _map_each_year(
    imagery: Mapping[int, SiteImagery], bundle: Bundle, runtime: Runtime
) -> tuple[dict[int, SiteFeatures], dict[int, SettlementMap]]:
    inputs = {year: features_of(each, bundle) for year, each in imagery.items()}
    maps = {}
    for year, each in inputs.items():
        log.info("Mapping %d", year)
        with naming(year):
            maps[year] = map_site(bundle, each, runtime)
    return inputs, maps


def _files(years: Sequence[int], may_train: bool) -> list[str]:
    of_each = [*file_names.map_files(), "image.tif"]
    return [
        *file_names.geopackages("changes", "events", "history", "strata"),
        "trend.csv",
        *file_names.change_report_files(years),
        *(name for year in years for name in file_names.within(year, of_each)),
        *(file_names.learning_files() if may_train else ()),
    ]


def _epochs(maps: Mapping[int, SettlementMap], details: Sequence[Raster], runtime: Runtime) -> list[Epoch]:
    scores = [mapped.prediction.score for mapped in maps.values() if mapped.prediction]
    polygons = [mapped.table.geometry.to_numpy() for mapped in maps.values()]
    weights = year_weights(scores, details, runtime)
    return [Epoch(*each) for each in zip(maps, scores, polygons, coregister(details), weights, strict=True)]


def _compare(inputs: Sequence[SiteFeatures], details: Sequence[Raster]) -> tuple[Comparisons, list[str]]:
    """What the pair network sees, and the credits of its data."""
    if misfits := [misfit for each in inputs if (misfit := misfit_of_imagery(each.imagery))]:
        log.warning(
            "The network that compares two years cannot take %s. Change is told from the separate maps, "
            "which find less of it.",
            misfits[0],
        )
        return {}, []
    from ebia_dl.routes.unet.inference.pairs import compare_years, pair_credits  # it loads torch

    comparisons = {}
    for one, other in pairs_to_compare(len(inputs)):
        log.info("Comparing %d with %d", inputs[one].imagery.site.year, inputs[other].imagery.site.year)
        shift = estimate_shift(details[one], details[other]).tolist()
        comparisons[one, other] = compare_years(inputs[one], inputs[other], shift)
    return comparisons, pair_credits()


def _quality(maps: Mapping[int, SettlementMap], epochs: Sequence[Epoch]) -> pd.DataFrame:
    """One row a year: the trust in its own map, how much it counts, and whether its imagery is poor."""
    trust = pd.Series([mapped.trust and mapped.trust.trust for mapped in maps.values()], dtype=float)
    weight = pd.Series([epoch.weight for epoch in epochs])
    if poor := [str(epoch.year) for epoch in epochs if epoch.weight < POOR_WEIGHT]:
        log.warning(
            "The imagery of %s is poorer than that of other years, and counts for less.", ", ".join(poor)
        )
    return pd.DataFrame({"trust": trust, "weight": weight, "poor_imagery": weight < POOR_WEIGHT})


def _warn_of_gaps(series: ChangeSeries) -> None:
    if not series.trend["shared_ground_ha"].any():
        log.warning("No ground was seen in every year, so the trend is empty.")
    if series.seen_once:
        log.warning(
            "%d settlements lie on ground that only one year saw. They are in that year's map alone.",
            series.seen_once,
        )


def _write(
    series: ChangeSeries,
    inputs: Mapping[int, SiteFeatures],
    maps: Mapping[int, SettlementMap],
    note: str,
    run: Run,
) -> None:
    seen_ha = series.trend["seen_ground_ha"]
    for (year, each), found, hectares in zip(inputs.items(), series.settlements, seen_ha, strict=True):
        folder, prediction, trust = run.folder / str(year), maps[year].prediction, maps[year].trust
        table = settlement_table(found, prediction.cover if prediction else None, each.grid, run.runtime)
        if trust:  # it counts the polygons of the file beside it
            share = round(float(table["area_ha"].sum() / hectares), 5)
            trust = replace(trust, settlements=len(table), settled_share=share)
        write_map(
            folder, replace(maps[year], table=table, trust=trust), each.imagery.site, run.runtime.workers
        )
        backdrop = Backdrop(each.make_composite(), each.measure_statistics())
        write_geotiff(folder / "image.tif", LazyRaster(each.grid, "", backdrop.read), TRUE_COLOUR, None)
    strata = strata_of(series.snapshots[0], series.snapshots[-1], series.changes.crs)
    write_geopackage(
        run.folder / "changes.gpkg", {"changes": series.changes}, note, style=("status", COLOURS)
    )
    write_geopackage(run.folder / "events.gpkg", {"events": series.events}, note, style=("kind", COLOURS))
    by_year = "year", year_colours(list(inputs))
    write_geopackage(run.folder / "history.gpkg", {"history": series.history}, note, by_year, filled=False)
    write_geopackage(run.folder / "strata.gpkg", {"strata": strata}, note, ("stratum", STRATA_COLOURS))
    write_table(run.folder / "trend.csv", series.trend)
