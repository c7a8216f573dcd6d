"""The `sample` command."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Unpack

import geopandas as gpd
from pydantic import Field

from ebia_dl.config import ForestConfig, ModelConfig
from ebia_dl.config.models import model_config
from ebia_dl.config.schema import Count, validate
from ebia_dl.config.site_file import SiteLike, load_site
from ebia_dl.errors import InputError
from ebia_dl.evaluation.points import MOST_POINTS
from ebia_dl.outputs import file_names
from ebia_dl.outputs.labelling_files import write_labelling_files
from ebia_dl.outputs.run import Options, start_run
from ebia_dl.routes.protocol import LabelledSite
from ebia_dl.routes.rf.proposals import propose_objects


def sample(
    site: SiteLike,
    out: str | Path,
    *,
    count: int = 300,
    model: str | Mapping[str, Any] | ModelConfig = "rf",
    **options: Unpack[Options],
) -> gpd.GeoDataFrame:
    """Export a stratified sample of land-cover objects to label, as `objects.gpkg`, `.kml` and `.csv`.

    Any one of them, once labelled, serves as the site's `samples` for training `rf`.

    Args:
        site: a site file, its folder, the name of a config in `configs/site/`, or a `Site`.
        out: the folder to write into.
        count: about how many objects to draw.
        model: the settings of the forest whose objects these are.
        **options: the keys of every command, such as `seed`, `device` and `cache`.

    Returns:
        One row an object, with its `stratum`, `cover` and `area_ha`.

    Raises:
        InputError: if the site has no `land_cover`, or `out` holds objects that you have labelled.

    Examples:
        >>> objects = ebia_dl.sample("valley.yaml", "runs/sample", count=150)
    """
    site = replace(load_site(site), reference=None, samples=None)
    config, count = model_config(model), validate(Annotated[Count, Field(le=MOST_POINTS)], count, "count")
    if not isinstance(config, ForestConfig):
        raise InputError(f"model: objects are sampled for 'rf', not for '{config.route}'.")
    record = {"site": site, "count": count, "model": config}
    with start_run("sample", out, record, options, writes=file_names.labelling_files("objects")) as run:
        objects = propose_objects(config, LabelledSite.read(site, run.runtime), count, run.runtime)
        write_labelling_files(run.folder, "objects", objects)
    return objects
