"""The `map` command."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import geopandas as gpd
import yaml

from ebia_dl.atomic import write_json
from ebia_dl.config import ModelConfig, Outlines, Site, TrainerConfig
from ebia_dl.config.models import model_config, trainer_config
from ebia_dl.config.schema import Year, to_json, validate
from ebia_dl.config.site import Reference
from ebia_dl.config.site_file import load_site
from ebia_dl.errors import InputError
from ebia_dl.features.site_features import SiteFeatures
from ebia_dl.imagery.site_imagery import SiteImagery
from ebia_dl.io.write_vectors import Format
from ebia_dl.report.comparison import site_page
from ebia_dl.report.page import write_report
from ebia_dl.routes import inference
from ebia_dl.routes.bundle import WORLD, load_bundle, save_bundle
from ebia_dl.routes.protocol import Bundle, LabelledSite, TrainingOptions
from ebia_dl.routes.results import ScoredMaps
from ebia_dl.routes.training import train_model
from ebia_dl.workflows import map_downloads
from ebia_dl.workflows.map_outlines import will_learn
from ebia_dl.workflows.open_data import DEFAULT_CATALOGUE, open_site, region_of
from ebia_dl.workflows.out_of_fold import out_of_fold, score
from ebia_dl.workflows.outputs import write_map, write_matches
from ebia_dl.workflows.predict import map_site
from ebia_dl.workflows.run import Options, Run, start_run

log = logging.getLogger(__name__)


def map_region(
    bbox: Sequence[float] | None = None,
    year: int | None = None,
    *,
    out: str | Path,
    area: str | Path | Mapping[str, Any] | Sequence[float] | None = None,
    site: str | Path | Site | None = None,
    checkpoint: str | Path | None = None,
    stac: str = DEFAULT_CATALOGUE,
    imagery: Mapping[str, Any] | None = None,
    land_cover: Mapping[str, Any] | bool = True,
    reference: str | Path | Mapping[str, Any] | bool | None = None,
    overpass: str | None = None,
    train_year: int | None = None,
    model: str | Mapping[str, Any] | ModelConfig = "unet",
    trainer: str | Mapping[str, Any] | TrainerConfig = "default",
    formats: Sequence[Format] = (),
    dry_run: bool = False,
    **options: Unpack[Options],
) -> gpd.GeoDataFrame:
    """Map a box of [west, south, east, north] degrees, or a polygon file `area`, and return its settlements.

    Imagery and land cover come from the catalogue `stac`, and outlines from OpenStreetMap; `imagery`,
    `land_cover` and `reference` take a site file's keys to change that. A whole `site` can stand for all of
    these. Where the outlines are good, a model is scored out of fold and then trained on them all, with the
    imagery of `train_year` if that is given. Where they are not, or with `reference=False`, the pretrained
    model maps the area, and a warning says why. `checkpoint` gives a model, and so needs no outlines.

    With `dry_run` nothing is downloaded or written, and the scenes that would be needed are returned.
    """
    region = region_of(bbox, area)
    if site is not None:
        site = load_site(site)
        site = replace(site, year=year or site.year, area=region or site.area)
    elif region is None or year is None:
        raise InputError(
            "Give 'bbox' and 'year', as in bbox=[5.5,51.9,5.8,52.1] year=2020; or, in place of the box, "
            "area=district.gpkg."
        )
    else:
        site = open_site(region, year, stac, imagery or {}, land_cover)
    site = replace(site, reference=None if checkpoint else _reference(site, reference, overpass))
    config, settings = model_config(model), trainer_config(trainer)
    formats, dry_run = validate(list[Format], formats, "formats"), validate(bool, dry_run, "dry_run")
    train_year = validate(Year | None, train_year, "train_year")
    if train_year and site.reference is None:
        raise InputError("train_year: nothing is trained without a 'reference', or with a 'checkpoint'.")
    bundle = load_bundle(checkpoint) if checkpoint else None
    record = {
        "site": site,
        "checkpoint": checkpoint,
        "model": config,
        "trainer": settings,
        "train_year": train_year,
        "formats": formats,
    }
    with start_run("map", None if dry_run else out, record, options, uses_device=not dry_run) as run:
        runtime, taught = run.runtime, replace(site, year=train_year or site.year)
        if checkpoint and str(reference).lower() not in ("none", "false"):
            log.warning("With a 'checkpoint' nothing is trained or scored, so 'reference' is not used.")
        map_downloads.announce(site, dry_run)
        orders = map_downloads.imagery_orders(site, runtime)
        if bundle is None and not will_learn(taught, config, runtime, ask=not dry_run):
            bundle, record["checkpoint"] = load_bundle(WORLD), WORLD
        if bundle:
            record["site"] = site = replace(site, reference=None, land_cover=None)
        elif taught.year != site.year:
            orders += map_downloads.imagery_orders(taught, runtime)
        cover = [] if bundle else map_downloads.land_cover_files(taught, runtime)
        if dry_run:
            return map_downloads.describe(orders, cover, site, bundle.model.config if bundle else config)

        inputs = (
            inference.features_for(bundle, site, runtime)
            if bundle
            else SiteFeatures(SiteImagery(site, runtime))
        )
        scored = None
        if bundle is None:
            example, name = (
                LabelledSite.read(taught, runtime),
                model if isinstance(model, str) else config.route,
            )
            bundle, scores = _learn(name, config, settings, example, run)
            if taught.year == site.year:
                inputs, scored = example.inputs, scores
            else:
                log.warning(
                    "The model learnt from the imagery of %d. The scores in metrics.json are of that year, "
                    "not of %d.", taught.year, site.year,
                )  # fmt: skip
        mapped = map_site(bundle, inputs, runtime)
        write_map(run.folder, mapped, inputs.imagery.site, runtime.workers, formats)
        write_report(run.folder, site_page(inputs, scored, mapped, run.warnings))
        (run.folder / "site.yaml").write_text(
            yaml.safe_dump(to_json(site), sort_keys=False, allow_unicode=True), encoding="utf-8"
        )
    return mapped.table


def _learn(
    name: str, config: ModelConfig, settings: TrainerConfig, example: LabelledSite, run: Run
) -> tuple[Bundle, ScoredMaps]:
    """Score a model out of fold, then train it on all outlines."""
    runtime = run.runtime
    mapped = out_of_fold(name, config, example, TrainingOptions(settings), runtime)
    scored = score({name: mapped}, example, None, runtime)
    write_json(run.folder / "metrics.json", scored.metrics)
    write_matches(run.folder / "matches.gpkg", scored.matchings[name], example.grid.crs)
    log.info("%s: training on all outlines", name)
    bundle = train_model(
        config, [example], TrainingOptions(settings, logs=run.folder / "model" / "logs"), runtime
    )
    save_bundle(bundle, run.folder / "model")
    return bundle, scored


def _reference(site: Site, given: object, overpass: str | None) -> Outlines | None:
    """The outlines that the keys ask for, or else the site's."""
    word = str(given).lower()  # on the command line it is quoted, as a path is
    if word == "false":
        return None
    chosen: Outlines | None = site.reference
    if given:
        chosen = validate(Reference, {"osm": True} if word == "true" else given, "reference")
    if chosen and chosen.path is None and overpass:
        return replace(chosen, overpass=overpass)
    return chosen
