"""The `pretrain` command."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Unpack

import numpy as np
from pydantic import Field

from ebia_dl.config import TrainerConfig, UNetConfig
from ebia_dl.config.models import model_config, trainer_config
from ebia_dl.config.schema import FilePath, validate
from ebia_dl.errors import InputError
from ebia_dl.execution.runtime import Runtime
from ebia_dl.hashing import digest, size_and_mtime
from ebia_dl.labels.osm import CREDIT
from ebia_dl.routes.bundle import save_bundle
from ebia_dl.routes.protocol import TrainingOptions, TrainingSite
from ebia_dl.simulate.landscape import CELL_M, SMALLEST, find_landscapes, read_landscape
from ebia_dl.simulate.renderings import RESOLUTIONS, render_at_random
from ebia_dl.workflows.run import Options, start_run

TUNING_SHARE = 0.04  # of the renderings: kept from the weights, to choose the post-processing on


def pretrain(
    landscapes: str | Path | Sequence[str | Path],
    out: str | Path,
    *,
    renderings: int = 400,
    model: str | Mapping[str, Any] | UNetConfig = "unet_pretraining",
    trainer: str | Mapping[str, Any] | TrainerConfig = "pretraining",
    **options: Unpack[Options],
) -> Path:
    """Train a U-Net on random renderings of landscapes alone. It resumes if it is interrupted.

    Args:
        landscapes: the `out` of `landscapes`, or a list of such folders and of their rasters.
        out: the folder to write into.
        renderings: how many to make and learn from.
        model: the U-Net's settings. It starts from the shipped model if `pretrained` is true and that fits.
        trainer: how a U-Net is trained: the name of a config in `configs/trainer/`, its keys, or a
            `TrainerConfig`.
        **options: the keys of every command, such as `seed`, `device` and `cache`.

    Returns:
        The folder of the bundle.

    Raises:
        InputError: if there is no landscape, or the model is not a U-Net with `normalise="robust"`.

    Examples:
        >>> bundle = ebia_dl.pretrain("runs/landscapes", "runs/pretrained", renderings=800)
    """
    given = [landscapes] if isinstance(landscapes, str | Path) else landscapes
    paths = [path for each in validate(list[FilePath], given, "landscapes") for path in find_landscapes(each)]
    if not paths:
        raise InputError("landscapes: give a folder that 'ebia landscapes' wrote.")
    config, settings = model_config(model), trainer_config(trainer)
    renderings = validate(Annotated[int, Field(ge=2)], renderings, "renderings")
    if not isinstance(config, UNetConfig) or config.temporal or config.radar or config.normalise != "robust":
        raise InputError("model: only a U-Net with normalise=robust, without radar, can be pretrained.")
    if settings.chip_size > (largest := SMALLEST * CELL_M // max(RESOLUTIONS)):
        raise InputError(f"trainer.chip_size: a rendering has only {largest} pixels a side.")
    record = {"landscapes": paths, "renderings": renderings, "model": config, "trainer": settings}
    with start_run("pretrain", out, record, options, uses_device=True) as run:
        from ebia_dl.routes.unet.pretraining import fit_to_renderings

        files = render_all(paths, renderings, config, run.runtime)
        kept_back = max(round(TUNING_SHARE * renderings), 1)
        training = TrainingOptions(settings, logs=run.folder / "logs")
        name = f"renderings of {len(paths)} landscapes"
        credits = [f"Pretraining landscapes {CREDIT}"]
        sites = [TrainingSite(name, dt.date.today().year, size, True, credits, {}) for size in RESOLUTIONS]
        bundle = fit_to_renderings(config, files[kept_back:], files[:kept_back], training, run.runtime)
        save_bundle(replace(bundle, sites=[*sites, *bundle.sites]), run.folder)
    return run.out


def render_all(landscapes: Sequence[Path], count: int, config: UNetConfig, runtime: Runtime) -> list[Path]:
    """The files of `count` renderings, of each landscape in turn. Those of an interrupted run are kept."""
    sources = [
        (path.name, size_and_mtime(path), size_and_mtime(path.with_suffix(".gpkg"))) for path in landscapes
    ]
    folder = runtime.scratch / "renderings" / digest(sources, config.small_weight, runtime.seed)
    files = [folder / f"{number}.safetensors" for number in range(count)]
    missing = [file for file in files if not file.exists()]
    list(runtime.map(partial(_render, landscapes, config, runtime.seed), missing, "Rendering"))
    return files


def _render(landscapes: Sequence[Path], config: UNetConfig, seed: int, file: Path) -> None:
    from ebia_dl.routes.unet.rendered import write_rendering

    number = int(file.stem)
    landscape = read_landscape(landscapes[number % len(landscapes)])
    made = render_at_random(landscape, np.random.default_rng([seed, number]))
    write_rendering(file, config, made.grid, made.composites, made.cover, made.settlements)
