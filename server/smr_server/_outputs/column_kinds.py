"""The kinds that a fit's columns had, as far as its formula and its levels tell."""

import re
from collections.abc import Iterator, Sequence

from smr_common.formula.arithmetic import is_arithmetic
from smr_common.formula.columns import ColumnKind
from smr_common.formula.conditions import COMPARISONS
from smr_common.formula.labels import LOGICAL_LEVELS, is_number_label, truth_of
from smr_common.formula.literals import constant_labels
from smr_common.formula.parameters import bind, operands
from smr_common.formula.signatures import columns_of
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Call, Column, Expr, Function, Number, Text
from smr_common.protocol.fit import Fit
from smr_server._results.model_fit import ModelFit

F = Function
Kinds = tuple[ColumnKind, ...]  # Any of these will do, and the first is taken otherwise. Empty if nothing is known.
ISO_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")
_NUMERIC = (ColumnKind.NUMBER, ColumnKind.BOOLEAN)
_PASS_ON = (F.PARENTHESES, F.IDENTITY, F.FACTOR, F.AS_FACTOR, F.AS_CHARACTER, F.DROPLEVELS, F.RELEVEL, F.RELEVEL_AT)
_OF_NUMBERS = (F.CUT, F.POLY, F.NS, F.BS, F.SCALE, F.ROUND, F.SIGNIF, F.AND, F.OR, F.NOT, F.XOR)


def predictor_kinds(fit: Fit, result: ModelFit) -> dict[str, Kinds]:
    """Return every column that a prediction needs."""
    expressions = (*fit.formula.variables, *fit.formula.offsets)
    kinds: dict[str, Kinds] = {name: () for expr in expressions for name in columns_of(expr)}
    for expr in sorted(expressions, key=lambda expr: not isinstance(expr, Column)):
        levels = result.levels.get(spell(expr))
        for name, found in _demands(expr, _of_labels(levels) if levels else _NUMERIC):
            kinds[name] = tuple(kind for kind in kinds[name] if kind in found) or kinds[name] or found
    return kinds


def _of_labels(labels: Sequence[str]) -> Kinds:
    if tuple(labels) == LOGICAL_LEVELS:
        return (ColumnKind.BOOLEAN,)
    if all(map(is_number_label, labels)):
        return (ColumnKind.NUMBER,)
    return (ColumnKind.DATE,) if all(map(ISO_DATE.fullmatch, labels)) else (ColumnKind.TEXT,)


def _of_constant(expr: Expr) -> Kinds:
    if isinstance(expr, Text):
        return (ColumnKind.TEXT, ColumnKind.BOOLEAN) if truth_of([expr.value]) else _of_labels([expr.value])
    return _NUMERIC if isinstance(expr, Number) else ()


def _demands(expr: Expr, wanted: Kinds) -> Iterator[tuple[str, Kinds]]:
    """Yield what the columns in `expr` must be, for it to be as wanted."""
    if isinstance(expr, Column):
        yield expr.name, wanted
    if not isinstance(expr, Call):
        return
    function, parts = expr.function, operands(expr)
    demands: list[Kinds] = [()] * len(parts)
    if function is F.FACTOR and bind(expr).keys() & {"levels", "labels"}:
        demands = [_of_labels(constant_labels(bind(expr)["levels"])) if "levels" in bind(expr) else ()]
    elif function in _PASS_ON:
        demands = [wanted]
    elif function in COMPARISONS:
        demands = [_of_constant(other) for other in reversed(parts)]
    elif function is F.IN:
        demands[0] = _of_labels(constant_labels(expr.arguments[1]))
    elif function in (F.YEAR, F.QUARTER, F.MONTH, F.WEEKDAY):
        demands = [(ColumnKind.DATE,)]
    elif function is F.SUBTRACT:
        demands = [(*_NUMERIC, ColumnKind.DATE)] * len(parts)
    elif function in _OF_NUMBERS or is_arithmetic(function):
        demands = [_NUMERIC] * len(parts)
    for part, demand in zip(parts, demands, strict=True):
        yield from _demands(part, demand)
