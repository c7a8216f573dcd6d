"""Keeping the environment out of outputs.

Hydra expands `${oc.env:NAME}` in any text. In a file that may come from someone else only a path is
expanded, and outputs give that path as it was written.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

_written: dict[str, str] = {}  # by what it was expanded to


class PathWithVariable(str):
    """A path in a site file that holds `${…}`."""


def map_texts(value: Any, function: Callable[[str], Any]) -> Any:
    """`value` with `function` of each text in it."""
    if isinstance(value, dict):
        return {key: map_texts(each, function) for key, each in value.items()}
    if isinstance(value, list):
        return [map_texts(each, function) for each in value]
    return function(value) if isinstance(value, str) else value


def escaped(text: str) -> str:
    """What Hydra gives back as `text`; but a `PathWithVariable` is left for it to expand."""
    return str(text) if isinstance(text, PathWithVariable) else re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def remember_expansions(written: Any, expanded: Any) -> None:
    """Note each text of a config that took something from the environment."""
    if isinstance(written, dict) and isinstance(expanded, dict):
        for key in written:
            remember_expansions(written[key], expanded[key])
    elif isinstance(written, list):
        for pair in zip(written, expanded, strict=True):
            remember_expansions(*pair)
    elif (
        isinstance(written, str) and re.search(r"(?<!\\)\$\{", written) and Path(str(expanded)).is_absolute()
    ):
        _written[str(Path(expanded))] = written


def show_as(path: Path, final: Path) -> None:
    """Let outputs name the files in `path` by the place that they are going to be moved to."""
    _written[str(path)] = str(final)


def as_written(text: str) -> str:
    """`text` with each expanded path in it as it was written."""
    for expanded in sorted(_written, key=len, reverse=True):
        text = text.replace(expanded, _written[expanded])
    return text
