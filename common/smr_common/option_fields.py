"""Declare an option once, on a field of a task. Its flag, spec-file key and Python argument all follow.

This module stays light, because the command lines import it.
"""

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from datetime import timedelta
from enum import StrEnum
from math import ceil, isfinite
from numbers import Real
from types import UnionType
from typing import Any, Self, TypeVar, cast, get_args, get_origin

from smr_common.errors import SmrError

_Choice = TypeVar("_Choice", bound=StrEnum)
Names = str | list[str]
_SPOKEN = {str: "text", int: "a whole number", float: "a number", bool: "True or False", list: "a list", dict: "a dict"}
_OF_ROWS = ("weights", "where", "cluster")


@dataclass(frozen=True)
class Option:
    given_as: Any  # The type that a person gives, such as `int` or `Names`.
    metavar: str
    help: str
    read: Callable[[Any], Any]  # From what was given to the field's value.
    revision: int  # The first revision of the protocol that has it.


def option(
    default: Any,
    given_as: Any,
    metavar: str,
    text: str,
    read: Callable[[Any], Any] = lambda v: v,
    revision: int = 2,
    *,
    sent: bool = True,
) -> Any:
    """An option that is not `sent` has no field in the message: the task turns it into its other fields."""
    return field(default=default, metadata={"option": Option(given_as, metavar, text, read, revision), "sent": sent})


def options_of(task: Any) -> dict[str, Option]:
    return {each.name: each.metadata["option"] for each in fields(task) if "option" in each.metadata}


def revision_of_options(task: Any) -> int:
    """Return the revision that the options which differ from their defaults need."""
    chosen = (each for each in fields(task) if "option" in each.metadata and getattr(task, each.name) != each.default)
    return max((each.metadata["option"].revision for each in chosen), default=1)


@dataclass(frozen=True, kw_only=True)
class Options:
    """A command's options as a person gave them, read and checked. Some defaults depend on which others were given."""

    given: frozenset[str] = frozenset()

    @classmethod
    def read(cls, given: Mapping[str, object]) -> Self:
        """Take flags, the keys of a spec file or Python arguments. None stands for the default."""
        options = cls._known(given)
        values = {
            name: options[name].read(converted(value, options[name].given_as, name))
            for name, value in given.items()
            if value is not None
        }
        return cls(**values, given=frozenset(values))

    @classmethod
    def of(cls, other: "Options") -> Self:
        """Take the options that were given to a command which has more of them."""
        cls._known(other.given)
        return cls(**{name: getattr(other, name) for name in other.given}, given=other.given)

    @classmethod
    def _known(cls, names: Iterable[str]) -> dict[str, Option]:
        options = options_of(cls)
        if unknown := set(names) - options.keys():
            raise SmrError("options", f"Unknown option `{min(unknown)}`. The options are {', '.join(options)}.")
        return options


def described(value: object) -> str:
    return repr(value)[:60] if value is None or isinstance(value, str | Real) else f"a {type(value).__name__}"


def converted(value: Any, wanted: Any, name: str) -> Any:
    """Return a Python argument as the type that an option declares. Of a union, the first that fits is taken."""
    if getattr(value, "shape", None) == ():  # One of NumPy's scalars.
        value = value.item()
    choices = get_args(wanted) if isinstance(wanted, UnionType) else (wanted,)
    for choice in choices:
        if (result := _as(value, choice, name)) is not None:
            return result
    expected = " or ".join(_SPOKEN.get(get_origin(choice) or choice, str(choice)) for choice in choices)
    advice = ""
    if str in choices and isinstance(value, Iterable):
        advice = " The rows stay at the sites, so name one of their columns." * (name in _OF_ROWS)
    raise SmrError("options", f"`{name}` must be {expected}, not {described(value)}.{advice}")


def _as(value: Any, wanted: Any, name: str) -> Any:
    origin, arguments = get_origin(wanted), get_args(wanted)
    if origin is dict:
        return dict(value) if isinstance(value, Mapping) else None
    if origin in (list, tuple):
        if isinstance(value, str | bytes | Mapping) or not isinstance(value, Iterable):
            return None
        return origin(converted(item, arguments[0], name) for item in value)
    if wanted in (int, float):
        if (
            isinstance(value, bool)
            or not isinstance(value, Real)
            or not -sys.float_info.max <= cast(float, value) <= sys.float_info.max
        ):
            return value if wanted is float and isinstance(value, float) else None
        return wanted(value) if wanted is float or float(value).is_integer() else None
    if wanted is str and isinstance(value, str) and any("\ud800" <= character <= "\udfff" for character in value):
        raise SmrError("options", f"`{name}` is not valid Unicode. Read the text as UTF-8.")
    return value if isinstance(value, origin or wanted) else None


def read_sites(given: object) -> tuple[str, ...]:
    """Return the chosen sites, or none for all. An empty choice is a mistake, and must not mean all."""
    if given is None:
        return ()
    if not (names := split_names(converted(given, Names, "sites"))):
        raise SmrError("options", "The list of sites is empty. Name at least one, or leave the option out for all.")
    return names


def read_timeout(given: object) -> int | None:
    if given is None:
        return None
    seconds = converted(given.total_seconds() if isinstance(given, timedelta) else given, float, "timeout")
    return ceil(seconds) if isfinite(seconds) else 0


def split_names(names: str | Sequence[str] | None) -> tuple[str, ...]:
    parts = names.split(",") if isinstance(names, str) else names or ()
    return tuple(dict.fromkeys(part.strip() for part in parts if part.strip()))


def one_of(choices: type[_Choice], flag: str) -> Callable[[str], _Choice]:
    def choose(given: str) -> _Choice:
        for choice in choices:
            if choice.lower() == given.lower().replace("_", "-").replace(".", "-"):
                return choice
        raise SmrError("options", f"Unknown --{flag} {given!r}. Choose from {', '.join(choices)}.")

    return choose
