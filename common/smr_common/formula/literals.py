"""The fixed values that options take: 3, "a", c(1, 2), 1:5, seq(0, 100, 10), 5 * 365.25."""

from collections.abc import Iterable
from itertools import pairwise
from math import floor, isfinite, pi

import numpy as np

from smr_common.formula.arithmetic import apply_arithmetic, is_arithmetic
from smr_common.formula.labels import number_label, text_label
from smr_common.formula.parameters import bind, fault, operands
from smr_common.formula.tree import Call, Column, Expr, Function, Logical, Number, Text, call_of
from smr_common.limits import LIMITS, require_within

Constant = float | str | bool
_WORDS: dict[str, Constant] = {"T": True, "F": False, "pi": pi}
_ADVICE = "Expected fixed values here, such as 3 or c(1, 2, 3)"


def constants(expr: Expr) -> list[Constant]:
    match expr:
        case Number(value) | Text(value) | Logical(value):
            return [value]
        case Call(function, ()) if function in _WORDS:
            return [_WORDS[function]]
        case Call(Function.VECTOR, arguments):
            values: list[Constant] = []
            for argument in arguments:
                values += constants(argument)
                require_within("coefficients", len(values))
            return values
        case Call(Function.PARENTHESES, (inner,)):
            return constants(inner)
        case Call(Function.RANGE, (low, high)):
            return _sequence(number(low), number(high), None)
        case Call(Function.SEQ):
            return _seq(bind(expr))
        case Call(function) if is_arithmetic(function):
            inputs = [np.array(in_order(operand)) for operand in operands(expr)]
            if len({len(data) for data in inputs} - {1}) < 2:
                with np.errstate(all="ignore"):
                    result = apply_arithmetic(function, inputs)
                if not np.isnan(result).any():
                    return [*result.tolist()]
        case Column(name):
            raise fault(f'{_ADVICE}; for a label write "{name}" in quotes')
    raise fault(_ADVICE)


def _seq(bound: dict[str, Expr]) -> list[Constant]:
    start, stop = number(bound["from"]), number(bound["to"])
    if "length.out" not in bound:
        return _sequence(start, stop, number(bound["by"]) if "by" in bound else None)
    if "by" in bound or not isfinite(stop - start):
        raise fault("Give seq() finite ends, and either `by` or `length.out`")
    return [*np.linspace(start, stop, whole(bound["length.out"], "length.out", 1, LIMITS.levels)).tolist()]


def _sequence(start: float, stop: float, step: float | None) -> list[Constant]:
    step = (1 if stop >= start else -1) if step is None else step
    if not (step and isfinite(step) and 0 <= (stop - start) / step < LIMITS.levels):
        raise fault(f"A sequence must reach its end within {LIMITS.levels:,} values")
    values = (start + index * step for index in range(floor((stop - start) / step + 1e-10) + 1))
    return [min(value, stop) if step > 0 else max(value, stop) for value in values]


def constant_labels(expr: Expr) -> list[str]:
    return [
        str(v).upper() if isinstance(v, bool) else text_label(v) if isinstance(v, str) else number_label(v)
        for v in constants(expr)
    ]


def in_order(expr: Expr) -> list[float]:
    """Return the numbers of a literal as they are written."""
    values = constants(expr)
    found = [value for value in values if not isinstance(value, str | bool)]
    if len(found) < len(values):
        raise fault("Expected numbers here")
    return found


def numbers(expr: Expr | None) -> list[float]:
    """Return the distinct numbers of a literal in ascending order."""
    found = [] if expr is None else sorted(in_order(expr))
    if any(low == high for low, high in pairwise(found)):
        raise fault("Expected distinct numbers here, such as c(10, 20, 30)")
    return found


def number(expr: Expr) -> float:
    found = in_order(expr)
    if len(found) != 1:
        raise fault("Expected one number here")
    return found[0]


def whole(expr: Expr | None, name: str, low: int, high: int, default: int = 0) -> int:
    value = default if expr is None else number(expr)
    if not low <= value <= high or value % 1:
        raise fault(f"`{name}` must be a whole number from {low} to {high}")
    return int(value)


def is_flag(expr: Expr | None) -> bool:
    return isinstance(expr, Logical) or (isinstance(expr, Call) and expr.function in (Function.T, Function.F))


def flag(expr: Expr | None, default: bool) -> bool:
    if expr is None:
        return default
    if not is_flag(expr):
        raise fault("Expected TRUE or FALSE here")
    return bool(constants(expr)[0])


def vector_of(values: Iterable[float | str]) -> Call:
    return call_of(Function.VECTOR, *(Text(v) if isinstance(v, str) else Number(float(v)) for v in values))
