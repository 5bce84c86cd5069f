"""Read a plainly written command line without Typer's parser, whose own imports are a third of a command's start.

Anything that is not plainly right is left to Typer, so help, completion and every error about usage are its own.
"""

import inspect
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, get_args

from typer.models import OptionInfo

_NUMBERS = {int: re.compile(r"[0-9]{1,15}"), float: re.compile(r"[0-9]+(\.[0-9]+)?")}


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
    return None if None in values.values() else defaults | values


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
