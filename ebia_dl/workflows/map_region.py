"""The `map` command."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import geopandas as gpd
import yaml

from ebia_dl.config import ModelConfig, Site, TrainerConfig
from ebia_dl.config.models import model_config, trainer_config
from ebia_dl.config.schema import check, plain
from ebia_dl.config.site import Box
from ebia_dl.config.site_file import load_site
from ebia_dl.features.inputs import Inputs
from ebia_dl.geo.export import Format
from ebia_dl.report.comparison import site_page
from ebia_dl.report.page import write_report
from ebia_dl.routes import running
from ebia_dl.routes.bundle import load_bundle, save_bundle
from ebia_dl.routes.protocol import Training
from ebia_dl.support.errors import InputError
from ebia_dl.support.files import write_json
from ebia_dl.workflows.out_of_fold import out_of_fold, score
from ebia_dl.workflows.outputs import write_map, write_matches
from ebia_dl.workflows.predict import map_site
from ebia_dl.workflows.run import Options, start
from ebia_dl.workflows.train import example_of

log = logging.getLogger(__name__)

DEFAULT_CATALOGUE = "planetary_computer"


def map_region(
    bbox: Sequence[float] | None = None,
    year: int | None = None,
    *,
    out: str | Path,
    site: str | Path | Site | None = None,
    checkpoint: str | Path | None = None,
    stac: str = DEFAULT_CATALOGUE,
    imagery: Mapping[str, Any] | None = None,
    land_cover: Mapping[str, Any] | bool = True,
    reference: str | Path | Mapping[str, Any] | None = None,
    overpass: str | None = None,
    model: str | Mapping[str, Any] | ModelConfig = "unet",
    trainer: str | Mapping[str, Any] | TrainerConfig = "default",
    formats: Sequence[Format] = (),
    **options: Unpack[Options],
) -> gpd.GeoDataFrame:
    """Map a box of [west, south, east, north] degrees from open data, and return its settlements.

    Imagery and land cover come from the catalogue `stac`, and outlines from OpenStreetMap; `imagery`,
    `land_cover` and `reference` take a site file's keys to change that. A model is scored out of fold and
    then trained on all outlines, unless `checkpoint` gives one. A whole `site` can stand for all of these.
    """
    if site is not None:
        site = load_site(site)
        site = replace(site, year=year or site.year, area=check(Box, bbox, "bbox") if bbox else site.area)
    elif bbox is None or year is None:
        raise InputError("Give 'bbox' and 'year', as in bbox=[5.5,51.9,5.8,52.1] year=2020.")
    else:
        site = _open_site(
            check(Box, bbox, "bbox"), year, stac, imagery or {}, land_cover, reference, overpass
        )
    config, settings, formats = (
        model_config(model),
        trainer_config(trainer),
        check(list[Format], formats, "formats"),
    )
    bundle = load_bundle(checkpoint) if checkpoint else None
    if bundle:
        site = replace(site, reference=None, land_cover=None)
    elif site.reference is None:
        raise InputError(f"{site.name} has no 'reference' to train on. Add one, or give a 'checkpoint'.")
    record = {
        "site": site,
        "checkpoint": checkpoint,
        "model": config,
        "trainer": settings,
        "formats": formats,
    }
    with start("map", out, record, options, uses_device=True) as run:
        _announce(site)
        runtime, scored = run.runtime, None
        if bundle:
            inputs = Inputs(site, runtime)
        else:
            example, name = example_of(site, runtime), model if isinstance(model, str) else config.route
            inputs = example.inputs
            scored = score(
                {name: out_of_fold(name, config, example, Training(settings), runtime)},
                example,
                None,
                runtime,
            )
            write_json(run.folder / "metrics.json", scored.metrics)
            write_matches(run.folder / "matches.gpkg", scored.matchings[name], inputs.grid.crs)
            log.info("%s: training on all outlines", name)
            bundle = running.fit(
                config, [example], Training(settings, logs=run.folder / "model" / "logs"), runtime
            )
            save_bundle(bundle, run.folder / "model")
        mapped = map_site(bundle, inputs)
        write_map(run.folder, mapped, inputs, formats)
        write_report(run.folder, site_page(inputs, scored, mapped, run.warnings))
        (run.folder / "site.yaml").write_text(
            yaml.safe_dump(plain(site), sort_keys=False, allow_unicode=True), encoding="utf-8"
        )
    return mapped.table


def _open_site(
    bbox: Sequence[float],
    year: int,
    stac: str,
    imagery: Mapping[str, Any],
    land_cover: Mapping[str, Any] | bool,
    reference: object,
    overpass: str | None,
) -> Site:
    def source(keys: object, catalogue: str) -> object:
        return {"stac": catalogue, **keys} if isinstance(keys, Mapping) and "path" not in keys else keys

    cover_catalogue = DEFAULT_CATALOGUE if stac == "earth_search" else stac  # which has no land cover
    keys = {
        "name": "the box {:g}, {:g}, {:g}, {:g}".format(*bbox),
        "year": year,
        "area": bbox,
        "imagery": source(imagery, stac),
        "land_cover": source({} if land_cover is True else land_cover, cover_catalogue)
        if land_cover is not False
        else None,
        "reference": reference or {"osm": True, "overpass": overpass},
        "min_area_ha": 2,  # OpenStreetMap outlines single farms only here and there
    }
    site: Site = check(Site, keys)
    return site


def _announce(site: Site) -> None:
    wanted = [f"imagery from {source.stac}" for source in site.imagery if source.stac]
    wanted += [f"land cover from {site.land_cover.stac}"] if site.land_cover and site.land_cover.stac else []
    wanted += ["outlines from OpenStreetMap"] if site.reference and site.reference.path is None else []
    if wanted:
        log.info(
            "For %s in %d, this will download what is not cached of: %s.",
            site.name,
            site.year,
            "; ".join(wanted),
        )
