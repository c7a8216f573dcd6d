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
from ebia_dl.execution.runtime import Runtime
from ebia_dl.features.site_features import SiteFeatures
from ebia_dl.geo.grid import Bounds
from ebia_dl.imagery.site_imagery import SiteImagery
from ebia_dl.io.write_vectors import Format
from ebia_dl.report.comparison import site_page
from ebia_dl.report.page import write_report
from ebia_dl.routes import inference
from ebia_dl.routes.bundle import WORLD, load_bundle, save_bundle
from ebia_dl.routes.protocol import Bundle, LabelledSite, TrainingOptions
from ebia_dl.routes.results import ScoredMaps, SettlementMap
from ebia_dl.routes.training import train_model
from ebia_dl.workflows import map_downloads
from ebia_dl.workflows.map_outlines import should_train
from ebia_dl.workflows.open_data import DEFAULT_CATALOGUE, region_of, site_from_open_data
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
    """Map a region from open data: the command `map`.

    A model is scored by cross-validation on the outlines, and then trained on them all. Where OpenStreetMap's
    are poor, and neither another `model` nor a file of outlines was chosen, the pretrained model maps the
    region, and a warning says why. Writes what `predict` does, `report.html` and `site.yaml`; after training
    also `model/`, `metrics.json` and `matches.gpkg`.

    Args:
        bbox: west, south, east and north, in degrees.
        year: the year to map.
        out: the folder to write into.
        area: in place of a box, a polygon file.
        site: a whole site, in place of the box, the year and the sources.
        checkpoint: a bundle to map with. Nothing is then trained.
        stac: the catalogue of the imagery, and of the land cover unless it is `earth_search`, which has none.
        imagery: keys of a `Source`, to change what is taken from the catalogue.
        land_cover: keys of `LandCover`, or false to do without.
        reference: outlines to learn from: a file, or the keys of `Outlines`. By default they are
            OpenStreetMap's; false takes the pretrained model.
        overpass: the address of another Overpass server.
        train_year: learn from the imagery of this year, and not of `year`.
        model: the name of a config in `configs/model/`, its keys, or its dataclass.
        trainer: how a U-Net is trained: the name of a config in `configs/trainer/`, its keys, or a
            `TrainerConfig`.
        formats: further copies of the settlements: `geoparquet`, `geojson`, `shapefile` or `kml`.
        dry_run: only search the catalogues. Nothing is downloaded or written.
        **options: the keys of every command, such as `seed`, `device` and `cache`.

    Returns:
        One row a settlement; or, from a dry run, one row a scene that would be needed.

    Raises:
        InputError: if the region has no usable imagery, or a service keeps failing.

    Examples:
        >>> settlements = ebia_dl.map_region([5.5, 51.85, 5.85, 52.05], 2020, out="runs/map")
    """
    site = _choose_site(site, region_of(bbox, area), year, stac, imagery or {}, land_cover)
    site = replace(site, reference=None if checkpoint else _choose_reference(site, reference, overpass))
    config, settings = model_config(model), trainer_config(trainer)
    formats = validate(list[Format], formats, "formats")
    dry_run = validate(bool, dry_run, "dry_run")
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
        runtime = run.runtime
        training_site = replace(site, year=train_year or site.year)
        if checkpoint and str(reference).lower() not in ("none", "false"):
            log.warning("With a 'checkpoint' nothing is trained or scored, so 'reference' is not used.")
        map_downloads.log_downloads(site, dry_run)
        searches = map_downloads.search_imagery(site, runtime)
        if bundle is None and not should_train(training_site, config, runtime, ask=not dry_run):
            bundle, record["checkpoint"] = load_bundle(WORLD), WORLD
        if bundle:
            record["site"] = site = replace(site, reference=None, land_cover=None)
        elif training_site.year != site.year:
            searches += map_downloads.search_imagery(training_site, runtime)
        cover = [] if bundle else map_downloads.land_cover_files(training_site, runtime)
        if dry_run:
            return map_downloads.report_dry_run(
                searches, cover, site, bundle.model.config if bundle else config
            )

        if bundle:
            inputs, scored = inference.features_for(bundle, site, runtime), None
        else:
            example = LabelledSite.read(training_site, runtime)
            name = model if isinstance(model, str) else config.route
            bundle, scores = _score_and_train(name, config, settings, example, run)
            inputs, scored = _inputs_to_map(site, example, scores, runtime)
        mapped = map_site(bundle, inputs, runtime)
        _write_outputs(site, inputs, mapped, scored, formats, run)
    return mapped.table


def _choose_site(
    site: str | Path | Site | None,
    region: Bounds | Outlines | None,
    year: int | None,
    stac: str,
    imagery: Mapping[str, Any],
    land_cover: Mapping[str, Any] | bool,
) -> Site:
    """The user's site with any other year or region; or else one made of open data."""
    if site is not None:
        site = load_site(site)
        return replace(site, year=year or site.year, area=region or site.area)
    if region is None or year is None:
        raise InputError(
            "Give 'bbox' and 'year', as in bbox=[5.5,51.9,5.8,52.1] year=2020; or, in place of the box, "
            "area=district.gpkg."
        )
    return site_from_open_data(region, year, stac, imagery, land_cover)


def _inputs_to_map(
    site: Site, example: LabelledSite, scores: ScoredMaps, runtime: Runtime
) -> tuple[SiteFeatures, ScoredMaps | None]:
    """The features of the year to map, and the scores if they are of that year."""
    if example.site.year == site.year:
        return example.inputs, scores
    log.warning(
        "The model learnt from the imagery of %d. The scores in metrics.json are of that year, not of %d.",
        example.site.year,
        site.year,
    )
    return SiteFeatures(SiteImagery(site, runtime)), None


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
    text = yaml.safe_dump(to_json(site), sort_keys=False, allow_unicode=True)
    (run.folder / "site.yaml").write_text(text, encoding="utf-8")


def _score_and_train(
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


def _choose_reference(site: Site, given: object, overpass: str | None) -> Outlines | None:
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
