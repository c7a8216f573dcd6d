"""The `compare` command."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Unpack

import numpy as np

from ebia_dl.atomic import write_json
from ebia_dl.config import ModelConfig, Product, Site, TrainerConfig
from ebia_dl.config.models import model_config, trainer_config
from ebia_dl.config.schema import validate
from ebia_dl.config.site import Name, OrPath, Place
from ebia_dl.config.site_file import load_site
from ebia_dl.entities.attributes import settlement_table
from ebia_dl.entities.postprocess import Settlements
from ebia_dl.errors import InputError
from ebia_dl.evaluation.products import read_product
from ebia_dl.geo.polygons import clip, drop_empty
from ebia_dl.io.write_vectors import Format
from ebia_dl.report.comparison import site_page
from ebia_dl.report.page import write_report
from ebia_dl.routes.protocol import LabelledSite, TrainingOptions
from ebia_dl.routes.results import SettlementMap
from ebia_dl.workflows.out_of_fold import out_of_fold, score
from ebia_dl.workflows.outputs import write_map, write_matches
from ebia_dl.workflows.run import Options, start_run

Models = Sequence[str] | Mapping[str, str | Mapping[str, Any] | ModelConfig]
DEFAULT_MODELS = ("unet", "rf", "rf_all_labels")


def compare(
    site: str | Path | Site,
    out: str | Path,
    *,
    models: Models = DEFAULT_MODELS,
    trainer: str | Mapping[str, Any] | TrainerConfig = "default",
    products: Mapping[str, str | Path | Mapping[str, Any] | Product] | None = None,
    town: Sequence[float] | None = None,
    formats: Sequence[Format] = (),
    **options: Unpack[Options],
) -> dict[str, Any]:
    """Score routes on a site out of fold, beside any outside `products`, and write `report.html`.

    `models` lists names of configs, or maps names of your own to settings. `town` is a longitude and a
    latitude, for accuracy by distance from it. Returns the content of `metrics.json`.
    """
    site, settings = load_site(site), trainer_config(trainer)
    named = (
        models
        if isinstance(models, Mapping)
        else {name: name for name in ([models] if isinstance(models, str) else models)}
    )
    configs = {validate(Name, name, "models"): model_config(model, name) for name, model in named.items()}
    outside = validate(dict[Name, Annotated[Product, OrPath]], products or {}, "products")
    town, formats = validate(Place | None, town, "town"), validate(list[Format], formats, "formats")
    if not (configs or outside) or configs.keys() & outside.keys():
        raise InputError("models, products: give at least one, and no name twice.")
    if site.reference is None:
        raise InputError(f"{site.name} has no 'reference' to score against. Add one to the site.")
    record = {
        "site": site,
        "models": configs,
        "trainer": settings,
        "products": outside,
        "town": town,
        "formats": formats,
    }
    with start_run("compare", out, record, options, uses_device=bool(configs)) as run:
        runtime, example, maps = run.runtime, LabelledSite.read(site, run.runtime), {}
        inputs, grid = example.inputs, example.grid
        for name, product in outside.items():
            polygons = drop_empty(clip(read_product(product, grid, runtime), inputs.imagery.area))
            maps[name] = SettlementMap(
                settlement_table(Settlements(polygons, np.full(len(polygons), np.nan)), None, grid, runtime)
            )
        # The quick routes go first, so that a missing input stops the run early.
        for name in sorted(configs, key=lambda name: configs[name].route == "unet"):
            maps[name] = out_of_fold(
                name,
                configs[name],
                example,
                TrainingOptions(settings, logs=run.folder / name / "logs"),
                runtime,
            )
        scored = score({name: maps[name] for name in (*configs, *outside)}, example, town, runtime)
        for name, mapped in maps.items():
            write_map(run.folder / name, mapped, example.site, runtime.workers, formats)
            write_matches(run.folder / name / "matches.gpkg", scored.matchings[name], grid.crs)
        write_json(run.folder / "metrics.json", scored.metrics)
        write_report(run.folder, site_page(inputs, scored, None, run.warnings))
    return dict(scored.metrics)
