"""The settings of each route and of training. `configs/model/` and `configs/trainer/` explain the keys."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

import yaml
from pydantic import AfterValidator, Field, JsonValue, PlainSerializer, WrapValidator

from ebia_dl.common.resources import resource_path
from ebia_dl.config.components import Component
from ebia_dl.config.schema import Count, NotNegative, Number, Positive, Share, settings, validate
from ebia_dl.errors import InputError, suggest

Fraction = Annotated[Number, Field(gt=0, lt=1)]
AUTO = "auto"
SHALLOW = "shallow"  # the encoder of a U-Net that starts from scratch
FINE_RESNET = "fine_resnet18"
NEAR_RESNET = "near_resnet18"  # the same without its coarsest stage, so it sees less far
WIDE_RESNET = "near_wide_resnet18"  # that of world: the last one, with more filters inside its blocks
RESNETS = (FINE_RESNET, NEAR_RESNET, WIDE_RESNET)


@settings
class PostprocessConfig:
    """From scores to polygons.

    Those of the first four that are left at `None` are chosen on the training area; with under 20 outlines, a
    U-Net that starts from the shipped model keeps that model's.

    Args:
        threshold: the score above which a pixel is settlement.
        closing_m: the widest gap that a morphological closing bridges.
        smoothing_m: the standard deviation of a Gaussian filter.
        min_confidence: the lowest mean score of a small settlement that is kept.
        max_hole_ha: smaller holes are filled.
        subpixel: trace outlines between pixel centres; false follows pixel edges.
        always_keep_ha: a settlement of this size is kept whatever its mean score; `None` exempts none.

    Examples:
        >>> PostprocessConfig(threshold=0.5, max_hole_ha=10)
    """

    threshold: Fraction | None = None
    closing_m: NotNegative | None = None
    smoothing_m: NotNegative | None = None
    min_confidence: Share | None = None
    max_hole_ha: NotNegative = 25
    subpixel: bool = True
    always_keep_ha: Positive | None = 25

    @property
    def open_choices(self) -> list[str]:
        """The keys that are left to be chosen."""
        choices = ("threshold", "closing_m", "smoothing_m", "min_confidence")
        return [name for name in choices if getattr(self, name) is None]


UNPROCESSED = PostprocessConfig(
    threshold=0.5, closing_m=0, smoothing_m=0, min_confidence=0, max_hole_ha=0, subpixel=False
)


@settings
class _PixelForestConfig:
    trees: Count = 200
    pixels_per_class: Annotated[int, Field(ge=4)] = 469
    test_share: Annotated[Number, Field(ge=0, lt=1)] = 0.25
    remove_roads: bool = True
    radar: bool = False


@settings
class ForestConfig(_PixelForestConfig):
    """The hierarchical random forest of Wang et al. 2025.

    Args:
        trees: in a forest.
        pixels_per_class: how many pure pixels of each land cover are drawn.
        test_share: the share of those pixels that is kept back to measure the pixel forest.
        remove_roads: relabel built pixels that lie on a line.
        radar: add the site's mean VV to the features.
        route: names the route in configs and bundles.
        connectivity: 4 or 8 neighbours make an object.
        neighbour_m: the distance within which objects are neighbours.
        objects_per_class: how many objects of each kind to learn from; `None` takes all that are labelled.
            A site's `samples` are taken in their place, unless this is `None` and it has a `reference`.
        draw: whether an object's chance of being drawn goes with its `area`, or is `uniform`.
        leave_one_out: also measure the object forest by leave-one-out, which trains a forest for each object.
        postprocess: how scores become polygons.

    Examples:
        >>> ForestConfig(trees=100, objects_per_class=None)
    """

    route: Literal["rf"] = "rf"
    connectivity: Literal[4, 8] = 4
    neighbour_m: Positive = 30
    objects_per_class: Count | None = 150
    draw: Literal["area", "uniform"] = "area"
    leave_one_out: bool = False
    postprocess: PostprocessConfig = PostprocessConfig()


@settings
class BufferConfig(_PixelForestConfig):
    """Built pixels plus a buffer: the simple baseline of Wang et al. 2025, §5.1.

    Args:
        trees: in a forest.
        pixels_per_class: how many pure pixels of each land cover are drawn.
        test_share: the share of those pixels that is kept back to measure the pixel forest.
        remove_roads: relabel built pixels that lie on a line.
        radar: add the site's mean VV to the features.
        route: names the route in configs and bundles.
        buffer_m: the width of the buffer.
        postprocess: how scores become polygons.

    Examples:
        >>> BufferConfig(buffer_m=60)
    """

    route: Literal["built_buffer"] = "built_buffer"
    buffer_m: NotNegative = 30
    postprocess: PostprocessConfig = UNPROCESSED


@settings
class UNetConfig:
    """One U-Net with a settlement head and a land-cover head.

    Args:
        route: names the route in configs and bundles.
        encoder: `near_wide_resnet18`, `shallow`, `near_resnet18`, `fine_resnet18`, or any encoder of
            segmentation-models-pytorch (smp). `auto` is the first where training starts from the shipped
            model, and else the second.
        encoder_weights: for any encoder but `shallow`: `imagenet`, the name of torchgeo's weights, or a state
            dict's file.
        widths: the channels at each level, finest first. Our three ResNets have their own.
        temporal: put a temporal encoder, which sees every date, in front of the U-Net.
        dates_per_chip: how many dates a temporal chip has in training.
        radar: add the site's mean VV to the features.
        normalise: against the quantiles of the land nearby (`robust`), the training sites' statistics
            (`bundle`) or each pixel's surroundings (`local`). `auto` is `robust` where training starts from
            the shipped model, and else `bundle`.
        cover_weight: the weight of the land-cover loss.
        small_weight: a settlement's pixels are weighted by its area to the minus this power.
        focus: the share of chips that is cut at settlements.
        decoys: the share that is cut at built land which is no settlement.
        jitter: the random gain and shift of each band, in standard deviations.
        flips: average the prediction with that of the image turned by 180°.
        postprocess: how scores become polygons.
        pretrained: start from the shipped model, where it fits these settings.
        architecture: with an encoder of smp, any of its architectures.
        architecture_args: further arguments of that architecture.
        network: a module of your own, as `{"_target_": "my_models.MyNet"}`.

    Examples:
        >>> UNetConfig(encoder="resnet18", architecture="fpn")
    """

    route: Literal["unet"] = "unet"
    encoder: str = AUTO
    encoder_weights: str | None = None
    widths: Annotated[tuple[Count, ...], Field(min_length=2, max_length=5)] = (24, 32, 64, 96)
    temporal: bool = False
    dates_per_chip: Count = 12
    radar: bool = False
    normalise: Literal["auto", "robust", "bundle", "local"] = "auto"
    cover_weight: NotNegative = 0.7
    small_weight: Share = 0.3
    focus: Share = 0.4
    decoys: Share = 0.3
    jitter: NotNegative = 0.04
    flips: bool = True
    postprocess: PostprocessConfig = PostprocessConfig()
    pretrained: bool = True
    architecture: Annotated[str, AfterValidator(str.lower)] = "unet"
    architecture_args: dict[str, JsonValue] | None = None
    network: Component | None = None

    def __post_init__(self) -> None:
        is_smp = self.architecture != "unet" or bool(self.architecture_args)
        if self.network and (is_smp or self.encoder not in (AUTO, SHALLOW)):
            raise ValueError("a 'network' of your own takes neither 'architecture' nor 'encoder'")
        if is_smp and self.encoder in (AUTO, SHALLOW, *RESNETS):
            raise ValueError("'architecture' and its arguments need an 'encoder' of smp, such as resnet18")
        if self.temporal and (self.radar or self.normalise == "local"):
            raise ValueError("the temporal U-Net takes neither 'radar' nor 'normalise: local'")
        if self.normalise == "robust" and (self.temporal or self.radar):
            raise ValueError("'normalise: robust' takes neither 'temporal' nor 'radar'")
        if self.encoder in RESNETS and (self.temporal or self.radar or self.normalise in ("bundle", "local")):
            raise ValueError(
                f"'{self.encoder}' needs 'normalise: robust', and neither 'temporal' nor 'radar'"
            )

    def from_scratch(self) -> Self:
        """These settings with each `auto` chosen for a training that does not start from a shipped model."""
        normalise = self.normalise
        if normalise == "auto":
            normalise = "robust" if self.encoder in RESNETS else "bundle"
        return replace(self, encoder=SHALLOW if self.encoder == AUTO else self.encoder, normalise=normalise)


@settings
class ThresholdConfig:
    """The pixel and object thresholds of Xu 2021.

    Args:
        route: names the route in configs and bundles.
        archive_years: the span of the NDVI slope.
        min_archive_years: with scenes of fewer years, the slope test is left out.
        water_mndwi: the MNDWI above which a pixel is water.
        seed_depth: how deep a minimum of the gradient must be to seed a segment, in units of 0.1 NDVI, 0.1
            NDBI or 2 dB.
        merge_distance: closer neighbours are merged, in the same units.
        samples: how many pixels of each class are drawn.
        level: the confidence level of the ellipses.
        max_night_light: brighter land is town, and is masked.
        postprocess: how scores become polygons.

    Examples:
        >>> ThresholdConfig(max_night_light=20)
    """

    route: Literal["threshold"] = "threshold"
    archive_years: Count = 32
    min_archive_years: Annotated[int, Field(ge=3)] = 10
    water_mndwi: Number = 0.0
    seed_depth: Positive = 0.1
    merge_distance: NotNegative = 0.5
    samples: Annotated[int, Field(ge=4)] = 1000
    level: Fraction = 0.95
    max_night_light: Positive | None = None
    postprocess: PostprocessConfig = PostprocessConfig()


class DefaultSteps(int):
    """A number of steps that the user did not state, and that a fine-tuning may therefore lower."""


DEFAULT_STEPS = DefaultSteps(1000)


def _steps_or_default(value: object, check: Callable[[object], int]) -> int:
    return DEFAULT_STEPS if value is None or isinstance(value, DefaultSteps) else check(value)


Steps = Annotated[
    Count,
    WrapValidator(_steps_or_default),
    PlainSerializer(lambda steps: None if isinstance(steps, DefaultSteps) else steps),
]


@settings
class TrainerConfig:
    """How a U-Net is trained.

    A loss, optimizer, scheduler, callback or logger of your own is given as `{"_target_": "dotted.Name"}`,
    with its arguments.

    Args:
        max_steps: the length of the training. If it is not given: 1000, or as `steps_per_outline` says.
        batch_size: chips, on each device.
        chip_size: pixels along a chip's side.
        learning_rate: the peak of one cycle.
        weight_decay: of the default optimizer.
        precision: `auto` takes half precision where the device gains by it.
        devices: how many GPUs, or `all`.
        loader_workers: threads that cut batches ahead.
        checkpoint_every: steps between the checkpoints that an interrupted training resumes from.
        tensorboard: log to TensorBoard too, beside the CSV file.
        fine_tune_factor: multiplies the learning rate where training starts from the shipped model.
        steps_per_outline: where `max_steps` is not given, the length of such a training, from 100 to 1000
            steps in all. More would overfit a few outlines.
        validation_share: the share of the training area that is set aside in blocks; with `patience`, 0 means
            0.2.
        validations: how often to validate in a whole training.
        patience: stop after so many validations with no gain, and keep the best weights.
        monitor: the metric that early stopping watches.
        loss: of settlements; by default weighted cross-entropy plus Dice.
        cover_loss: of land cover; by default cross-entropy.
        optimizer: by default AdamW.
        lr_scheduler: by default one cycle.
        callbacks: Lightning callbacks, as a list or by name.
        logger: a further Lightning logger.

    Examples:
        >>> TrainerConfig(max_steps=5000, validation_share=0.2, patience=5)
    """

    max_steps: Steps = DEFAULT_STEPS
    batch_size: Annotated[int, Field(ge=2)] = 16
    chip_size: Annotated[int, Field(ge=16)] = 32
    learning_rate: Positive = 0.015
    weight_decay: NotNegative = 0.1
    precision: Literal["auto", "32-true", "bf16-mixed", "16-mixed"] = "auto"
    devices: Annotated[int, Field(ge=1)] | Literal["all"] = 1
    loader_workers: Annotated[int, Field(ge=0)] = 0
    checkpoint_every: Count = 100
    tensorboard: bool = True
    fine_tune_factor: Positive = 0.15
    steps_per_outline: Count | None = 5
    validation_share: Annotated[Number, Field(ge=0, le=0.5)] = 0
    validations: Count = 20
    patience: Count | None = None
    monitor: Literal["val_loss", "val_f1", "val_iou"] = "val_loss"
    loss: Component | None = None
    cover_loss: Component | None = None
    optimizer: Component | None = None
    lr_scheduler: Component | None = None
    callbacks: dict[str, Component] | tuple[Component, ...] | None = None
    logger: Component | None = None


ModelConfig = ForestConfig | BufferConfig | UNetConfig | ThresholdConfig

Models = Sequence[str] | Mapping[str, str | Mapping[str, Any] | ModelConfig]
_ROUTES = {config.route: config for config in get_args(ModelConfig)}


def model_config(model: str | Mapping[str, Any] | ModelConfig, key: str = "model") -> ModelConfig:
    """A route's settings, from the name of a config in `configs/model/` or from its keys."""
    if isinstance(model, ModelConfig):
        return model
    values = _preset("model", model) if isinstance(model, str) else model
    if (route := str(values.get("route"))) not in _ROUTES:
        raise InputError(f"{key}.route: '{route}' is not a route. {suggest(route, _ROUTES)}")
    config: ModelConfig = validate(_ROUTES[route], values, key)
    return config


def named_models(models: Models) -> dict[str, ModelConfig]:
    """The settings of each model by its name, from names of configs or from a mapping."""
    if isinstance(models, str):
        models = [models]
    if not isinstance(models, Mapping):
        models = {name: name for name in models}
    return {name: model_config(model, name) for name, model in models.items()}


def names_a_bundle(model: object) -> bool:
    """As against the name of a config, which comes first."""
    if not isinstance(model, str):
        return isinstance(model, Path)
    is_config = (resource_path("configs") / "model" / f"{model}.yaml").exists()
    is_shipped = (resource_path("checkpoints") / model).is_dir()
    return not is_config and (is_shipped or Path(model).name != model or Path(model).is_dir())


def unet_config(model: str | Mapping[str, Any] | ModelConfig) -> UNetConfig:
    """As `model_config`, where only a U-Net will do. Its keys need no `route`."""
    config = model_config({"route": "unet", **model} if isinstance(model, Mapping) else model)
    if not isinstance(config, UNetConfig):
        raise InputError(f"model: this takes a U-Net, not the route '{config.route}'.")
    return config


def trainer_config(trainer: str | Mapping[str, Any] | TrainerConfig) -> TrainerConfig:
    values = _preset("trainer", trainer) if isinstance(trainer, str) else trainer
    config: TrainerConfig = validate(TrainerConfig, values, "trainer")
    return config


def schedule_needs_validation(trainer: TrainerConfig) -> bool:
    return str((trainer.lr_scheduler or {}).get("_target_")).endswith("ReduceLROnPlateau")


def _preset(group: str, name: str) -> Mapping[str, Any]:
    presets = {path.stem: path for path in (resource_path("configs") / group).glob("*.yaml")}
    if name not in presets:
        raise InputError(f"'{name}' is not a {group}. {suggest(name, presets)}")
    return dict(yaml.safe_load(presets[name].read_text(encoding="utf-8")))
