"""Inference with any route: from a bundle and a site's features to settlements."""

from dataclasses import replace

from ebia_dl.config import Site
from ebia_dl.errors import InputError
from ebia_dl.imagery.features.composite_store import REFLECTANCE_STEP
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.imagery.site_imagery import SiteImagery, fetch_imagery
from ebia_dl.routes.postprocessing.attributes import settlement_table
from ebia_dl.routes.postprocessing.gaps import bridge_gaps
from ebia_dl.routes.postprocessing.vectoriser import Settlements, extract_settlements
from ebia_dl.routes.protocol import Bundle, Model, Prediction, uses_robust_normalisation
from ebia_dl.routes.registry import route_for
from ebia_dl.routes.results import SettlementMap
from ebia_dl.routes.trust import assess_trust
from ebia_dl.tiling.runtime import Runtime

RESOLUTION_TOLERANCE = 1.2
ON_HALF_STEPS = 0.2  # of the splits: about 0.9 are in a forest of rounded values, and 0.01 in any other


def as_mapped_by(bundle: Bundle, site: Site) -> Site:
    """The site with the bundle's entity. One that asks for another is refused."""
    if site.entity not in (None, bundle.entity):
        raise InputError(
            f"The model maps each {bundle.entity or 'settlement'}, and the 'entity' of {site.name} is "
            f"{site.entity}. Train one with 'ebia train', and give it as 'checkpoint'."
        )
    return replace(site, entity=bundle.entity, reference=None) if bundle.entity else site


def features_for(bundle: Bundle, site: Site, runtime: Runtime) -> SiteFeatures:
    return features_of(fetch_imagery(site, runtime), bundle)


def features_of(imagery: SiteImagery, bundle: Bundle) -> SiteFeatures:
    """A site's features, without those that the model never reads."""
    return SiteFeatures(
        imagery,
        with_indices=not uses_robust_normalisation(bundle.model.config),
        is_rounded=not _learnt_in_full_precision(bundle.model),
    )


def _learnt_in_full_precision(model: Model) -> bool:
    """Whether it is a forest from before the cache rounded the composite, which rounding would disturb.

    No format version tells. But a tree splits midway between two values, so the splits of a forest that
    learnt from rounded ones lie on half steps.
    """
    if "pixels.threshold" not in model.weights:
        return False
    splits = model.weights["pixels.threshold"][model.weights["pixels.left"] > 0]
    return bool(len(splits)) and bool((splits % (REFLECTANCE_STEP / 2) == 0).mean() < ON_HALF_STEPS)


def run_inference(bundle: Bundle, inputs: SiteFeatures, runtime: Runtime) -> tuple[Prediction, Settlements]:
    check_resolution(bundle, inputs.imagery.site.name, inputs.grid.resolution)
    prediction = route_for(bundle.model.config).predict(bundle.model, inputs, runtime)
    if prediction.wide_score:
        found = extract_settlements(bridge_gaps(prediction.wide_score), bundle.thresholds, runtime)
        return prediction, found.within(inputs.imagery.area & inputs.grid.box(), inputs.grid.resolution**2)
    score = bridge_gaps(prediction.score, inputs.imagery.mask_area)
    return prediction, extract_settlements(score, bundle.thresholds, runtime)


def check_resolution(bundle: Bundle, site_name: str, size: float) -> None:
    sizes = [site.resolution for site in bundle.sites]
    finest = 0 if uses_robust_normalisation(bundle.model.config) else min(sizes) / RESOLUTION_TOLERANCE
    if not finest <= size <= max(sizes) * RESOLUTION_TOLERANCE:
        nearest = min(sizes, key=lambda trained: abs(trained - size))
        raise InputError(
            f"The model was trained on pixels of {nearest:g} m, and {site_name} has {size:g} m. "
            f"Set site.resolution={nearest:g}, or train at this resolution."
        )


def map_site(bundle: Bundle, inputs: SiteFeatures, runtime: Runtime) -> SettlementMap:
    prediction, settlements = run_inference(bundle, inputs, runtime)
    table = settlement_table(settlements, prediction.cover, inputs.grid, runtime)
    trust = None if bundle.entity else assess_trust(bundle, inputs, prediction, settlements, runtime)
    return SettlementMap(table, prediction, [bundle], trust)
