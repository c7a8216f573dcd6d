"""Objects that a config names by Hydra's `_target_`."""

import inspect
from collections.abc import Mapping
from typing import Annotated, Any, TypeVar
from urllib.parse import quote

from pydantic import AfterValidator, JsonValue

from ebia_dl.config.variables import map_texts
from ebia_dl.errors import InputError

T = TypeVar("T")


def _with_target(component: dict[str, JsonValue]) -> dict[str, JsonValue]:
    if not isinstance(component.get("_target_"), str):
        raise ValueError("it needs '_target_', the dotted name of a class, beside that class's arguments")
    return component


Component = Annotated[dict[str, JsonValue], AfterValidator(_with_target)]


def _literal(text: str) -> dict[str, str] | str:
    """Hydra would expand `${…}` in a bundle's text, and does so twice, so that no escape holds."""
    return {"_target_": "urllib.parse.unquote", "string": quote(text)} if "${" in text else text


def instantiate(component: Mapping[str, Any], kind: type[T], key: str, *args: Any, **offered: Any) -> T:
    """Import and call what the config's `key` names.

    It gets `args`, its own arguments, and those of `offered` that it takes and that the config leaves out.
    """
    import hydra.utils
    from hydra.errors import InstantiationException

    target = component["_target_"]
    try:
        factory = hydra.utils.instantiate(
            map_texts(dict(component), _literal), _partial_=True, _convert_="all"
        )
    except InstantiationException as error:
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        raise InputError(
            f"{key}: cannot load '{target}' ({str(cause).splitlines()[0].rstrip('.')}). "
            "Check the name; a module of your own must be installed or on PYTHONPATH."
        ) from error
    try:
        taken = inspect.signature(factory.func).parameters.keys() - factory.keywords.keys()
        made = factory(*args, **{name: value for name, value in offered.items() if name in taken})
    except (TypeError, ValueError, ImportError) as error:
        raise InputError(f"{key}: cannot make '{target}' ({str(error).strip().rstrip('.')}).") from error
    if not isinstance(made, kind):
        raise InputError(f"{key}: '{target}' gives a {type(made).__name__}, which is no {kind.__name__}.")
    return made
