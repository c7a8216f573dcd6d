"""The `pretrain` command."""

import datetime as dt
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Unpack

import numpy as np
from pydantic import Field

from ebia_dl.common.hashing import digest, size_and_mtime
from ebia_dl.config import Site, TrainerConfig, UNetConfig
from ebia_dl.config.models import Fraction, model_config, trainer_config
from ebia_dl.config.schema import Count, FilePath, validate
from ebia_dl.config.site_file import SiteLike, load_site
from ebia_dl.errors import InputError
from ebia_dl.labels.osm import CREDIT
from ebia_dl.outputs import file_names
from ebia_dl.outputs.run import Options, start_run
from ebia_dl.routes.bundle import load_bundle, save_bundle
from ebia_dl.routes.protocol import LabelledSite, TrainingOptions, TrainingSite, uses_robust_normalisation
from ebia_dl.routes.unet.training.fine_tuning import misfit_of_imagery
from ebia_dl.simulate.landscape import CELL_M, SMALLEST, find_landscapes, read_landscape
from ebia_dl.simulate.renderings import RESOLUTIONS, VERSION, render_at_random
from ebia_dl.tiling.cache import cache_entry
from ebia_dl.tiling.runtime import Runtime

log = logging.getLogger(__name__)

TUNING_SHARE = 0.04  # of the renderings: with no tuning sites, kept from the weights for the post-processing


def pretrain(
    landscapes: str | Path | Sequence[str | Path],
    out: str | Path,
    *,
    sites: Sequence[SiteLike] = (),
    tuning_sites: Sequence[SiteLike] = (),
    real_share: float = 0.3,
    renderings: int = 400,
    fresh_every: int | None = None,
    model: str | Mapping[str, Any] | UNetConfig = "unet_pretraining",
    trainer: str | Mapping[str, Any] | TrainerConfig = "pretraining",
    checkpoint: str | Path | None = None,
    **options: Unpack[Options],
) -> Path:
    """Train a U-Net on random renderings of landscapes, and on real sites. It resumes if it is interrupted.

    Args:
        landscapes: the `out` of `landscapes`, or a list of such folders and of their rasters.
        out: the folder to write into.
        sites: real sites to learn from too. Each needs a `reference`, `no_settlement` or `land_cover`, on
            any part of it.
        tuning_sites: other real sites with a `reference`, on which only the post-processing is chosen.
            With none, it is chosen on renderings.
        real_share: the share of the chips that is cut from `sites`.
        renderings: how many to learn from at a time.
        fresh_every: after so many chips, a fresh rendering takes the place of the oldest.
        model: the U-Net's settings. It starts from the shipped model if `pretrained` is true and that fits.
        trainer: how a U-Net is trained: the name of a config in `configs/trainer/`, its keys, or a
            `TrainerConfig`.
        checkpoint: a pretrained bundle to go on from, in place of the shipped model.
        **options: the keys of every command, such as `seed`, `device` and `cache`.

    Returns:
        The folder of the bundle.

    Raises:
        InputError: if there is no landscape, a site has no labels, or the model is not a U-Net with
            `normalise="robust"`.

    Examples:
        >>> bundle = ebia_dl.pretrain("runs/landscapes", "runs/pretrained", sites=["valley.yaml"])
    """
    given = [landscapes] if isinstance(landscapes, str | Path) else landscapes
    paths = [path for each in validate(list[FilePath], given, "landscapes") for path in find_landscapes(each)]
    if not paths:
        raise InputError("landscapes: give a folder that 'ebia landscapes' wrote.")
    training_sites, tuning = _load_sites(sites, tuning_sites)
    config, settings = model_config(model), trainer_config(trainer)
    renderings = validate(Annotated[int, Field(ge=2)], renderings, "renderings")
    fresh_every = validate(Count | None, fresh_every, "fresh_every")
    real_share = validate(Fraction, real_share, "real_share")
    parent = load_bundle(checkpoint) if checkpoint else None
    if not isinstance(config, UNetConfig) or not uses_robust_normalisation(config):
        raise InputError("model: only a U-Net with normalise=robust, without radar, can be pretrained.")
    if parent and not uses_robust_normalisation(parent.model.config):
        raise InputError("checkpoint: only a U-Net with normalise=robust, such as world, can be pretrained.")
    if settings.chip_size > (largest := SMALLEST * CELL_M // max(RESOLUTIONS)):
        raise InputError(f"trainer.chip_size: a rendering has only {largest} pixels a side.")
    record = {
        "landscapes": paths,
        "sites": training_sites,
        "tuning_sites": tuning,
        "real_share": real_share,
        "renderings": renderings,
        "fresh_every": fresh_every,
        "model": config,
        "trainer": settings,
        "checkpoint": checkpoint,
    }
    with start_run(
        "pretrain", out, record, options, writes=file_names.training_files(), uses_device=True
    ) as run:
        from ebia_dl.routes.unet.pretraining.chips import Renderings
        from ebia_dl.routes.unet.pretraining.fit import Sources, fit

        runtime = run.runtime
        examples, tuning_examples = (
            [_read(site, runtime) for site in each] for each in (training_sites, tuning)
        )
        if examples and not tuning_examples and config.postprocess.open_choices:
            log.info("The post-processing is chosen on renderings. Real 'tuning_sites' choose it better.")
        files = RenderingFiles.in_cache(paths, config.small_weight, runtime)
        first = list(runtime.map(files, range(renderings), "Rendering"))
        kept_back = 0 if tuning_examples else max(round(TUNING_SHARE * renderings), 1)
        pool = Renderings(files, files.folder.name, renderings - kept_back, fresh_every, kept_back)
        sources = Sources(pool, examples, real_share, tuning_examples, first[:kept_back])
        bundle = fit(config, sources, TrainingOptions(settings, parent, run.folder / "logs"), runtime)
        name = f"renderings of {len(set(paths))} landscapes"
        credits = [f"Pretraining landscapes {CREDIT}"]
        rendered = [TrainingSite(name, dt.date.today().year, size, True, credits, {}) for size in RESOLUTIONS]
        save_bundle(replace(bundle, sites=[*rendered, *bundle.sites]), run.folder)
    return run.out


def _load_sites(sites: Sequence[SiteLike], tuning_sites: Sequence[SiteLike]) -> tuple[list[Site], list[Site]]:
    for key, given in (("sites", sites), ("tuning_sites", tuning_sites)):
        if isinstance(given, SiteLike):
            raise InputError(f"{key}: give a list, as in {key}=[a.yaml,b.yaml].")
    training, tuning = ([load_site(site) for site in each] for each in (sites, tuning_sites))
    for site in (*training, *tuning):
        if not (site.reference or site.no_settlement or site.land_cover):
            raise InputError(
                f"{site.name} has no labels. Give it a 'reference', 'no_settlement' or 'land_cover', or "
                "leave it out."
            )
    if tuning and not any(site.reference for site in tuning):
        raise InputError("tuning_sites: at least one needs a 'reference', to choose the post-processing on.")
    if both := [site.name for site in tuning if site in training]:
        raise InputError(f"tuning_sites: {both[0]} is among 'sites' too. Tune on ground that is not learnt.")
    return training, tuning


def _read(site: Site, runtime: Runtime) -> LabelledSite:
    example = LabelledSite.read(site, runtime)
    if misfit := misfit_of_imagery(example.inputs.imagery):
        raise InputError(f"A pretrained U-Net cannot take {misfit}. Leave that site out.")
    return replace(example, inputs=replace(example.inputs, with_indices=False))


@dataclass(frozen=True)
class RenderingFiles:
    """Gives the file of a rendering by its number, and makes it if it is missing."""

    landscapes: Sequence[Path]  # rendered in turn
    small_weight: float
    seed: int
    folder: Path

    @classmethod
    def in_cache(cls, landscapes: Sequence[Path], small_weight: float, runtime: Runtime) -> "RenderingFiles":
        sources = [
            (path.name, size_and_mtime(path), size_and_mtime(path.with_suffix(".gpkg")))
            for path in landscapes
        ]
        key = digest(VERSION, sources, small_weight, runtime.seed)
        return cls(landscapes, small_weight, runtime.seed, cache_entry(runtime.cache, "renderings", key))

    def __call__(self, number: int) -> Path:
        if not (file := self.folder / f"{number}.safetensors").exists():
            self._render(number, file)
        return file

    def _render(self, number: int, file: Path) -> None:
        from ebia_dl.routes.unet.pretraining.tiles import write_tile

        landscape = read_landscape(self.landscapes[number % len(self.landscapes)])
        made = render_at_random(landscape, np.random.default_rng([self.seed, number]))
        labels = made.settlements, made.labelled, made.cover
        write_tile(file, made.grid, made.composites, *labels, self.small_weight, built_over=made.built_over)
