"""Which weights a training starts from."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ebia_dl.common.arrays import Array
from ebia_dl.config import TrainerConfig, UNetConfig
from ebia_dl.config.models import AUTO, DefaultSteps
from ebia_dl.errors import InputError
from ebia_dl.imagery.scene import ROLES
from ebia_dl.imagery.site_imagery import SiteImagery
from ebia_dl.routes.bundle import WORLD, load_bundle
from ebia_dl.routes.protocol import (
    ENOUGH_OUTLINES,
    Bundle,
    LabelledSite,
    count_outlines,
    is_few_shot,
    is_pretrained,
    knows_entity,
)
from ebia_dl.routes.unet.data import robust
from ebia_dl.tiling.console import ONCE

log = logging.getLogger(__name__)

FEWEST_STEPS, NEW_ENTITY_STEPS = 100, 400
LONGEST_AVERAGED = 1000  # steps
# Times `jitter`. A new decoder sees the entity in one site's colours alone, and would learn those.
NEW_ENTITY_JITTER = 5
_STRUCTURE = (
    "architecture",
    "architecture_args",
    "network",
    "encoder",
    "widths",
    "temporal",
    "radar",
    "normalise",
)


def choose_initial_weights(
    config: UNetConfig, given: Bundle | None, sites: Sequence[SiteImagery]
) -> tuple[UNetConfig, Bundle | None]:
    """`config` as it will be trained, and the bundle to start from: that `given`, `world`, or none."""
    entity = sites[0].site.entity if sites else None
    if given is not None:
        config = replace(config, **_structure_of(given), pretrained=_config_of(given).pretrained)
        return config, _for_entity(given, entity)
    if config.pretrained:
        shipped = load_bundle(WORLD)
        structure = _structure_of(shipped)
        misfits = [f"model.{key}" for key in _STRUCTURE if getattr(config, key) not in (structure[key], AUTO)]
        if not (misfits := misfits + [each for site in sites if (each := misfit_of_imagery(site))]):
            log.info("The training starts from the shipped model, %s.", WORLD, extra=ONCE)
            return replace(config, **structure), _for_entity(shipped, entity)
        reason = f"the weights of {WORLD} do not fit {' or '.join(misfits)}"
    else:
        reason = "model.pretrained is false"
    start = f"its encoder's weights, {config.encoder_weights}" if config.encoder_weights else "scratch"
    log.info("The training starts from %s, since %s.", start, reason, extra=ONCE)
    return replace(config.from_scratch(), pretrained=False), None


def _for_entity(start: Bundle, entity: str | None) -> Bundle:
    """A model of another entity lends only its encoder, which knows imagery. Its ground may be scored on."""
    if start.entity == entity:
        return start
    from ebia_dl.routes.unet.models.loading import with_new_decoder  # it loads torch

    sites = [replace(site, ground=None) for site in start.sites]
    return replace(start, model=with_new_decoder(start.model), sites=sites)


def misfit_of_imagery(imagery: SiteImagery) -> str | None:
    """What a pretrained U-Net cannot take of a site, if anything."""
    if imagery.grid.resolution > robust.COARSEST_M:
        return f"the pixels of {imagery.site.name}, of {imagery.grid.resolution:g} m"
    if lacking := [role for role in ROLES[: robust.SWIR.start] if role not in imagery.series.roles]:
        return f"the bands of {imagery.site.name}, which lack {' and '.join(lacking)}"
    return None


def fine_tuning_schedule(
    trainer: TrainerConfig, parent: Bundle | None, outlines: int | None = None, is_new_entity: bool = False
) -> TrainerConfig:
    """`trainer` as it is run: a pretrained `parent` is changed gently, and the less the fewer `outlines`."""
    steps = int(trainer.max_steps)
    if not is_pretrained(parent):
        return replace(trainer, max_steps=steps)
    if outlines and trainer.steps_per_outline and isinstance(trainer.max_steps, DefaultSteps):
        fewest = NEW_ENTITY_STEPS if is_new_entity else FEWEST_STEPS
        steps = min(steps, max(trainer.steps_per_outline * outlines, fewest))
        log.info("%d steps suit these %d outlines; trainer.max_steps sets another number.", steps, outlines)
    return replace(trainer, max_steps=steps, learning_rate=trainer.fine_tune_factor * trainer.learning_rate)


def share_kept(parent: Bundle | None, examples: Sequence[LabelledSite], steps: int) -> float:
    """The share of a pretrained model's weights in what is fine-tuned from it: more with fewer outlines.

    After a long training the two lie too far apart for their mean to be a good model.
    """
    if is_few_shot(parent, examples):
        return 0.5
    if not (is_pretrained(parent) and knows_entity(parent, examples)) or steps > LONGEST_AVERAGED:
        return 0
    return float(np.clip(ENOUGH_OUTLINES / count_outlines(examples), 0.25, 0.5))


def average_weights(parent: Bundle, weights: Mapping[str, Array], kept: float = 0.5) -> dict[str, Array]:
    """`weights` drawn back towards those that they started from, which keeps what one site would unteach."""
    averaged = {
        name: np.asarray(kept * before + (1 - kept) * weights[name], before.dtype)
        for name, before in parent.model.weights.items()
        if before.dtype.kind == "f"  # the others count steps
    }
    return {**weights, **averaged}


def _config_of(bundle: Bundle) -> UNetConfig:
    if not isinstance(config := bundle.model.config, UNetConfig):
        raise InputError(f"Only a U-Net can be fine-tuned, and this bundle is of the route '{config.route}'.")
    return config


def _structure_of(bundle: Bundle) -> dict[str, Any]:
    return {key: getattr(_config_of(bundle), key) for key in _STRUCTURE}
