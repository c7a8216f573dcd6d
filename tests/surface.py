"""The public surface of the `ebia_dl` that is imported, as JSON: python tests/surface.py"""

import inspect
import json
import sys
from pathlib import Path

import yaml

import ebia_dl
import ebia_dl.config


def parameters(function):
    """For each parameter, its place if it can be given by place, and whether it must be given."""
    return {
        name: {
            "place": place if each.kind is each.POSITIONAL_OR_KEYWORD else None,
            "required": each.default is each.empty and each.kind is not each.VAR_KEYWORD,
        }
        for place, (name, each) in enumerate(inspect.signature(function).parameters.items())
    }


def surface():
    package = Path(ebia_dl.__file__).parent
    configs = package.parent / "configs"
    found = {"signatures": {}, "members": {}, "keys": {}}
    for module in (ebia_dl, ebia_dl.config):
        for name in set(module.__all__) - {"InputError", "ModelConfig"}:
            public, path = getattr(module, name), f"{module.__name__}.{name}"
            found["signatures"][path] = parameters(public)
            if inspect.isclass(public):
                found["members"][path] = sorted(each for each in vars(public) if not each.startswith("_"))
    for file in configs.rglob("*.yaml"):
        keys = yaml.safe_load(file.read_text(encoding="utf-8"))
        found["keys"][file.relative_to(configs).as_posix()] = sorted(keys.keys() - {"defaults", "hydra"})
    return found


if __name__ == "__main__":
    json.dump(surface(), sys.stdout, sort_keys=True)
