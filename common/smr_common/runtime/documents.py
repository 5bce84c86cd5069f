"""Typed results to JSON and back. Nothing else needs to know a result as a dictionary."""

from dataclasses import field, fields, is_dataclass
from enum import Enum
from functools import cache
from math import isfinite, nan
from types import NoneType, UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

_Value = TypeVar("_Value")
_hints = cache(get_type_hints)
_OPTIONAL = "optional"


def only_when_set() -> Any:
    """Declare a field that the JSON lacks while it is None. If it is there as null, its value is NaN.

    A released `verify` rejects a result with a field that it does not know.
    """
    return field(default=None, metadata={_OPTIONAL: True})


def to_json(value: Any) -> Any:
    """JSON has no NaN or infinity; they become null."""
    if is_dataclass(value):
        return {
            each.name: to_json(getattr(value, each.name))
            for each in fields(value)
            if _OPTIONAL not in each.metadata or getattr(value, each.name) is not None
        }
    if isinstance(value, dict):
        return {name: to_json(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    if isinstance(value, float):
        return float(value) if isfinite(value) else None
    return value.value if isinstance(value, Enum) else value


def from_json(kind: type[_Value], content: Any) -> _Value:
    """Fields that a later release added are passed over."""
    value: _Value = _read(kind, content)
    return value


def _read(hint: Any, content: Any) -> Any:
    origin, arguments = get_origin(hint), get_args(hint)
    if content is None:
        return None
    if origin is UnionType:
        return _read(next(argument for argument in arguments if argument is not NoneType), content)
    if origin is dict:
        return {name: _read(arguments[1], item) for name, item in content.items()}
    if origin in (list, tuple):
        return origin(_read(arguments[0], item) for item in content)
    if isinstance(hint, type) and is_dataclass(hint):
        present = [each for each in fields(hint) if each.name in content]
        values = {each.name: _read(_hints(hint)[each.name], content[each.name]) for each in present}
        return hint(**values | {e.name: nan for e in present if _OPTIONAL in e.metadata and content[e.name] is None})
    return hint(content) if isinstance(hint, type) and issubclass(hint, Enum) else content
