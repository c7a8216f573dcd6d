"""The `sample` command."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import geopandas as gpd

from ebia_dl.config import ForestConfig, ModelConfig, Site
from ebia_dl.config.models import model_config
from ebia_dl.config.schema import Count, validate
from ebia_dl.config.site_file import load_site
from ebia_dl.errors import InputError
from ebia_dl.routes.protocol import LabelledSite
from ebia_dl.routes.rf.proposals import propose_objects
from ebia_dl.workflows.run import Options, start_run
from ebia_dl.workflows.sheets import write_sheets


def sample(
    site: str | Path | Site,
    out: str | Path,
    *,
    count: int = 300,
    model: str | Mapping[str, Any] | ModelConfig = "rf",
    **options: Unpack[Options],
) -> gpd.GeoDataFrame:
    """Export a stratified sample of land-cover objects to label, as `objects.gpkg`, `.kml` and `.csv`.

    Any one of them, once labelled, serves as the site's `samples` for training `rf`.
    """
    site = replace(load_site(site), reference=None, samples=None)
    config, count = model_config(model), validate(Count, count, "count")
    if not isinstance(config, ForestConfig):
        raise InputError(f"model: objects are sampled for 'rf', not for '{config.route}'.")
    with start_run("sample", out, {"site": site, "count": count, "model": config}, options) as run:
        objects = propose_objects(config, LabelledSite.read(site, run.runtime), count, run.runtime)
        write_sheets(run, "objects", objects)
    return objects
