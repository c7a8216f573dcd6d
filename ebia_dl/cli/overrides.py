"""Turning what users type into what Hydra accepts."""

import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from hydra.core.config_store import ConfigStore

from ebia_dl.common.resources import resource_path
from ebia_dl.config.models import names_a_bundle
from ebia_dl.config.site_file import find_site_file, read_site_file
from ebia_dl.config.variables import escaped, map_texts
from ebia_dl.errors import InputError, suggest

_GROUPS = ("model", "trainer")
_FLAGS_WITH_VALUE = (
    "--cfg",
    "-c",
    "--config-dir",
    "-cd",
    "--package",
    "-p",
    "--info",
    "-i",
    "--config-name",
    "-cn",
    "--config-path",
    "-cp",
)
_PATHS = re.compile(
    r"(.*\.)?(path|area|out|cache|checkpoint|changes|predicted|reference|labels|samples|imagery|name"
    r"|extract|landscapes|no_settlement|buildings|extra_bands|zones|maps\.\d+)"
)
# Without spaces, bash makes `maps={1990:a,2020:b}` into `maps=1990:a maps=2020:b`.
_YEAR_AND_PATH = re.compile(r"""(\d+)['"]?\s*:\s*['"]?(.+?)['"]?\s*(?:,(?=\s*['"]?\d+['"]?\s*:)|$)""")
_SPECIAL = re.compile(r"[^\x00-\x7f]|[=?&]")  # Hydra takes these only in quotes


def for_hydra(arguments: Sequence[str], groups: Sequence[str]) -> list[str]:
    """Flags last, paths quoted, site files registered, and any key allowed: ours are checked later."""
    flags: list[str] = []
    overrides: list[str] = []
    for before, argument in pairwise(["", *arguments]):
        if argument.startswith("-") or before in _FLAGS_WITH_VALUE:
            flags.append(argument)
        elif overrides and overrides[-1].count("{") > overrides[-1].count("}"):  # the shell split it
            overrides[-1] += f" {argument}"
        else:
            overrides.append(argument)
    spelled = [part for flag in flags for part in flag.split("=", 1)]
    folders = [Path(folder) for flag, folder in pairwise(spelled) if flag in ("--config-dir", "-cd")]
    sweeping = bool({"-m", "--multirun"} & set(flags))
    return [each for override in overrides for each in _rewrite(override, groups, folders, sweeping)] + flags


def _rewrite(override: str, groups: Sequence[str], folders: Sequence[Path], sweeping: bool) -> list[str]:
    key, equals, value = override.partition("=")
    if key.startswith(("~", "hydra")) or "@" in key or ("/" in key and equals):
        return [override]
    if not equals or not re.fullmatch(r"\+{0,2}[\w.-]+", key):
        raise InputError(
            f"'{override}' is not key=value. Lists have no spaces, or go in quotes: 'years=[1990, 2020]'."
        )
    if key.startswith("+") and any((folder / key.lstrip("+")).is_dir() for folder in folders):
        return [override]  # a config group of the user's own
    key = key.lstrip("+")
    choices = value.split(",") if sweeping else [value]
    if key == "site" and "site" in groups and not value.startswith("{"):
        return [f"site={','.join(_register_site(choice.strip(chr(39)), folders) for choice in choices)}"]
    if key in _GROUPS and key in groups:
        for choice in choices:
            _check_choice(key, choice, folders)
        return [f"{key}={value}"]
    if key == "maps" and value.count("{") <= 1 and (pairs := _YEAR_AND_PATH.findall(value.strip("{}"))):
        return [f"++maps.{year}={_quote(path)}" for year, path in pairs]
    extra = []
    if key == "models":
        names = [name.strip(" '\"") for name in re.split(r"[][,]", value) if name.strip()]
        configs = [name for name in dict.fromkeys(names) if not names_a_bundle(name)]
        for name in configs:
            _check_choice("model", name, folders)
        extra = [f"+model@{name}={name}" for name in configs if f"model@{name}" not in groups]
        value = value if sweeping else f"[{','.join(map(_quote, names))}]"
    elif key in ("sites", "tuning_sites") and value.startswith("[") and not sweeping:
        sites = [find_site_file(site.strip(" '\""), folders) for site in value[1:-1].split(",") if site]
        value = f"[{','.join(_quote(str(site)) for site in sites)}]"
    elif (_PATHS.fullmatch(key) or _SPECIAL.search(value)) and not re.match(r"""[\[{'"]|null$""", value):
        value = ",".join(map(_quote, choices))
    return [*extra, f"++{key}={value}"]


def _quote(text: str) -> str:
    return "'" + re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + ("\\'" if m[2] else ""), text) + "'"


def _check_choice(group: str, name: str, folders: Sequence[Path]) -> None:
    known = [
        file.stem
        for folder in (*folders, resource_path("configs"))
        for file in (folder / group).glob("*.yaml")
    ]
    if name not in known:
        raise InputError(f"'{name}' is not a {group}. {suggest(name, known)}")


def _register_site(site: str, folders: Sequence[Path]) -> str:
    """We read site files ourselves, so that their paths are relative to them and any encoding will do."""
    path = find_site_file(site, folders)
    store = ConfigStore.instance()
    name = f"file{len(store.repo.get('site', {}))}"
    store.store(name, map_texts(read_site_file(path), escaped), group="site")
    return name
