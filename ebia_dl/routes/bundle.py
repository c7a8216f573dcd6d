"""A trained model on disk: `weights.safetensors` and `model.json`. Loading one runs no pickle."""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError

from ebia_dl.common.atomic import atomic_write, write_json
from ebia_dl.common.resources import resource_path
from ebia_dl.config import PostprocessConfig, UNetConfig
from ebia_dl.config.models import SHALLOW, model_config
from ebia_dl.config.schema import to_json, validate
from ebia_dl.errors import InputError
from ebia_dl.routes.protocol import Bundle, Model, TrainingSite
from ebia_dl.text.encodings import read_text

FORMAT_VERSION = 3
WORLD = "world"  # the pretrained bundle
DESCRIPTION, WEIGHTS = "model.json", "weights.safetensors"
BUNDLE_FILES = DESCRIPTION, WEIGHTS
_DAMAGED = (
    InputError,
    OSError,
    ValueError,
    KeyError,
    TypeError,
    AttributeError,
    RecursionError,
    SafetensorError,
)


def save_bundle(bundle: Bundle, folder: Path) -> None:
    weights = safetensors.numpy.save({k: np.array(v, order="C") for k, v in bundle.model.weights.items()})
    with atomic_write(folder / WEIGHTS) as partial:
        partial.write_bytes(weights)
    description = {
        "format_version": FORMAT_VERSION,
        "config": bundle.model.config,
        "bands": bundle.model.bands,
        "resolution": float(np.median([site.resolution for site in bundle.sites])),
        "normalisation": bundle.model.normalisation,
        "thresholds": bundle.thresholds,
        "seed": bundle.seed,
        "sites": bundle.sites,
        "details": bundle.model.details,
        "weights_sha256": hashlib.sha256(weights).hexdigest(),
    }
    write_json(folder / DESCRIPTION, to_json(description))


def find_bundle(checkpoint: str | Path) -> Path:
    """The folder of a bundle, also of one that ships with the package, such as `world`."""
    if not isinstance(checkpoint, str | os.PathLike):
        raise InputError(
            f"checkpoint: give the folder of a bundle, not a {type(checkpoint).__name__}. 'ebia_dl.train' "
            "writes one, and so does task.save_bundle(folder, data)."
        )
    path = Path(checkpoint).expanduser()
    places = [
        path,
        path.parent if path.is_file() else path,  # one of the bundle's files names it too
        resource_path("checkpoints") / path,
        resource_path("checkpoints").parent / path,
    ]
    if not (folder := next((place for place in places if (place / DESCRIPTION).is_file()), None)):
        raise InputError(
            f"{checkpoint} is not a model bundle: it has no {DESCRIPTION}. Give the 'out' of 'ebia train'."
        )
    return folder


def load_bundle(checkpoint: str | Path) -> Bundle:
    folder = find_bundle(checkpoint)
    try:
        description = json.loads(read_text(folder / DESCRIPTION))
        if (version := description["format_version"]) <= FORMAT_VERSION:
            return _parse_bundle(_migrate(description), (folder / WEIGHTS).read_bytes())
    except _DAMAGED as error:
        reason = f"no key {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"The bundle {folder} is damaged ({reason}). Copy or train it again.") from error
    raise InputError(
        f"The bundle {folder} has format version {version}, from a newer ebia-dl. Upgrade ebia-dl."
    )


def _migrate(description: Mapping[str, Any]) -> Mapping[str, Any]:
    """A description of any version as one of the present version, which maps as it did."""
    version, config, thresholds = (description[key] for key in ("format_version", "config", "thresholds"))
    if version < 2 and config["route"] == "unet":  # version 2 added pretrained U-Nets, with other defaults
        config = {"pretrained": False, "widths": (16, 32, 48), "normalise": "bundle", **config}
    if version < 3:  # version 3 keeps large settlements, and has another default network
        thresholds = {**thresholds, "always_keep_ha": None}
        config = {"encoder": SHALLOW, **config} if config["route"] == "unet" else config
    return {**description, "config": config, "thresholds": thresholds}


def _parse_bundle(description: Mapping[str, Any], weights: bytes) -> Bundle:
    if hashlib.sha256(weights).hexdigest() != description["weights_sha256"]:
        raise ValueError(f"{WEIGHTS} is not the file that was saved")
    config = model_config(dict(description["config"]), "config")
    network = config.network if isinstance(config, UNetConfig) else None
    model = Model(
        config,
        validate(list[str], description["bands"], "bands"),
        safetensors.numpy.load(weights),
        validate(dict[str, tuple[float, float]], description["normalisation"], "normalisation"),
        dict(description["details"]),
        json.dumps(network) if network else None,
    )
    thresholds = validate(PostprocessConfig, description["thresholds"], "thresholds")
    sites = validate(list[TrainingSite], description["sites"], "sites")
    if thresholds.open_choices or not sites or not model.bands:
        raise ValueError("it lacks thresholds, sites or bands")
    return Bundle(model, thresholds, int(description["seed"]), sites)
