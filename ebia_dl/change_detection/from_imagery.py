"""The history of a site from its imagery: each year mapped, the years compared, and all decided together."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from ebia_dl.change_detection.detail import local_contrast
from ebia_dl.change_detection.evidence import Comparisons, Epoch, pairs_to_compare
from ebia_dl.change_detection.quality import POOR_WEIGHT, year_weights
from ebia_dl.change_detection.series import ChangeSeries, Rules, build_change_series
from ebia_dl.change_detection.years import naming
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.routes.inference import map_site
from ebia_dl.routes.protocol import Bundle
from ebia_dl.routes.results import SettlementMap
from ebia_dl.routes.unet.training.fine_tuning import misfit_of_imagery
from ebia_dl.tiling.runtime import Runtime

log = logging.getLogger(__name__)


def map_each_year(
    inputs: Mapping[int, SiteFeatures], bundle: Bundle, runtime: Runtime
) -> dict[int, SettlementMap]:
    maps = {}
    for year, each in inputs.items():
        log.info("Mapping %d", year)
        with naming(year):
            maps[year] = map_site(bundle, each, runtime)
    return maps


def follow_imagery(
    inputs: Sequence[SiteFeatures], maps: Mapping[int, SettlementMap], rules: Rules, runtime: Runtime
) -> tuple[ChangeSeries, list[str]]:
    """The series, and the credits of the data that the pair network learnt from."""
    details = [local_contrast(each.make_composite(), runtime) for each in inputs]
    scores = [mapped.prediction.score for mapped in maps.values() if mapped.prediction]
    polygons = [mapped.table.geometry.to_numpy() for mapped in maps.values()]
    weights = year_weights(scores, details, runtime)
    epochs = [Epoch(*each) for each in zip(maps, scores, polygons, details, weights, strict=True)]
    comparisons, credits = _compare(inputs)
    thresholds, area = maps[min(maps)].bundles[0].thresholds, inputs[0].imagery.mask_area
    series = build_change_series(epochs, comparisons, thresholds, rules, runtime, area)
    return replace(series, trend=series.trend.join(_quality(maps, epochs).round(2))), credits


def _compare(inputs: Sequence[SiteFeatures]) -> tuple[Comparisons, list[str]]:
    """What the pair network sees, and the credits of its data."""
    if misfits := [misfit for each in inputs if (misfit := misfit_of_imagery(each.imagery))]:
        log.warning(
            "The network that compares two years cannot take %s. Change is told from the separate maps, "
            "which find less of it.",
            misfits[0],
        )
        return {}, []
    from ebia_dl.routes.unet.inference.pairs import compare_years, pair_credits  # it loads torch

    comparisons = {}
    for one, other in pairs_to_compare(len(inputs)):
        log.info("Comparing %d with %d", inputs[one].imagery.site.year, inputs[other].imagery.site.year)
        comparisons[one, other] = compare_years(inputs[one], inputs[other])
    return comparisons, pair_credits()


def _quality(maps: Mapping[int, SettlementMap], epochs: Sequence[Epoch]) -> pd.DataFrame:
    """One row a year: the trust in its own map, how much it counts, and whether its imagery is poor."""
    trust = pd.Series([mapped.trust and mapped.trust.trust for mapped in maps.values()], dtype=float)
    weight = pd.Series([epoch.weight for epoch in epochs])
    if poor := [str(epoch.year) for epoch in epochs if epoch.weight < POOR_WEIGHT]:
        log.warning(
            "The imagery of %s is poorer than that of other years, and counts for less.", ", ".join(poor)
        )
    return pd.DataFrame({"trust": trust, "weight": weight, "poor_imagery": weight < POOR_WEIGHT})
