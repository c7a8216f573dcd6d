"""Hydra's part: compose a config, and hand it to a workflow as plain values."""

import atexit
import gc
import inspect
import logging
import os
import sys
import warnings
from argparse import ArgumentParser
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from unittest.mock import patch

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

import ebia_dl
from ebia_dl.cli.overrides import for_hydra
from ebia_dl.common.memory import ask_for_huge_pages
from ebia_dl.common.resources import resource_path
from ebia_dl.config.schema import validate
from ebia_dl.config.variables import remember_expansions
from ebia_dl.errors import InputError, suggest
from ebia_dl.tiling.console import ConsoleHandler, warn_of_unused


def launch(command: str, arguments: Sequence[str]) -> None:
    config_file = resource_path("configs") / f"{command}.yaml"
    defaults = yaml.safe_load(config_file.read_text(encoding="utf-8"))["defaults"]
    groups = [group for entry in defaults if isinstance(entry, dict) for group in entry]
    sys.argv = [f"ebia {command}", *for_hydra(arguments, groups)]
    ask_for_huge_pages()
    atexit.register(_end_quickly)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach us, and not Hydra's traceback printer
    failures: list[InputError | OSError] = []

    def job(config: DictConfig) -> None:
        try:
            _run(config)
        except (InputError, OSError) as error:
            failures.append(error)  # Hydra would print a line of its own above the message

    try:
        # From Python 3.14 on, argparse refuses a help text of Hydra 1.3 that is not a string.
        with patch.object(ArgumentParser, "_check_help", create=True):
            hydra.main(str(resource_path("configs")), command, version_base="1.3")(job)()
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, RecursionError) as error:
        reason = " ".join(str(error.__cause__ or error).partition("\nSee http")[0].split()[:40])
        raise InputError(f"The keys cannot be read: {reason}. See 'ebia {command} --help'.") from error
    if failures:
        raise failures[0]


def _end_quickly() -> None:
    """Spare the second in which Python looks for garbage. Triton would then list its objects as leaked."""
    gc.freeze()
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)


def _run(config: DictConfig) -> None:
    job = HydraConfig.get()
    command = str(job.job.config_name)
    try:
        keys: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        raise InputError(f"{error.full_key}: this key is needed. See 'ebia {command} --help'.") from None
    if isinstance(keys.get("site"), dict):
        remember_expansions(OmegaConf.to_container(config.site), keys["site"])
    if job.mode == RunMode.MULTIRUN and keys.get("out") and "${" not in str(config._get_node("out")):
        keys["out"] = str(Path(keys["out"], str(job.job.num)))
    _set_up_messages()
    if "models" in keys:
        nodes = {
            name: keys.pop(name)
            for name in list(keys)
            if isinstance(keys[name], dict) and "route" in keys[name]
        }
        typed = {each.lstrip("+").partition(".")[0] for each in job.overrides.task}
        warn_of_unused(
            "'models' does not list it",
            **dict.fromkeys(sorted(typed & nodes.keys() - {*keys["models"]}), True),
        )
        if len({Path(name).name for name in keys["models"]}) == len(set(keys["models"])):  # or it is refused
            keys["models"] = {Path(name).name: nodes.get(name, name) for name in keys["models"]}
    workflow = getattr(ebia_dl, "map_region" if command == "map" else command)
    _check_keys(command, keys, inspect.signature(workflow).parameters)

    from ebia_dl.cli.printing import show

    result = workflow(**keys)
    if not validate(bool, keys.get("dry_run", False)):  # which has said all that it found
        show(command, result, keys)


def _check_keys(command: str, keys: dict[str, Any], parameters: Mapping[str, inspect.Parameter]) -> None:
    from ebia_dl.config import Site
    from ebia_dl.outputs.run import Options

    known = [*list(parameters)[:-1], *Options.__annotations__]
    for key in keys:
        if key == "model" and "models" in known:
            raise InputError(
                "model: give models=[…] here, and each one's keys under its name, as in unet.jitter=0."
            )
        if key not in known:
            raise InputError(f"Unknown key '{key}' for 'ebia {command}'. {suggest(key, known)}")
    if "site" in keys:
        keys["site"] = validate(Site, keys["site"], "site")
    elif "site" in parameters and parameters["site"].default is not None:
        raise InputError(f"site: this key is needed. See 'ebia {command} --help'.")


def _set_up_messages() -> None:
    """Our messages alone reach the terminal; libraries speak only if Python was asked for warnings."""
    if not sys.warnoptions:
        warnings.simplefilter("ignore")
        logging.getLogger().handlers = [logging.NullHandler()]
    logger = logging.getLogger("ebia_dl")
    logger.setLevel(logging.INFO)
    logger.handlers, logger.propagate = [ConsoleHandler()], False
