"""Find a kind of job by its name. Each is one folder of `smr_kinds`, and each program loads only its own part."""

import pkgutil
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any, Literal

_PACKAGE = "smr_kinds"
Part = Literal["task", "site", "pool_site", "preview", "rounds", "result", "report", "commands"]


def part_of(kind: str, part: Part) -> Any:
    return import_module(f"{_PACKAGE}.{kind}.{part}")


@cache
def kinds_with(part: Part) -> list[str]:
    kinds = (module.name for module in pkgutil.iter_modules(import_module(_PACKAGE).__path__) if module.ispkg)
    return [kind for kind in kinds if find_spec(f"{_PACKAGE}.{kind}.{part}")]
