"""How plain values become checked dataclasses, and how a failure is worded."""

import dataclasses
import datetime as dt
import functools
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar, dataclass_transform

import pydantic
from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, ValidationError, WrapValidator

from ebia_dl.config.python_objects import is_cube, is_frame, path_of_cube, path_of_frame
from ebia_dl.errors import InputError, suggest
from ebia_dl.text.encodings import check_encoding
from ebia_dl.text.parsing import parse_date, parse_number

T = TypeVar("T")


class SettingError(ValidationError, InputError):
    """A config class refuses a value. It is an `InputError`, and pydantic's kind of `ValueError` too."""

    @classmethod
    def of(cls, error: ValidationError) -> "SettingError":
        return cls.from_exception_data(error.title, error.errors())  # type: ignore[arg-type]

    def __str__(self) -> str:
        return _message(self, "")


@dataclass_transform(frozen_default=True, kw_only_default=True)
def settings(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that checks its values and refuses unknown keys."""

    def refuse_unknown(_: type, values: object) -> object:
        given = getattr(values, "kwargs", values)
        if not isinstance(given, Mapping):
            return values
        known = [field.name for field in dataclasses.fields(checked)]
        for key in given:
            if key not in known:
                raise ValueError(f"unknown key '{key}'. {suggest(str(key), known)}")
        return values

    method: Any = classmethod(refuse_unknown)
    setattr(cls, "_refuse_unknown", pydantic.model_validator(mode="before")(method))  # noqa: B010
    config = pydantic.ConfigDict(extra="forbid", coerce_numbers_to_str=True, allow_inf_nan=False)
    checked: Any = pydantic.dataclasses.dataclass(cls, frozen=True, kw_only=True, config=config)
    construct = checked.__init__

    @functools.wraps(construct)
    def initialise(self: object, *args: object, **kwargs: object) -> None:
        try:
            construct(self, *args, **kwargs)
        except ValidationError as error:
            raise SettingError.of(error) from None

    checked.__init__ = initialise
    return checked  # type: ignore[no-any-return]


def validate(kind: Any, values: object, key: str = "") -> Any:
    """`values` as an instance of `kind`. A failure names its key, which lies under `key`."""
    try:
        return TypeAdapter(kind).validate_python(values)
    except ValidationError as error:
        raise InputError(_message(error, key)) from None


def _message(error: ValidationError, key: str) -> str:
    # Of a union's failures, the deepest comes from the member that the user meant.
    problem = max(error.errors(), key=lambda p: (p["type"] == "value_error", len(p["loc"])))
    steps = [str(step) for step in problem["loc"] if re.fullmatch(r"[a-z_][a-z_0-9]*", str(step))]
    where = ".".join(filter(None, [key, *steps]))
    if problem["type"] == "missing":
        reason = "this key is needed"
    elif problem["type"] == "value_error":
        reason = str(problem["ctx"]["error"])
    else:
        reason = f"{problem['msg'][0].lower()}{problem['msg'][1:]}, not {_described(problem['input'])}"
    if not reason.endswith((".", "?")):
        reason += "."
    return f"{where}: {reason}" if where else reason[0].upper() + reason[1:]


def _described(value: object) -> str:
    return f"a {type(value).__name__}" if hasattr(value, "sizes") or hasattr(value, "shape") else repr(value)


def to_json(value: object) -> Any:
    """A config as the mappings, lists and scalars of JSON."""
    return TypeAdapter(Any).dump_python(value, mode="json")


def _coerce_number(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError(f"'{value}' is not a number")
    return parse_number(value) if isinstance(value, str) else value


def _coerce_date(value: object) -> object:
    return value if isinstance(value, dt.date) else parse_date(str(value))


def _or_frame(value: object, check: Callable[[object], Path]) -> Path:
    return path_of_frame(value) if is_frame(value) else _keeping(value, check)


def _or_cube(value: object, check: Callable[[object], Path]) -> Path:
    return path_of_cube(value) if is_cube(value) else _keeping(value, check)


def _keeping(value: object, check: Callable[[object], Path]) -> Path:
    """Pydantic would copy a path, and the copy would not keep a frame or a cube alive."""
    return value if isinstance(value, Path) and value.is_absolute() else check(value)


def _coerce_path(value: object) -> object:
    if not isinstance(value, str | os.PathLike):
        raise ValueError(f"give a path, not {_described(value)}")
    return Path(value).expanduser().absolute()


Number = Annotated[float, BeforeValidator(_coerce_number)]
Positive = Annotated[Number, Field(gt=0)]
NotNegative = Annotated[Number, Field(ge=0)]
Share = Annotated[Number, Field(ge=0, le=1)]
Count = Annotated[int, Field(ge=1)]
Year = Annotated[int, Field(ge=1972, le=2100)]
Date = Annotated[dt.date, BeforeValidator(_coerce_date)]
FilePath = Annotated[Path, BeforeValidator(_coerce_path)]
VectorPath = Annotated[FilePath, WrapValidator(_or_frame)]
ImageryPath = Annotated[FilePath, WrapValidator(_or_cube)]
Encoding = Annotated[str, AfterValidator(check_encoding)]
