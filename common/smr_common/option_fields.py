"""Declare an option once, on a field of a task. Its flag, study-file key and Python argument all follow.

This module stays light, because the command lines import it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from enum import StrEnum
from typing import Any, TypeVar

from smr_common.errors import SmrError

_Choice = TypeVar("_Choice", bound=StrEnum)
Names = str | list[str]


@dataclass(frozen=True)
class Option:
    given_as: Any  # The type that a person gives, such as `int` or `Names`.
    metavar: str
    help: str
    read: Callable[[Any], Any]  # From what was given to the field's value.
    revision: int  # The first revision of the protocol that has it.


def option(
    default: Any, given_as: Any, metavar: str, text: str, read: Callable[[Any], Any] = lambda v: v, revision: int = 2
) -> Any:
    return field(default=default, metadata={"option": Option(given_as, metavar, text, read, revision)})


def options_of(task: Any) -> dict[str, Option]:
    return {each.name: each.metadata["option"] for each in fields(task) if "option" in each.metadata}


def revision_of_options(task: Any) -> int:
    """Return the revision that the options which differ from their defaults need."""
    chosen = (each for each in fields(task) if "option" in each.metadata and getattr(task, each.name) != each.default)
    return max((each.metadata["option"].revision for each in chosen), default=1)


def read_options(task: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the values of the options that were given. None stands for the default."""
    options = options_of(task)
    if unknown := given.keys() - options.keys():
        raise SmrError("options", f"Unknown option `{min(unknown)}`. The options are {', '.join(options)}.")
    return {name: options[name].read(value) for name, value in given.items() if value is not None}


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
