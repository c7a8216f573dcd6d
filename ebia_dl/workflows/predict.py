"""The `predict` command."""

from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

import geopandas as gpd

from ebia_dl.config import Site
from ebia_dl.config.schema import check
from ebia_dl.config.site_file import load_site
from ebia_dl.entities.attributes import settlement_table
from ebia_dl.features.inputs import Inputs
from ebia_dl.geo.export import Format
from ebia_dl.report.comparison import Mapped
from ebia_dl.routes import running
from ebia_dl.routes.bundle import WORLD, load_bundle
from ebia_dl.routes.protocol import Bundle, is_robust
from ebia_dl.routes.trust import assess_trust
from ebia_dl.support.errors import InputError
from ebia_dl.workflows.outputs import write_map
from ebia_dl.workflows.run import Options, start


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
    site, bundle, formats = load_site(site), load_bundle(checkpoint), check(list[Format], formats, "formats")
    if (adapt := check(bool, adapt, "adapt")) and not is_robust(bundle.model.config):
        raise InputError("adapt: only world, or a model that started from it, can adapt to a site.")
    record = {"site": site, "checkpoint": checkpoint, "formats": formats, "adapt": adapt}
    with start("predict", out, record, options, uses_device=True) as run:
        inputs = running.inputs_for(bundle, site, run.runtime)
        if adapt:
            from ebia_dl.routes.unet.adaptation import adapted  # it loads Lightning

            running.check_resolution(bundle, inputs)
            bundle = adapted(bundle, inputs, run.runtime)
        mapped = map_site(bundle, inputs)
        write_map(run.folder, mapped, inputs, formats)
    return mapped.table


def map_site(bundle: Bundle, inputs: Inputs) -> Mapped:
    prediction, settlements = running.apply(bundle, inputs, inputs.runtime)
    table = settlement_table(settlements, prediction.cover, inputs.grid, inputs.runtime)
    return Mapped(table, prediction, [bundle], assess_trust(bundle, inputs, prediction, settlements))
