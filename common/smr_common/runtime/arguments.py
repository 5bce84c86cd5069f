"""A command's arguments: refuse those that are not UTF-8, and read plain ones quickly.

Typer's parser has imports that are a third of a command's start, so a plainly written line is read without it. Anything
that is not plainly right is left to Typer, so help, completion and every error about usage are its own.
"""

import functools
import inspect
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, get_args

import typer
from typer.models import OptionInfo

from smr_common.errors import SmrError

_NUMBERS = {int: re.compile(r"[0-9]{1,15}"), float: re.compile(r"[0-9]+(\.[0-9]+)?")}


def is_utf8(value: str | Path) -> bool:
    """Python keeps each byte that it cannot decode as a lone surrogate."""
    return not any("\ud800" <= character <= "\udfff" for character in str(value))


def require_utf8(value: str | Path) -> None:
    if not is_utf8(value):
        shown = os.fsencode(value).decode(errors="backslashreplace")
        advice = "Rename it." if isinstance(value, Path) else "Set the terminal, or save the script, as UTF-8."
        raise SmrError("options", f"`{shown}` is not UTF-8. {advice}")


def check_arguments(app: typer.Typer) -> None:
    """Have every command check its text. A path may hold any bytes, unless Arrow has to open it as data."""
    for command in (*app.registered_commands, app.registered_callback):
        if command and command.callback:
            command.callback = _checking(command.callback)
    for group in app.registered_groups:
        if group.typer_instance:
            check_arguments(group.typer_instance)


def _checking(command: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(command)
    def wrapper(**given: Any) -> Any:
        for name, values in given.items():
            for value in values if isinstance(values, list | tuple) else [values]:
                if isinstance(value, str) or (isinstance(value, Path) and name == "data"):
                    require_utf8(value)
        return command(**given)

    return wrapper


def read_plainly(command: Callable[..., None], words: Sequence[str]) -> dict[str, Any] | None:
    """Return the arguments that Typer would call the command with, or None."""
    kinds, flags, positions, texts = {}, {}, [], {}
    parameters = inspect.signature(command).parameters
    for name, parameter in parameters.items():
        annotation, info = get_args(parameter.annotation)
        kinds[name] = (*get_args(annotation), annotation)[0]
        if not isinstance(info, OptionInfo):
            positions.append(name)
            continue
        flags[info.default if isinstance(info.default, str) else f"--{name.replace('_', '-')}"] = name
        if isinstance(info.envvar, str) and os.environ.get(info.envvar):
            texts[name] = os.environ[info.envvar]
    rest = iter(words)
    for word in rest:
        if word in flags:
            texts[flags[word]] = word if kinds[flags[word]] is bool else next(rest, "")
        elif positions:
            texts[positions.pop(0)] = word
        else:
            return None
    values = {name: _value(kinds[name], text) for name, text in texts.items()}
    defaults = {name: parameter.default for name, parameter in parameters.items()}
    is_whole = None not in values.values() and all(defaults[name] is not inspect.Parameter.empty for name in positions)
    return defaults | values if is_whole else None


def _value(kind: type, text: str) -> object:
    if kind is bool:
        return True
    if not text or text.startswith("-"):
        return None
    if kind is Path:
        return Path(text) if os.access(text, os.R_OK) or not os.path.lexists(text) else None
    if kind in _NUMBERS:
        return kind(text) if _NUMBERS[kind].fullmatch(text) else None
    return text if kind is str else None
