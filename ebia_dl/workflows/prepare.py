"""The `prepare` command."""

from pathlib import Path
from typing import Unpack

import numpy as np

from ebia_dl.config import Site
from ebia_dl.config.site_file import load_site
from ebia_dl.features.inputs import Inputs
from ebia_dl.geo.geotiff import write_geotiff
from ebia_dl.geo.layer import View
from ebia_dl.workflows.run import Options, start


def prepare(site: str | Path | Site, out: str | Path, **options: Unpack[Options]) -> Path:
    """Write a site's `composite.tif`, and in `observations.tif` how often each pixel was seen clear.

    Returns the path of the composite.
    """
    site = load_site(site)
    with start("prepare", out, {"site": site}, options) as run:
        composite, workers = Inputs(site, run.runtime).composite, run.runtime.workers
        write_geotiff(run.folder / "composite.tif", composite, composite.names, np.nan, workers=workers)
        counts = View(composite.grid, composite.key, composite.observations)
        write_geotiff(run.folder / "observations.tif", counts, ["clear_observations"], None, workers=workers)
    return run.out / "composite.tif"
