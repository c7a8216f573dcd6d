"""Inference with any route: from a bundle and a site's features to settlements."""

from ebia_dl.config import Site
from ebia_dl.entities.postprocess import Settlements, extract_settlements
from ebia_dl.errors import InputError
from ebia_dl.execution.runtime import Runtime
from ebia_dl.features.site_features import SiteFeatures
from ebia_dl.geo.grid import Grid
from ebia_dl.imagery.site_imagery import SiteImagery
from ebia_dl.routes.protocol import (
    Bundle,
    Prediction,
    uses_robust_normalisation,
)
from ebia_dl.routes.registry import route_for

RESOLUTION_TOLERANCE = 1.2


def features_for(bundle: Bundle, site: Site, runtime: Runtime, grid: Grid | None = None) -> SiteFeatures:
    """A site's features, without those that the model never reads."""
    return SiteFeatures(
        SiteImagery(site, runtime, grid), with_indices=not uses_robust_normalisation(bundle.model.config)
    )


def run_inference(bundle: Bundle, inputs: SiteFeatures, runtime: Runtime) -> tuple[Prediction, Settlements]:
    check_resolution(bundle, inputs.imagery.site.name, inputs.grid.resolution)
    prediction = route_for(bundle.model.config).predict(bundle.model, inputs, runtime)
    return prediction, extract_settlements(prediction.score, bundle.thresholds, runtime)


def check_resolution(bundle: Bundle, site_name: str, size: float) -> None:
    sizes = [site.resolution for site in bundle.sites]
    finest = 0 if uses_robust_normalisation(bundle.model.config) else min(sizes) / RESOLUTION_TOLERANCE
    if not finest <= size <= max(sizes) * RESOLUTION_TOLERANCE:
        nearest = min(sizes, key=lambda trained: abs(trained - size))
        raise InputError(
            f"The model was trained on pixels of {nearest:g} m, and {site_name} has {size:g} m. "
            f"Set site.resolution={nearest:g}, or train at this resolution."
        )
