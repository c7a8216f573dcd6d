"""What a route takes and gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol, TypeGuard

import shapely

from ebia_dl.common.arrays import Array
from ebia_dl.common.hashing import digest
from ebia_dl.config import ModelConfig, PostprocessConfig, Site, TrainerConfig, UNetConfig
from ebia_dl.errors import InputError
from ebia_dl.geo.grid import Grid
from ebia_dl.imagery.features.ancillary import RADAR
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.imagery.site_imagery import fetch_imagery
from ebia_dl.labels.reference import Labels, read_labels
from ebia_dl.tiling.raster import Raster
from ebia_dl.tiling.runtime import Runtime

ENOUGH_OUTLINES = 20

VALIDATION_PICTURE = "validation.png"  # among a training's logs


@dataclass(frozen=True)
class LabelledSite:
    """A site to learn from."""

    inputs: SiteFeatures
    labels: Labels

    @classmethod
    def read(cls, site: Site, runtime: Runtime) -> "LabelledSite":
        imagery = fetch_imagery(site, runtime)
        labels = read_labels(site, imagery.grid, imagery.area, runtime, imagery.series)
        return cls(SiteFeatures(imagery), labels)

    @property
    def site(self) -> Site:
        return self.inputs.imagery.site

    @property
    def grid(self) -> Grid:
        return self.inputs.grid


@dataclass(frozen=True)
class Model:
    """A trained model, as plain data."""

    config: ModelConfig
    bands: Sequence[str]
    weights: Mapping[str, Array]
    normalisation: Mapping[str, Sequence[float]] = field(default_factory=dict)  # a band's mean and spread
    details: Mapping[str, Any] = field(default_factory=dict)  # what training found, as JSON
    foreign_code: str | None = None  # what a loaded bundle would import, until the user has allowed it

    def trusted(self, trust_code: bool) -> "Model":
        """The model, free to import the network that it names, if there is none or the user trusts it."""
        if self.foreign_code and not trust_code:
            raise InputError(
                f"The bundle would import and run {self.foreign_code}. If you trust the bundle and that "
                "code, give trust_code=true."
            )
        return replace(self, foreign_code=None) if self.foreign_code else self

    @cached_property
    def key(self) -> str:
        return digest(
            self.config, self.bands, self.normalisation, *(self.weights[n] for n in sorted(self.weights))
        )


@dataclass(frozen=True)
class Ground:
    crs: str
    wkt: str  # its polygons


@dataclass(frozen=True)
class TrainingSite:
    name: str
    year: int
    resolution: float
    simulated: bool
    credits: Sequence[str]
    statistics: Mapping[str, tuple[float, float]]  # the mean and spread of each feature
    ground: Ground | None = None  # whose labels were used
    tuning_only: bool = False  # whether they chose only the post-processing
    entity: str | None = None  # what its labels show, if that is not settlements


@dataclass(frozen=True)
class Bundle:
    model: Model
    thresholds: PostprocessConfig
    seed: int
    sites: Sequence[TrainingSite]  # its own, and then those of the model that it started from

    @property
    def entity(self) -> str | None:
        return self.sites[0].entity


@dataclass(frozen=True)
class Prediction:
    score: Raster  # 0 to 1; NaN where never seen
    cover: Raster | None = None
    is_probability: bool = True
    wide_score: Raster | None = None  # it goes on beyond the site's area, so that villages there are whole


@dataclass(frozen=True)
class TrainingOptions:
    """What only a network's training needs."""

    trainer: TrainerConfig = field(default_factory=TrainerConfig)
    start: Bundle | None = None  # to fine-tune
    logs: Path | None = None


@dataclass(frozen=True)
class FitResult:
    model: Model
    # For choosing the post-processing: the score of each example, held out where the route can.
    held_out_scores: Sequence[Raster] | None = None
    parent: Bundle | None = None  # whose weights it started from
    # The ground of each example in two halves, if each was scored by a model that learnt from the other.
    halves: Sequence[Sequence[shapely.Geometry]] = ()


class Route(Protocol):
    """Each route is a module with these functions. `bundle` saves and loads the models of all."""

    def fit(
        self, config: Any, examples: Sequence[LabelledSite], training: TrainingOptions, runtime: Runtime
    ) -> FitResult: ...

    def predict(self, model: Model, inputs: SiteFeatures, runtime: Runtime) -> Prediction: ...


def uses_robust_normalisation(config: ModelConfig) -> bool:
    """Whether it is a U-Net that takes any calibration, and averages pixels that are finer than it knows."""
    return isinstance(config, UNetConfig) and config.normalise == "robust"


def is_pretrained(parent: Bundle | None) -> TypeGuard[Bundle]:
    return parent is not None and uses_robust_normalisation(parent.model.config)


def knows_entity(parent: Bundle | None, examples: Sequence[LabelledSite]) -> TypeGuard[Bundle]:
    """Whether `parent` maps what the `examples` show."""
    return parent is not None and parent.entity == examples[0].site.entity


def count_outlines(examples: Sequence[LabelledSite]) -> int:
    return sum(len(each.labels.settlements) for each in examples)


def is_few_shot(parent: Bundle | None, examples: Sequence[LabelledSite]) -> TypeGuard[Bundle]:
    """Whether `parent` is pretrained, and `examples` have too few outlines to depart far from it."""
    return (
        knows_entity(parent, examples)
        and is_pretrained(parent)
        and count_outlines(examples) < ENOUGH_OUTLINES
    )


def shared_features(examples: Sequence[LabelledSite], radar: bool) -> list[str]:
    """The features of the composite that every example has, and radar if it is asked for."""
    first, *others = (example.inputs.make_composite().names for example in examples)
    features = [name for name in first if all(name in names for names in others)]
    if radar:
        features.append(RADAR)
    return features
