"""The `train` command."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Unpack

from ebia_dl.config import ModelConfig, TrainerConfig
from ebia_dl.config.models import model_config, trainer_config
from ebia_dl.config.site_file import SiteLike, load_site
from ebia_dl.errors import InputError
from ebia_dl.outputs import file_names
from ebia_dl.outputs.maps import write_outlines
from ebia_dl.outputs.run import Options, Run, start_run, warn_of_unused_trainer
from ebia_dl.routes.bundle import load_bundle, save_bundle
from ebia_dl.routes.protocol import Bundle, LabelledSite, TrainingOptions
from ebia_dl.routes.training import train_model

MAX_RESOLUTION_RATIO = 2


def train(
    site: SiteLike | None = None,
    *,
    out: str | Path,
    sites: Sequence[SiteLike] = (),
    model: str | Mapping[str, Any] | ModelConfig = "unet",
    trainer: str | Mapping[str, Any] | TrainerConfig = "default",
    checkpoint: str | Path | None = None,
    **options: Unpack[Options],
) -> Path:
    """Train a model on one site or several.

    An interrupted training resumes when it is started again with the same arguments.

    Args:
        site: a site file, its folder, the name of a config in `configs/site/`, or a `Site`.
        out: the folder to write into.
        sites: several sites, in place of `site` or beside it.
        model: the name of a config in `configs/model/`, its keys, or its dataclass.
        trainer: how a U-Net is trained: the name of a config in `configs/trainer/`, its keys, or a
            `TrainerConfig`.
        checkpoint: the bundle of a U-Net to fine-tune. Its architecture overrules that of `model`.
        **options: the keys of every command, such as `seed`, `device` and `cache`.

    Returns:
        The folder of the bundle, which `predict` takes as its `checkpoint`.

    Raises:
        InputError: if a site lacks the labels or bands that the route needs.

    Examples:
        >>> bundle = ebia_dl.train("valley.yaml", out="runs/model", trainer={"max_steps": 500})
    """
    if not isinstance(sites, list | tuple):
        raise InputError("sites: give a list, as in sites=[a.yaml,b.yaml].")
    if site is not None:
        sites = [site, *sites]
    if not (loaded := [load_site(each) for each in sites]):
        raise InputError("site: this key is needed. Give a site file, or several as sites=[a.yaml,b.yaml].")
    config, settings = model_config(model), trainer_config(trainer)
    if checkpoint and config.route != "unet":
        raise InputError(f"checkpoint: only a U-Net can be fine-tuned, not '{config.route}'.")
    parent = load_bundle(checkpoint) if checkpoint else None
    record = {"sites": loaded, "model": config, "trainer": settings, "checkpoint": checkpoint}
    with start_run(
        "train", out, record, options, writes=file_names.training_files(), uses_device=True
    ) as run:
        warn_of_unused_trainer([config], settings)
        examples = [LabelledSite.read(each, run.runtime) for each in loaded]
        sizes = [each.grid.resolution for each in examples]
        if max(sizes) > MAX_RESOLUTION_RATIO * min(sizes):
            raise InputError(
                f"The sites have pixels of {min(sizes):g} to {max(sizes):g} m. Give them one 'resolution'."
            )
        bundle = train_model(
            config, examples, TrainingOptions(settings, parent, run.folder / "logs"), run.runtime
        )
        save_bundle(bundle, run.folder)
    return run.out


def train_and_save(config: ModelConfig, settings: TrainerConfig, example: LabelledSite, run: Run) -> Bundle:
    """As a part of another command: the model goes into `model/`, and its outlines beside that."""
    write_outlines(run.folder, example)
    training = TrainingOptions(settings, logs=run.folder / "model" / "logs")
    bundle = train_model(config, [example], training, run.runtime)
    save_bundle(bundle, run.folder / "model")
    return bundle
