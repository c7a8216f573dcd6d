"""Which weights a training starts from."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ebia_dl.arrays import Array
from ebia_dl.config import TrainerConfig, UNetConfig
from ebia_dl.errors import InputError
from ebia_dl.imagery.scene import ROLES
from ebia_dl.imagery.site_imagery import SiteImagery
from ebia_dl.routes.bundle import WORLD, load_bundle
from ebia_dl.routes.protocol import Bundle, uses_robust_normalisation
from ebia_dl.routes.unet import robust

log = logging.getLogger(__name__)

FEWEST_STEPS = 100
_STRUCTURE = (
    "architecture", "architecture_args", "network", "encoder", "widths", "temporal", "radar", "normalise",
)  # fmt: skip


def choose_initial_weights(
    config: UNetConfig, given: Bundle | None, sites: Sequence[SiteImagery]
) -> tuple[UNetConfig, Bundle | None]:
    """`config` as it will be trained, and the bundle to start from: that `given`, the pretrained, or none."""
    if given is not None:
        if not isinstance(theirs := given.model.config, UNetConfig):
            raise InputError(
                f"Only a U-Net can be fine-tuned, and this bundle is of the route '{theirs.route}'."
            )
        return replace(config, **{name: getattr(theirs, name) for name in (*_STRUCTURE, "pretrained")}), given
    if config.pretrained:
        world = load_bundle(WORLD)
        wanted = replace(config, normalise="robust") if _may_be_robust(config) else config
        if not (misfits := _incompatibilities(wanted, world, sites)):
            return wanted, world
        log.debug("Starting from scratch, since the pretrained weights do not fit %s.", " or ".join(misfits))
    normalise = "bundle" if config.normalise == "auto" else config.normalise
    return replace(config, pretrained=False, normalise=normalise), None


def fine_tuning_schedule(
    trainer: TrainerConfig, parent: Bundle | None, outlines: int | None = None
) -> TrainerConfig:
    """`trainer` as it is run: a pretrained `parent` is changed gently, and the less the fewer `outlines`."""
    if parent is None or not uses_robust_normalisation(parent.model.config):
        return trainer
    steps = trainer.max_steps
    if outlines and trainer.steps_per_outline:
        steps = min(steps, max(trainer.steps_per_outline * outlines, FEWEST_STEPS))
    return replace(trainer, max_steps=steps, learning_rate=trainer.fine_tune_factor * trainer.learning_rate)


def average_weights(parent: Bundle, weights: Mapping[str, Array]) -> dict[str, Array]:
    """The mean of `weights` and those that they started from, which keeps what few labels would unteach."""
    return {
        name: np.asarray((before + weights[name]) / 2, before.dtype)
        for name, before in parent.model.weights.items()
    }


def _may_be_robust(config: UNetConfig) -> bool:
    return config.normalise == "auto" and not (config.temporal or config.radar)


def _incompatibilities(config: UNetConfig, world: Bundle, sites: Sequence[SiteImagery]) -> list[str]:
    misfits = [
        f"'{name}'" for name in _STRUCTURE if getattr(config, name) != getattr(world.model.config, name)
    ]
    for imagery in sites:
        if imagery.grid.resolution > robust.COARSEST_M:
            misfits.append(f"pixels of {imagery.grid.resolution:g} m")
        if not set(ROLES[: robust.SWIR.start]) <= set(imagery.series.roles):
            misfits.append(f"the bands of {imagery.site.name}")
    return misfits
