"""Read a plan's `variables`."""

from datetime import date
from math import isfinite

from smr_common.formula.columns import column_key
from smr_common.formula.labels import labels_of
from smr_common.limits import LIMITS, require_within
from smr_common.study.document import Mistakes, Node, mistake, nearest
from smr_common.study.plan import PlanVariable, VariableKind

VARIABLE_KEYS = ("kind", "levels", "range", "measured_in", "label")
_RANGED = (VariableKind.NUMBER, VariableKind.TIME, VariableKind.DATE)


def read_dictionary(entries: dict[str, Node], mistakes: Mistakes) -> dict[str, PlanVariable]:
    """Return the variables that have a kind. A faulty part of one is left out."""
    variables: dict[str, PlanVariable] = {}
    spellings: dict[str, str] = {}
    for name, node in entries.items():
        place = f"Variable `{name}`"
        with mistakes.at(Node(node.key_line, name), place):
            check_name(name)
            if (other := spellings.setdefault(column_key(name), name)) != name:
                raise mistake(f"a site takes it for `{other}`, since case and spacing do not count. Keep one.")
        if not isinstance(node.value, dict) or "kind" not in node.value:
            mistakes.add(node.key_line, f"{place} needs a kind, as in {{kind: number}}: {', '.join(VariableKind)}.")
        if isinstance(node.value, dict) and "kind" in (keys := mistakes.mapping(node, place, VARIABLE_KEYS)):
            with mistakes.at(keys["kind"], place):
                variables[name] = _variable(name, keys, mistakes, place)
    return variables


def check_name(name: str) -> None:
    if not (name.strip(" .") and name.isprintable() and len(name) <= LIMITS.label_characters):
        raise mistake(f"a name needs from 1 to {LIMITS.label_characters} printable characters. Rename it.")


def read_date(node: Node, what: str) -> date:
    try:
        return date.fromisoformat(node.text(what))
    except ValueError:
        raise mistake(f"{what} must be a date, such as 2030-12-31.") from None


def _variable(name: str, keys: dict[str, Node], mistakes: Mistakes, place: str) -> PlanVariable:
    if (typed := keys["kind"].text("`kind`")) not in set(VariableKind):
        raise mistake(f"unknown kind `{typed}`. {nearest(typed, list(VariableKind))}")
    kind, ends, texts = VariableKind(typed), None, {}
    levels: tuple[str, ...] = ()
    for key, node in keys.items():
        with mistakes.at(node, place):
            if key == "levels":
                levels = _levels(node, kind, mistakes, place)
            elif key == "range":
                ends = _range(node, kind)
            elif key != "kind":
                texts[key] = node.text(f"`{key}`")
    return PlanVariable(name, kind, levels, ends, **texts)


def _levels(node: Node, kind: VariableKind, mistakes: Mistakes, place: str) -> tuple[str, ...]:
    if kind is not VariableKind.FACTOR:
        raise mistake(f"a {kind} has no `levels`. Make it a factor, or remove them.")
    if len(items := node.items()) < 2:
        raise mistake("`levels` must list at least two, as in [control, treated].")
    require_within("levels", len(items))
    if words := [str(item.value) for item in items if item.truth is not None or (item.is_null and item.value)]:
        quoted = ", ".join(f"'{word}'" for word in words)
        mistakes.add(node.line, f"{place}: YAML takes these levels for true, false or nothing. Quote them: {quoted}.")
    levels = labels_of([str(item.value) if item.value in words else item.text("a level") for item in items])
    require_within("label_characters", max(map(len, levels)))
    if twice := [level for place, level in enumerate(levels) if level in levels[:place]]:
        raise mistake(f"the level `{twice[0]}` is listed twice. Keep one.")
    return tuple(levels)


def _range(node: Node, kind: VariableKind) -> tuple[float, float]:
    if kind not in _RANGED:
        raise mistake(f"a {kind} has no `range`. Remove it.")
    if kind is VariableKind.DATE:
        ends = [float((read_date(end, "each end of `range`") - date(1970, 1, 1)).days) for end in node.items()]
    else:
        ends = [float("nan") if end.number is None else end.number for end in node.items()]
    if len(ends) != 2 or not (ends[0] < ends[1] and isfinite(ends[1] - ends[0])):
        raise mistake("`range` must be the lowest value and then the highest, as in [18, 100].")
    return ends[0], ends[1]
