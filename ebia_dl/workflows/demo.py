"""The `demo` command."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Unpack

from ebia_dl.config import TrainerConfig
from ebia_dl.config.models import trainer_config
from ebia_dl.simulate.site import write_site
from ebia_dl.workflows.compare import DEFAULT_MODELS, Models, compare
from ebia_dl.workflows.run import Options, start

log = logging.getLogger(__name__)


def demo(
    out: str | Path,
    *,
    models: Models = DEFAULT_MODELS,
    trainer: str | Mapping[str, Any] | TrainerConfig = "quick",
    **options: Unpack[Options],
) -> dict[str, Any]:
    """Simulate a site into `site/`, compare the routes on it, and return the content of `metrics.json`."""
    trainer = trainer_config(trainer)
    with start("demo", out, {}, options) as run:
        log.info("Simulating a site")
        write_site(run.folder / "site", run.runtime)
    return compare(run.out / "site" / "site.yaml", out, models=models, trainer=trainer, **options)
