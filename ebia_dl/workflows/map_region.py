"""The `map` command."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import geopandas as gpd
import yaml

from ebia_dl.common.atomic import write_json
from ebia_dl.config import ModelConfig, Site, TrainerConfig, Zones
from ebia_dl.config.models import model_config, trainer_config
from ebia_dl.config.schema import Year, to_json, validate
from ebia_dl.config.site import ZonesKey
from ebia_dl.config.site_file import SiteLike
from ebia_dl.config.variables import as_written, map_texts
from ebia_dl.errors import InputError
from ebia_dl.imagery.early_search import search_imagery
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.imagery.site_imagery import fetch_imagery
from ebia_dl.io.vectors.writing import Format
from ebia_dl.io.vectors.zones import read_zones
from ebia_dl.outputs import file_names
from ebia_dl.outputs.maps import write_map, write_matches, write_zones
from ebia_dl.outputs.report.comparison import FINAL_MAP, site_page
from ebia_dl.outputs.report.page import write_report
from ebia_dl.outputs.run import Options, Run, start_run, warn_of_unused_trainer
from ebia_dl.routes import inference
from ebia_dl.routes.bundle import WORLD, load_bundle
from ebia_dl.routes.inference import map_site
from ebia_dl.routes.out_of_fold import out_of_fold, score
from ebia_dl.routes.protocol import Bundle, LabelledSite, TrainingOptions
from ebia_dl.routes.results import ScoredMaps, SettlementMap
from ebia_dl.tiling.runtime import Runtime
from ebia_dl.workflows.compare import why_unscorable
from ebia_dl.workflows.open_data import downloads
from ebia_dl.workflows.open_data.label_choice import choose_training
from ebia_dl.workflows.open_data.site import (
    SourceKeys,
    choose_site,
    region_of,
)
from ebia_dl.workflows.train import train_and_save

log = logging.getLogger(__name__)


def map_region(
    bbox: Sequence[float] | None = None,
    year: int | None = None,
    *,
    out: str | Path,
    area: str | Path | Mapping[str, Any] | Sequence[float] | None = None,
    site: SiteLike | None = None,
    checkpoint: str | Path | None = None,
    stac: str | None = None,
    imagery: Mapping[str, Any] | None = None,
    land_cover: Mapping[str, Any] | bool = True,
    reference: str | Path | Mapping[str, Any] | bool | None = None,
    overpass: str | None = None,
    overture: str | bool = True,
    train_year: int | None = None,
    model: str | Mapping[str, Any] | ModelConfig = "unet",
    trainer: str | Mapping[str, Any] | TrainerConfig = "default",
    formats: Sequence[Format] = (),
    zones: str | Path | Mapping[str, Any] | Zones | None = None,
    dry_run: bool = False,
    **options: Unpack[Options],
) -> gpd.GeoDataFrame:
    """Map a region from open data: the command `map`.

    A model is scored by cross-validation on the outlines, and then trained on them all. They are
    OpenStreetMap's where those are good, and else made from building footprints. Where neither can serve,
    and no other `model` was chosen, the pretrained model maps the region. A message says which, and why.
    Writes what `predict` does, and `site.yaml`; after training also `model/`, `metrics.json`,
    `matches.gpkg`, `outlines.gpkg` and `outlines_area.gpkg`.

    Args:
        bbox: west, south, east and north, in degrees.
        year: the year to map.
        out: the folder to write into.
        area: in place of a box, a polygon file.
        site: a whole site, in place of the box and the year. The other keys change it.
        checkpoint: a bundle to map with. Nothing is then trained.
        stac: the catalogue of the imagery, and of the land cover unless it is `earth_search`, which has none.
            By default it is the site's, or `planetary_computer`.
        imagery: keys of a `Source`, to change what imagery is taken.
        land_cover: keys of `LandCover`, or false to do without.
        reference: outlines to learn from: a file, or the keys of `Outlines`. By default they are
            OpenStreetMap's; false takes the pretrained model.
        overpass: the address of another Overpass server.
        overture: whether Overture Maps' footprints may stand in for OpenStreetMap's outlines; or the address
            of another copy of its catalogue.
        train_year: learn from the imagery of this year. By default it is `year`, or a year that fits the
            labels if they are over ten years newer.
        model: the name of a config in `configs/model/`, its keys, or its dataclass.
        trainer: how a U-Net is trained: the name of a config in `configs/trainer/`, its keys, or a
            `TrainerConfig`.
        formats: further copies of the settlements: `geoparquet`, `geojson`, `shapefile` or `kml`.
        zones: districts to sum by in `zones.csv`: a polygon file, or the keys of `Zones`.
        dry_run: only search the catalogues. Nothing is downloaded or written.
        **options: the keys of every command, such as `seed`, `device` and `cache`.

    Returns:
        One row a settlement; or, from a dry run, one row a scene that would be needed.

    Raises:
        InputError: if the region has no usable imagery, or a service keeps failing.

    Examples:
        >>> settlements = ebia_dl.map_region([5.5, 51.85, 5.85, 52.05], 2020, out="runs/map")
    """
    keys = SourceKeys(stac, imagery, land_cover, reference, overpass, overture)
    year = validate(Year | None, year, "year")
    labelled = choose_site(site, region_of(bbox, area), year, keys)
    labelled = replace(labelled, reference=None) if checkpoint else labelled
    site = replace(labelled, year=year or labelled.year)
    config, settings = model_config(model), trainer_config(trainer)
    formats = validate(list[Format], formats, "formats")
    dry_run = validate(bool, dry_run, "dry_run")
    train_year = validate(Year | None, train_year, "train_year")
    if train_year and site.reference is None:
        raise InputError("train_year: nothing is trained without a 'reference', or with a 'checkpoint'.")
    bundle = load_bundle(checkpoint) if checkpoint else None
    site = inference.as_mapped_by(bundle, site) if bundle else site
    districts = validate(ZonesKey, zones, "zones")
    record = {
        "site": site,
        "checkpoint": checkpoint,
        "model": config,
        "trainer": settings,
        "train_year": train_year,
        "formats": formats,
        "zones": districts,
    }
    name = model if isinstance(model, str) else config.route
    writes = [*_files(site, name, formats), *([file_names.ZONES] if districts else [])]
    target = None if dry_run else out
    with start_run("map", target, record, options, writes=writes, uses_device=not dry_run) as run:
        runtime = run.runtime
        keys.warn_of_unused(
            site,
            bool(checkpoint),
            model=config != model_config("unet"),
            trainer=settings != trainer_config("default"),
        )
        warn_of_unused_trainer([config], settings)
        borders = read_zones(districts) if districts else None
        downloads.log_downloads(site, keys.footprints is not None, dry_run)
        searches = search_imagery(site, runtime)
        training_site = None
        if bundle is None:
            training_site = choose_training(
                labelled, site.year, train_year, keys.footprints, config, runtime, ask=not dry_run
            )
        if training_site:
            site = replace(site, reference=training_site.reference)
            cover = downloads.land_cover_files(training_site, runtime)
            if training_site.year != site.year:
                searches += search_imagery(training_site, runtime)
                record["train_year"] = training_site.year
        else:
            site, cover = replace(site, reference=None, land_cover=None), []
            bundle, record["checkpoint"] = bundle or load_bundle(WORLD), checkpoint or WORLD
            site = inference.as_mapped_by(bundle, site)
        record["site"] = site
        if dry_run:
            return downloads.report_dry_run(searches, cover, site, bundle.model.config if bundle else config)

        if bundle:
            inputs, scored = inference.features_for(bundle, site, runtime), None
        else:
            assert training_site is not None
            example = LabelledSite.read(training_site, runtime)
            bundle, scores = _score_and_train(name, config, settings, example, run)
            inputs, scored = _inputs_to_map(site, example, scores, runtime)
        mapped = map_site(bundle, inputs, runtime)
        _write_outputs(site, inputs, mapped, scored, formats, run)
        if borders is not None:
            write_zones(run.folder, borders, mapped, inputs.imagery)
    return mapped.table


def _files(site: Site, model: str, formats: Sequence[Format]) -> list[str]:
    mapped = [
        "site.yaml",
        *file_names.map_files(formats, site.entity),
        *file_names.map_report_files(site.year),
    ]
    if site.reference is None:
        return [*mapped, *file_names.model_report_files(FINAL_MAP)]
    scores = ["metrics.json", *file_names.geopackages("matches")]
    report = file_names.score_report_files(site.year, [model, FINAL_MAP])
    return [*mapped, *scores, *report, *file_names.learning_files()]


def _inputs_to_map(
    site: Site, example: LabelledSite, scores: ScoredMaps | None, runtime: Runtime
) -> tuple[SiteFeatures, ScoredMaps | None]:
    """The features of the year to map, and the scores if they are of that year."""
    if example.site.year == site.year:
        return example.inputs, scores
    if scores:
        log.warning(
            "The model learnt from imagery of %d. The scores in metrics.json are of that year, not of %d.",
            example.site.year,
            site.year,
        )
    return SiteFeatures(fetch_imagery(site, runtime)), None


def _write_outputs(
    site: Site,
    inputs: SiteFeatures,
    mapped: SettlementMap,
    scored: ScoredMaps | None,
    formats: Sequence[Format],
    run: Run,
) -> None:
    write_map(run.folder, mapped, inputs.imagery.site, run.runtime.workers, formats)
    write_report(run.folder, site_page(inputs, scored, mapped, run.warnings))
    text = yaml.safe_dump(map_texts(to_json(site), as_written), sort_keys=False, allow_unicode=True)
    (run.folder / "site.yaml").write_text(text, encoding="utf-8")


def _score_and_train(
    name: str, config: ModelConfig, settings: TrainerConfig, example: LabelledSite, run: Run
) -> tuple[Bundle, ScoredMaps | None]:
    """Score a model out of fold, then train it on all outlines."""
    runtime = run.runtime
    if reason := why_unscorable(example, [config]):
        log.warning("%s The map is not scored.", reason)
        return train_and_save(config, settings, example, run), None
    mapped = out_of_fold(name, config, example, TrainingOptions(settings), runtime)
    scored = score({name: mapped}, example, None, runtime)
    write_json(run.folder / "metrics.json", scored.metrics)
    write_matches(run.folder / "matches.gpkg", scored.matchings[name], example.grid.crs)
    log.info("%s: training on all outlines", name)
    return train_and_save(config, settings, example, run), scored
