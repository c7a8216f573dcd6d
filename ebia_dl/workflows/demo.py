"""The `demo` command."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Unpack

from pydantic import Field

from ebia_dl.config import TrainerConfig
from ebia_dl.config.models import trainer_config
from ebia_dl.config.schema import validate
from ebia_dl.simulate.site import SIZE, write_site
from ebia_dl.workflows.compare import DEFAULT_MODELS, Models, compare
from ebia_dl.workflows.run import Options, start_run

log = logging.getLogger(__name__)


def demo(
    out: str | Path,
    *,
    size: int = SIZE,
    models: Models = DEFAULT_MODELS,
    trainer: str | Mapping[str, Any] | TrainerConfig = "quick",
    **options: Unpack[Options],
) -> dict[str, Any]:
    """Simulate a site of `size` pixels a side into `site/`, and return what `compare` gives for it."""
    trainer, size = trainer_config(trainer), validate(Annotated[int, Field(ge=100, le=2000)], size, "size")
    with start_run("demo", out, {"size": size}, options) as run:
        log.info("Simulating a site")
        write_site(run.folder / "site", run.runtime, size)
    return compare(run.out / "site" / "site.yaml", out, models=models, trainer=trainer, **options)
