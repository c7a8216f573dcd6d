"""The `change` command."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Unpack

import geopandas as gpd

from ebia_dl.change_detection.from_imagery import follow_imagery, map_each_year
from ebia_dl.change_detection.registration import in_register
from ebia_dl.change_detection.series import Rules
from ebia_dl.change_detection.years import fetch_years, search_years
from ebia_dl.config import Outlines, Site, TrainerConfig, Zones
from ebia_dl.config.models import model_config, trainer_config
from ebia_dl.config.schema import NotNegative, Year, validate
from ebia_dl.config.site import OrPath, ZonesKey
from ebia_dl.config.site_file import SiteLike
from ebia_dl.errors import InputError
from ebia_dl.geo.grid import Bounds
from ebia_dl.io.vectors.zones import read_zones
from ebia_dl.labels.reference import min_area_ha
from ebia_dl.outputs.change_files import change_files, write_change
from ebia_dl.outputs.report.change import Subject
from ebia_dl.outputs.run import Options, start_run
from ebia_dl.routes.bundle import WORLD, load_bundle
from ebia_dl.routes.credits import all_credits
from ebia_dl.routes.inference import features_of
from ebia_dl.routes.protocol import LabelledSite
from ebia_dl.tiling.runtime import Runtime
from ebia_dl.workflows.given_maps import follow_given_maps
from ebia_dl.workflows.open_data.label_choice import PRETRAINED, choose_training, is_of_today
from ebia_dl.workflows.open_data.site import SourceKeys, choose_site, region_of
from ebia_dl.workflows.train import train_and_save

log = logging.getLogger(__name__)


def change(
    site: SiteLike | None = None,
    years: Sequence[int] = (),
    checkpoint: str | Path | None = None,
    out: str | Path = "runs/change",
    *,
    maps: Mapping[int, str | Path | Mapping[str, Any] | Outlines] | None = None,
    zones: str | Path | Mapping[str, Any] | Zones | None = None,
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
        maps: in place of `years`, a file of outlines for each year. Nothing is then mapped or trained. A
            `site`, `bbox` or `area` says what ground they cover, and a site's imagery is shown with them.
        zones: districts to sum by in `zones.csv`: a polygon file, or the keys of `Zones`.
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
    given = validate(dict[Year, Annotated[Outlines, OrPath]], {} if maps is None else maps, "maps")
    years = sorted(set(validate(list[Year], years, "years") or given))
    if len(years) < 2:
        raise InputError("years: give at least two, as in years=[1990,2020]; or the 'maps' of two.")
    rules = Rules(validate(NotNegative, tolerance, "tolerance"), validate(bool, steady, "steady"))
    districts, region = validate(ZonesKey, zones, "zones"), region_of(bbox, area)
    keys = SourceKeys(stac, imagery, land_cover, reference, overpass, overture)
    if given:
        if checkpoint or keys.reference or train_year or years != sorted(given):
            raise InputError(
                "maps: they take the place of 'years', 'checkpoint', 'reference' and 'train_year'."
            )
        site = choose_site(site, region, years[-1], keys) if site is not None else None
        return _change_of_maps(dict(sorted(given.items())), site, region, rules, districts, out, options)
    if region is None and site is None:
        raise InputError("site: this key is needed, or in its place bbox=[west,south,east,north].")
    site = choose_site(site, region, years[-1], keys)
    site = replace(site, reference=None) if checkpoint else site
    settings, train_year = trainer_config(trainer), validate(Year | None, train_year, "train_year")
    if train_year and site.reference is None:
        raise InputError("train_year: nothing is trained without a 'reference', or with a 'checkpoint'.")
    bundle = load_bundle(checkpoint) if checkpoint else None
    if entity := site.entity or (bundle and bundle.entity):
        raise InputError(
            f"The network that compares years does not know the entity '{entity}'. Map each year with "
            "'ebia predict', and give the results as 'maps'."
        )
    record = {
        "site": site,
        "years": years,
        "checkpoint": checkpoint,
        "train_year": train_year,
        "trainer": settings,
        "steady": rules.steady,
        "tolerance": rules.tolerance,
        "zones": districts,
    }
    writes = change_files(years, may_train=site.reference is not None, has_zones=bool(districts))
    with start_run("change", out, record, options, writes=writes, uses_device=True) as run:
        keys.warn_of_unused(site, bool(checkpoint), trainer=settings != trainer_config("default"))
        borders = read_zones(districts) if districts else None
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
        inputs = in_register({year: features_of(each, bundle) for year, each in found.items()}, run.runtime)
        own_maps, grid = map_each_year(inputs, bundle, run.runtime), inputs[years[0]].grid
        rules = replace(rules, min_area_ha=min_area_ha(site, grid))
        series, credits = follow_imagery(list(inputs.values()), own_maps, rules, run.runtime)
        credits = list(dict.fromkeys([*all_credits(site, [bundle]), *credits]))
        write_change(
            series, Subject(site.name, grid, inputs, credits, site.simulated), own_maps, borders, run
        )
    return series.changes


def _change_of_maps(
    maps: Mapping[int, Outlines],
    site: Site | None,
    region: Bounds | Outlines | None,
    rules: Rules,
    zones: Zones | None,
    out: str | Path,
    options: Options,
) -> gpd.GeoDataFrame:
    record: dict[str, object] = {"maps": maps, "site": site, "area": region, "zones": zones}
    record |= {"steady": rules.steady, "tolerance": rules.tolerance}
    writes = change_files(list(maps), may_train=False, has_zones=bool(zones))
    with start_run("change", out, record, options, writes=writes) as run:
        borders = read_zones(zones) if zones else None
        series, subject = follow_given_maps(maps, site, region, rules, run.runtime)
        write_change(series, subject, {}, borders, run)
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
