"""The `compare` command."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Unpack

import numpy as np
import shapely

from ebia_dl.common.atomic import write_json
from ebia_dl.config import ModelConfig, Product, TrainerConfig, UNetConfig
from ebia_dl.config.models import Models, named_models, names_a_bundle, trainer_config
from ebia_dl.config.schema import validate
from ebia_dl.config.site import Name, OrPath, Place
from ebia_dl.config.site_file import SiteLike, load_site
from ebia_dl.errors import InputError, some_of
from ebia_dl.evaluation.products import read_product
from ebia_dl.geo.grid import HECTARE
from ebia_dl.geo.polygons import clip, drop_empty
from ebia_dl.io.vectors.writing import Format
from ebia_dl.labels.reference import Labels
from ebia_dl.outputs import file_names
from ebia_dl.outputs.maps import write_map, write_matches
from ebia_dl.outputs.report.comparison import site_page
from ebia_dl.outputs.report.page import write_report
from ebia_dl.outputs.run import Options, start_run
from ebia_dl.routes.bundle import WORLD, load_bundle
from ebia_dl.routes.inference import features_of, run_inference
from ebia_dl.routes.out_of_fold import out_of_fold, score, without_seen_ground
from ebia_dl.routes.postprocessing.attributes import settlement_table
from ebia_dl.routes.postprocessing.vectoriser import Settlements
from ebia_dl.routes.protocol import Bundle, LabelledSite, TrainingOptions
from ebia_dl.routes.results import SettlementMap
from ebia_dl.routes.unet.training.fine_tuning import choose_initial_weights
from ebia_dl.tiling.runtime import Runtime

log = logging.getLogger(__name__)

DEFAULT_MODELS = ("unet", "rf", "rf_all_labels", WORLD)


def compare(
    site: SiteLike,
    out: str | Path,
    *,
    models: Models = DEFAULT_MODELS,
    trainer: str | Mapping[str, Any] | TrainerConfig = "default",
    products: Mapping[str, str | Path | Mapping[str, Any] | Product] | None = None,
    town: Sequence[float] | None = None,
    formats: Sequence[Format] = (),
    **options: Unpack[Options],
) -> dict[str, Any]:
    """Score routes on a site by spatial cross-validation, beside any outside products.

    Writes `metrics.json`, `report.html`, and a folder with each model's map and matches.

    Args:
        site: a site file, its folder, the name of a config in `configs/site/`, or a `Site`.
        out: the folder to write into.
        models: names of configs in `configs/model/`, which are trained, and bundles, which map as they are:
            `world`, or a folder. Or a mapping from names of your own to these, or to settings.
        trainer: how a U-Net is trained: the name of a config in `configs/trainer/`, its keys, or a
            `TrainerConfig`.
        products: outside maps to score too, by name: each a path, or the keys of a `Product`.
        town: a longitude and a latitude, for accuracy by distance from there.
        formats: further copies of the settlements: `geoparquet`, `geojson`, `shapefile` or `kml`.
        **options: the keys of every command, such as `seed`, `device` and `cache`.

    Returns:
        The content of `metrics.json`: the scores of each of the `models`, and their paired `differences`.

    Raises:
        InputError: if the site has no `reference`, or lacks what a route needs.

    Examples:
        >>> metrics = ebia_dl.compare("valley.yaml", "runs/compare", models=["unet", "rf"])
        >>> metrics["models"]["unet"]["strict"]["f1_50"]
    """
    site, settings = load_site(site), trainer_config(trainer)
    configs, checkpoints = configs_and_checkpoints(models)
    bundles = {name: load_bundle(each) for name, each in checkpoints.items()}
    names = [*configs, *bundles]
    outside = validate(dict[Name, Annotated[Product, OrPath]], products or {}, "products")
    town = validate(Place | None, town, "town")
    formats = validate(list[Format], formats, "formats")
    if not (names or outside) or set(names) & outside.keys():
        raise InputError("models, products: give at least one, and no name twice.")
    if site.reference is None:
        raise InputError(f"{site.name} has no 'reference' to score against. Add one to the site.")
    record = {
        "site": site,
        "models": configs | checkpoints,
        "trainer": settings,
        "products": outside,
        "town": town,
        "formats": formats,
    }
    writes = compare_files(site.year, [*names, *outside], formats, site.entity)
    with start_run("compare", out, record, options, writes=writes, uses_device=bool(names)) as run:
        runtime = run.runtime
        example = LabelledSite.read(site, run.runtime)
        if reason := why_unscorable(example, configs.values()):
            raise InputError(f"{reason} Train it from scratch, with unet.pretrained=false.")
        maps = {}
        inputs, grid = example.inputs, example.grid
        for name, product in outside.items():
            polygons = drop_empty(clip(read_product(product, grid, runtime, site.year), inputs.imagery.area))
            maps[name] = SettlementMap(
                settlement_table(Settlements(polygons, np.full(len(polygons), np.nan)), None, grid, runtime)
            )
        for name, bundle in bundles.items():
            try:
                maps[name] = _as_it_is(bundle, example, runtime)
            except InputError as error:
                if checkpoints[name] != WORLD or len(names) == 1:
                    raise InputError(f"{name}: {error}") from error
                log.info("%s is left out: %s", WORLD, error)  # it is there by default
        # The quick routes go first, so that a missing input stops the run early.
        for name in sorted(configs, key=lambda name: configs[name].route == "unet"):
            training = TrainingOptions(settings, logs=run.folder / name / "logs")
            maps[name] = out_of_fold(name, configs[name], example, training, runtime)
        scored = score(
            {name: maps[name] for name in (*names, *outside) if name in maps}, example, town, runtime
        )
        for name, mapped in maps.items():
            write_map(run.folder / name, mapped, example.site, runtime.workers, formats)
            write_matches(run.folder / name / "matches.gpkg", scored.matchings[name], grid.crs)
        write_json(run.folder / "metrics.json", scored.metrics)
        write_report(run.folder, site_page(inputs, scored, None, run.warnings))
    return dict(scored.metrics)


def configs_and_checkpoints(models: Models) -> tuple[dict[str, ModelConfig], dict[str, str | Path]]:
    """The models to train and the bundles, each by its name. A listed bundle is named after its folder."""
    listed = (
        [models]
        if isinstance(models, str | Path)
        else validate(Mapping[Any, Any] | list[str | Path], models, "models")
    )
    named = listed if isinstance(listed, Mapping) else {Path(each).name: each for each in listed}
    if not isinstance(listed, Mapping) and len(named) < len(set(listed)):
        raise InputError("models: two bundles have folders of one name. Rename one.")
    named = {validate(Name, name, "models"): each for name, each in named.items()}
    checkpoints = {name: each for name, each in named.items() if names_a_bundle(each)}
    return named_models({name: each for name, each in named.items() if name not in checkpoints}), checkpoints


def _as_it_is(bundle: Bundle, example: LabelledSite, runtime: Runtime) -> SettlementMap:
    if bundle.entity != example.site.entity:
        raise InputError(f"It maps another entity than that of {example.site.name}.")
    if _is_all_seen(*without_seen_ground(example, bundle.sites)):
        raise InputError(f"It has learnt from {example.site.name}, so no settlement is left to score it on.")
    prediction, found = run_inference(bundle, features_of(example.inputs.imagery, bundle), runtime)
    return SettlementMap(
        settlement_table(found, prediction.cover, example.grid, runtime), prediction, [bundle]
    )


def _is_all_seen(labels: Labels, seen_sites: Sequence[str]) -> bool:
    return bool(seen_sites) and not (shapely.area(labels.settlements) >= labels.min_area_ha * HECTARE).any()


def why_unscorable(example: LabelledSite, configs: Iterable[ModelConfig]) -> str | None:
    starts = [
        choose_initial_weights(config, None, [example.inputs.imagery])[1]
        for config in configs
        if isinstance(config, UNetConfig)
    ]
    labels, names = without_seen_ground(example, [site for start in starts if start for site in start.sites])
    if not _is_all_seen(labels, names):
        return None
    return (
        f"The U-Net starts from a model that has learnt from this ground ({some_of(names)}), so no "
        f"settlement of {example.site.name} is left to score it on."
    )


def compare_files(
    year: int, names: Sequence[str], formats: Sequence[Format] = (), entity: str | None = None
) -> list[str]:
    """What `compare` may write for the models and products of these `names`."""
    of_each = [
        *file_names.map_files(formats, entity),
        *file_names.geopackages("matches"),
        *file_names.fold_files(),
    ]
    folders = [file for name in names for file in file_names.within(name, of_each)]
    return ["metrics.json", *file_names.score_report_files(year, names), *folders]
