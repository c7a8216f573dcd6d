"""The `demo` command."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Unpack

from pydantic import Field

from ebia_dl.config import TrainerConfig
from ebia_dl.config.models import Models, trainer_config
from ebia_dl.config.schema import validate
from ebia_dl.config.variables import show_as
from ebia_dl.outputs.file_names import geopackages, within
from ebia_dl.outputs.record import record_name
from ebia_dl.outputs.run import Options, start_run
from ebia_dl.simulate.site import SIZE, YEAR, write_site
from ebia_dl.workflows.compare import DEFAULT_MODELS, compare, compare_files, configs_and_checkpoints

log = logging.getLogger(__name__)


def demo(
    out: str | Path,
    *,
    size: int = SIZE,
    models: Models = DEFAULT_MODELS,
    trainer: str | Mapping[str, Any] | TrainerConfig = "quick",
    **options: Unpack[Options],
) -> dict[str, Any]:
    """Simulate a site into `site/`, and run `compare` on it.

    Args:
        out: the folder to write into.
        size: the pixels along each side of the site, from 100 to 2,000.
        models: names of configs in `configs/model/`, or a mapping from names of your own to settings.
        trainer: how a U-Net is trained: the name of a config in `configs/trainer/`, its keys, or a
            `TrainerConfig`.
        **options: the keys of every command, such as `seed`, `device` and `cache`.

    Returns:
        What `compare` returns.

    Raises:
        InputError: if a value cannot be used.

    Examples:
        >>> metrics = ebia_dl.demo("runs/demo", size=200, models=["rf"])
    """
    trainer = trainer_config(trainer)
    size = validate(Annotated[int, Field(ge=100, le=2000)], size, "size")
    configs, checkpoints = configs_and_checkpoints(models)
    of_site = ["site.yaml", "landcover.tif", *geopackages("reference", "villages")]
    writes = [
        *within("site", of_site),
        *compare_files(YEAR, [*configs, *checkpoints]),
        record_name("compare"),
    ]
    # `compare` starts any cluster itself.
    with start_run("demo", out, {"size": size}, {**options, "scheduler": None}, writes=writes) as run:
        log.info("Simulating a site")
        site = write_site(run.folder / "site", run.runtime, size)
        show_as(run.folder, run.out)
        return compare(site, run.folder, models=models, trainer=trainer, **options)
