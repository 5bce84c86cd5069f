"""The JSON Schema of a plan, for editors. `python -m smr_common.study.schema` prints it."""

import json
from typing import Any, get_args, get_origin

from smr_common.study.analyses import CHOICES, COMMANDS
from smr_common.study.plan import PLAN_LIMITS, VariableKind

_TYPES = {str: "string", int: "integer", float: "number", bool: "boolean"}
_TEXT = {"type": "string"}
_SUBJECTS = {
    "fit": _TEXT | {"description": "A formula, such as y ~ x + factor(g)."},
    "describe": {"type": ["array", "string"], "items": _TEXT, "description": "The variables of a Table 1."},
    "survival": _TEXT | {"description": "A formula, such as Surv(time, event) ~ arm."},
    "evaluate": _TEXT | {"description": "The name of the analysis whose fit is checked."},
    "margins": _TEXT | {"description": "The name of the analysis whose fit is standardised."},
}


def _type(given_as: Any) -> dict[str, Any]:
    origin, arguments = get_origin(given_as), get_args(given_as)
    if origin is list:
        return {"type": "array", "items": _type(arguments[0])}
    if origin is dict:
        return {"type": "object", "additionalProperties": _type(arguments[1])}
    return {"anyOf": [*map(_type, arguments)]} if arguments else {"type": _TYPES[given_as]}


def _closed(properties: dict[str, Any], *required: str) -> dict[str, Any]:
    return {"type": "object", "properties": properties, "required": list(required), "additionalProperties": False}


def _section(name: str, entry: dict[str, Any], description: str) -> dict[str, Any]:
    most = getattr(PLAN_LIMITS, name)
    return {"type": "object", "description": description, "maxProperties": most, "additionalProperties": entry}


def _analysis(command: str) -> dict[str, Any]:
    options = {
        name: ({"enum": CHOICES[name]} if name in CHOICES else _type(option.given_as)) | {"description": option.help}
        for name, option in COMMANDS[command].items()
    }
    if command == "fit":
        options["contrasts"] = _type(dict[str, dict[str, float]]) | {"description": "By name, each term's weight."}
    return _closed({command: _SUBJECTS[command], **options}, command, *["factor"] * (command == "margins"))


def plan_schema() -> dict[str, Any]:
    values = {"type": "array", "items": {"type": ["string", "number"]}, "minItems": 2}
    variable = {
        "kind": {"enum": list(VariableKind)},
        "levels": values | {"uniqueItems": True, "description": "A factor's levels, the reference first."},
        "range": values | {"maxItems": 2, "description": "The lowest and the highest value."},
        "measured_in": _TEXT,
        "label": _TEXT,
    }
    keys = {
        "version": {"const": 1},
        "name": _TEXT,
        "title": _TEXT,
        "purpose": _TEXT,
        "analysts": {"type": ["array", "string"], "items": _TEXT},
        "expires": _TEXT | {"format": "date"},
        "pool": {"type": "boolean", "description": "Whether all the sites answer as one."},
        "unit": _TEXT | {"description": "The variable that tells people apart."},
        "variables": _section("variables", _closed(variable, "kind"), "All that the study may read."),
        "derived": _section("derived", _TEXT, "Named expressions."),
        "subgroups": _section("subgroups", _TEXT, "Named conditions, for `where`."),
        "analyses": _section("analyses", {"oneOf": [*map(_analysis, COMMANDS)]}, "Each with its command's options."),
    }
    heading = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "An smr study plan"}
    return heading | _closed(keys, "version", "name")


if __name__ == "__main__":
    print(json.dumps(plan_schema(), indent=2))
