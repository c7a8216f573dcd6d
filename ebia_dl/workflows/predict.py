"""The `predict` command."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Unpack

import geopandas as gpd

from ebia_dl.config import ModelConfig, PostprocessConfig, Site, ThresholdConfig, Zones
from ebia_dl.config.schema import FilePath, validate
from ebia_dl.config.site import OrOne, ZonesKey
from ebia_dl.config.site_file import SiteLike, load_site
from ebia_dl.errors import InputError
from ebia_dl.io.vectors.writing import Format
from ebia_dl.io.vectors.zones import read_zones
from ebia_dl.outputs import file_names
from ebia_dl.outputs.maps import write_map, write_zones
from ebia_dl.outputs.report.comparison import site_page
from ebia_dl.outputs.report.page import write_report
from ebia_dl.outputs.run import Options, start_run
from ebia_dl.routes import inference
from ebia_dl.routes.bundle import WORLD, load_bundle
from ebia_dl.routes.inference import map_site
from ebia_dl.routes.protocol import uses_robust_normalisation
from ebia_dl.tiling.console import warn_of_unused

log = logging.getLogger(__name__)

LABEL_KEYS = ("reference", "reference_area", "no_settlement", "min_area_ha", "land_cover", "samples")


def predict(
    site: SiteLike,
    checkpoint: str | Path = WORLD,
    out: str | Path = "runs/predict",
    *,
    postprocess: Mapping[str, Any] | PostprocessConfig | None = None,
    formats: Sequence[Format] = (),
    zones: str | Path | Mapping[str, Any] | Zones | None = None,
    adapt: bool = False,
    report: bool = True,
    extra_bands: Sequence[str | Path] = (),
    **options: Unpack[Options],
) -> gpd.GeoDataFrame:
    """Map a site with a trained model.

    Writes `settlements.gpkg`, `trust.json`, `report.html` and a picture, `figures/map.png`; and
    `landcover.tif` and `probability.tif` where the route has them. A model of another entity names the map
    after it, as `lake.gpkg`.

    Args:
        site: a site file, its folder, the name of a config in `configs/site/`, or a `Site`.
        checkpoint: the folder of a bundle, or the name of one that ships with the package.
        out: the folder to write into.
        postprocess: keys of `PostprocessConfig`, in place of the bundle's. A lower `threshold` lowers
            `min_confidence` in proportion, unless you give that too.
        formats: further copies of the settlements: `geoparquet`, `geojson`, `shapefile` or `kml`.
        zones: districts to sum by in `zones.csv`: a polygon file, or the keys of `Zones`.
        adapt: first train a pretrained U-Net briefly on its own confident predictions at this site.
        report: false leaves out the report and its picture, which saves time over many sites.
        extra_bands: for a U-Net that was trained with rasters of your own: such rasters, in the same order.
        **options: the keys of every command, such as `seed`, `device` and `cache`.

    Returns:
        One row a settlement, with its `area_ha`, `confidence` and shares of land cover.

    Raises:
        InputError: if the imagery lacks the model's bands, or has pixels of a size that it cannot take.

    Examples:
        >>> settlements = ebia_dl.predict("plateau.yaml", "runs/model", "runs/plateau")
        >>> settlements["area_ha"].sum()
    """
    bundle = load_bundle(checkpoint)
    bundle = replace(bundle, thresholds=_with_keys(bundle.thresholds, postprocess))
    site = inference.as_mapped_by(bundle, load_site(site))
    formats = validate(list[Format], formats, "formats")
    if (adapt := validate(bool, adapt, "adapt")) and not uses_robust_normalisation(bundle.model.config):
        raise InputError("adapt: only world, or a model that started from it, can adapt to a site.")
    report = validate(bool, report, "report")
    extra = validate(Annotated[list[FilePath], OrOne], extra_bands, "extra_bands")
    if extra and bundle.model.config.route != "unet":
        raise InputError("extra_bands: only a U-Net that was trained with them takes them.")
    districts = validate(ZonesKey, zones, "zones")
    record = {
        "site": site,
        "checkpoint": checkpoint,
        "postprocess": bundle.thresholds,
        "formats": formats,
        "zones": districts,
        "adapt": adapt,
        "report": report,
        "extra_bands": extra,
    }
    writes = file_names.map_files(formats, site.entity)
    writes += file_names.map_report_files(site.year) if report else []
    writes += [file_names.ZONES] if districts else []
    with start_run("predict", out, record, options, writes=writes, uses_device=True) as run:
        _warn_of_unused(site, bundle.model.config)
        borders = read_zones(districts) if districts else None
        inputs = replace(inference.features_for(bundle, site, run.runtime), extra_bands=extra)
        if adapt:
            from ebia_dl.routes.unet.training.adaptation import self_train  # it loads Lightning

            inference.check_resolution(bundle, site.name, inputs.grid.resolution)
            bundle = self_train(bundle, inputs, run.runtime)
        mapped = map_site(bundle, inputs, run.runtime)
        write_map(run.folder, mapped, site, run.runtime.workers, formats)
        if borders is not None:
            write_zones(run.folder, borders, mapped, inputs.imagery)
        if report:
            write_report(run.folder, site_page(inputs, None, mapped, run.warnings, with_training=False))
    return mapped.table


def _with_keys(own: PostprocessConfig, given: object) -> PostprocessConfig:
    if isinstance(given, PostprocessConfig):
        given = {
            key: value for key, value in vars(given).items() if value != getattr(PostprocessConfig(), key)
        }
    keys = validate(dict[str, Any], {} if given is None else given, "postprocess")
    chosen: PostprocessConfig = validate(PostprocessConfig, vars(own) | keys, "postprocess")
    chosen = replace(chosen, **{name: getattr(own, name) for name in chosen.open_choices})
    assert chosen.threshold and own.threshold
    if keys.get("min_confidence") is None and own.min_confidence and chosen.threshold < own.threshold:
        return replace(chosen, min_confidence=own.min_confidence * chosen.threshold / own.threshold)
    return chosen


def _warn_of_unused(site: Site, config: ModelConfig) -> None:
    if given := [f"'{key}'" for key in LABEL_KEYS if getattr(site, key) is not None]:
        log.warning(
            "'predict' neither learns nor scores, so it does not use the site's %s.", ", ".join(given)
        )
    if not isinstance(config, ThresholdConfig):
        unused = {"radar": site.radar and not config.radar, "night_lights": site.night_lights}
        warn_of_unused("The model does not take it", **unused)
