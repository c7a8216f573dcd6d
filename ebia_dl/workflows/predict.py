"""The `predict` command."""

from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

import geopandas as gpd

from ebia_dl.config import Site
from ebia_dl.config.schema import validate
from ebia_dl.config.site_file import load_site
from ebia_dl.entities.attributes import settlement_table
from ebia_dl.errors import InputError
from ebia_dl.execution.runtime import Runtime
from ebia_dl.features.site_features import SiteFeatures
from ebia_dl.io.write_vectors import Format
from ebia_dl.routes import inference
from ebia_dl.routes.bundle import WORLD, load_bundle
from ebia_dl.routes.protocol import Bundle, uses_robust_normalisation
from ebia_dl.routes.results import SettlementMap
from ebia_dl.routes.trust import assess_trust
from ebia_dl.workflows.outputs import write_map
from ebia_dl.workflows.run import Options, start_run


def predict(
    site: str | Path | Site,
    checkpoint: str | Path = WORLD,
    out: str | Path = "runs/predict",
    *,
    formats: Sequence[Format] = (),
    adapt: bool = False,
    **options: Unpack[Options],
) -> gpd.GeoDataFrame:
    """Map a site with the bundle `checkpoint`, and return its settlements.

    Writes `settlements.gpkg` and a copy in each of `formats`; `trust.json`; and `landcover.tif` and
    `probability.tif` where the route has them. With `adapt`, a pretrained U-Net first trains briefly on what
    it is sure of at this site.
    """
    site, bundle, formats = (
        load_site(site),
        load_bundle(checkpoint),
        validate(list[Format], formats, "formats"),
    )
    if (adapt := validate(bool, adapt, "adapt")) and not uses_robust_normalisation(bundle.model.config):
        raise InputError("adapt: only world, or a model that started from it, can adapt to a site.")
    record = {"site": site, "checkpoint": checkpoint, "formats": formats, "adapt": adapt}
    with start_run("predict", out, record, options, uses_device=True) as run:
        inputs = inference.features_for(bundle, site, run.runtime)
        if adapt:
            from ebia_dl.routes.unet.adaptation import adapted  # it loads Lightning

            inference.check_resolution(bundle, site.name, inputs.grid.resolution)
            bundle = adapted(bundle, inputs, run.runtime)
        mapped = map_site(bundle, inputs, run.runtime)
        write_map(run.folder, mapped, site, run.runtime.workers, formats)
    return mapped.table


def map_site(bundle: Bundle, inputs: SiteFeatures, runtime: Runtime) -> SettlementMap:
    prediction, settlements = inference.run_inference(bundle, inputs, runtime)
    table = settlement_table(settlements, prediction.cover, inputs.grid, runtime)
    return SettlementMap(
        table, prediction, [bundle], assess_trust(bundle, inputs, prediction, settlements, runtime)
    )
