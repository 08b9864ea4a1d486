"""Converts and checks a recipe's values by their annotations, whether they come as text or not."""

import json
import math
import numbers
import os
import types
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from inspect import signature
from typing import Annotated, Any, Literal, Self, TypeVar, Union, get_args, get_origin, get_type_hints

from keras_rs.errors import KerasRSError


@dataclass(frozen=True)
class Within:
    """Bounds on a number. `ends` says, as in mathematics, which of them are allowed."""

    low: float
    high: float = math.inf
    ends: str = "[]"

    def __contains__(self, value: float) -> bool:
        above = value >= self.low if self.ends[0] == "[" else value > self.low
        return above and (value <= self.high if self.ends[1] == "]" else value < self.high)

    def __str__(self) -> str:
        lower = f"{'at least' if self.ends[0] == '[' else 'above'} {self.low:g}"
        upper = f"{'at most' if self.ends[1] == ']' else 'below'} {self.high:g}"
        return lower if self.high == math.inf else f"{lower} and {upper}"


T = TypeVar("T")
# A setting that may be None, which `Recipe.resolved` replaces before any trainer sees it.
Auto = Annotated[T, "auto"]
AUTO: Any = None
Count = Annotated[int, Within(1)]
Positive = Annotated[float, Within(0, ends="()")]
NonNegative = Annotated[float, Within(0)]
Share = Annotated[float, Within(0, 1, "[)")]
Views = Annotated[int, Within(1, 8)]
_BOOLEANS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


class KerasOptimizer(dict[str, Any]):
    """A Keras optimizer as a setting: its class name and config, and the `instance` if one was given."""

    instance: Any = None

    @classmethod
    def of(cls, value: Any) -> Self:
        """From an optimizer, or from the JSON that describes one."""
        if hasattr(value, "apply_gradients"):
            config = json.loads(json.dumps(value.get_config()))
            config.pop("name", None)  # It counts the optimizers that a process has made.
            setting = cls(class_name=type(value).__name__, config=config)
            setting.instance = value
            return setting
        with suppress(ValueError):
            if "class_name" in (config := _convert_mapping(value)):
                return value if isinstance(value, cls) else cls({"config": {}} | config)
        raise ValueError("a Keras optimizer")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Named values, each checked against its annotation."""

    @classmethod
    def names(cls) -> list[str]:
        """The names of the settings."""
        return sorted(field.name for field in fields(cls))

    def arguments_of(self, builder: Callable[..., Any]) -> dict[str, Any]:
        """The settings that a builder takes under the same names."""
        return {key: value for key, value in vars(self).items() if key in signature(builder).parameters}

    def updated(self, settings: Mapping[str, Any]) -> Self:
        """These settings with some values replaced. They may be given as text."""
        annotations, values = get_type_hints(type(self), include_extras=True), {}
        for key, value in settings.items():
            if key not in self.names():
                raise KerasRSError(
                    f"There is no setting {key!r}. The known ones are: {', '.join(self.names())}."
                )
            try:
                values[key] = convert(value, annotations[key])
            except ValueError as expected:
                raise KerasRSError(f"The setting {key} must be {expected}; got {value!r}.") from None
        return replace(self, **values)


def setting_text(value: Any) -> str:
    """A value as the command line takes it."""
    if isinstance(value, tuple | list):
        return ",".join(map(setting_text, value))
    if isinstance(value, dict):
        return json.dumps(value)
    return str(value).lower() if value is None or isinstance(value, bool) else str(value)


def convert(value: Any, annotation: Any) -> Any:
    """`value` as the annotated type. Raises `ValueError` with what was expected."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    text = value.strip().lower() if isinstance(value, str) else None
    if origin is Annotated and arguments[-1] == "auto":
        plain = Annotated[arguments[:-1]] if len(arguments) > 2 else arguments[0]
        return _convert_union(value, text, (plain, types.NoneType))
    if origin is Annotated:
        number = convert(value, arguments[0])
        if number not in arguments[1]:
            raise ValueError(str(arguments[1]))
        return number
    if origin in (Union, types.UnionType):
        return _convert_union(value, text, arguments)
    if origin is Literal:
        if text not in arguments:
            raise ValueError(f"one of {', '.join(arguments)}")
        return text
    if origin is tuple:
        if text is not None:
            value = [part.strip() for part in value.strip("()[] ").split(",") if part.strip()]
        items = list(value) if isinstance(value, Iterable) else [value]
        if not items:
            raise ValueError("one value or several")
        return tuple(convert(item, arguments[0]) for item in items)
    if origin is dict:
        return {str(key): convert(item, arguments[1]) for key, item in _convert_mapping(value).items()}
    if annotation is KerasOptimizer:
        return KerasOptimizer.of(value)
    return _convert_scalar(value, annotation)


def _convert_union(value: Any, text: str | None, options: tuple[Any, ...]) -> Any:
    if types.NoneType in options and (value is None or text in ("none", "null")):
        return None
    expected = []
    for option in options:
        if option is not types.NoneType:
            try:
                return convert(value, option)
            except ValueError as error:
                expected.append(str(error))
    raise ValueError(" or ".join(expected))


def _convert_mapping(value: Any) -> dict[str, Any]:
    try:
        return dict(json.loads(value) if isinstance(value, str) else value)
    except (TypeError, ValueError):
        raise ValueError("a JSON object") from None


def _convert_scalar(value: Any, kind: Any) -> Any:
    if kind is Any:
        return value
    if kind is bool:
        if str(value).strip().lower() not in _BOOLEANS:
            raise ValueError("true or false")
        return _BOOLEANS[str(value).strip().lower()]
    if kind is str:
        if not isinstance(value, str | os.PathLike):
            raise ValueError("text")
        return os.fspath(value)
    number = math.nan
    if isinstance(value, str | numbers.Real) and not isinstance(value, bool):
        with suppress(ValueError):
            number = float(value)
    if not math.isfinite(number) or (kind is int and not number.is_integer()):
        raise ValueError("a whole number" if kind is int else "a number")
    return kind(number)
