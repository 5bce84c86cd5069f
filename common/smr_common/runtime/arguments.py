"""Refuse an argument that is not UTF-8 before a command acts on it."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import typer

from smr_common.errors import SmrError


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
