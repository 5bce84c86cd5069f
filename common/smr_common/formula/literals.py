"""The fixed values that options take: 3, "a", c(1, 2), 1:5, seq(0, 100, 10), 5 * 365.25."""

import math
import operator
from collections.abc import Callable, Iterable
from itertools import pairwise

from smr_common.formula.labels import labels_of, number_label, verbatim_label
from smr_common.formula.parameters import bind, fault, operands
from smr_common.formula.tree import Call, Column, Expr, Function, Logical, Number, Text, call_of
from smr_common.limits import LIMITS, require_within

Constant = float | str | bool
_WORDS: dict[str, Constant] = {"T": True, "F": False, "pi": math.pi}
_ARITHMETIC: dict[Function, Callable[..., float]] = {  # Without NumPy, which `fit` has no other need to load.
    Function.ADD: lambda *terms: sum(terms),
    Function.SUBTRACT: lambda first, second=None: -first if second is None else first - second,
    Function.MULTIPLY: operator.mul,
    Function.DIVIDE: operator.truediv,
    Function.POWER: math.pow,
    Function.EXP: math.exp,
    Function.LOG: math.log,
    Function.SQRT: math.sqrt,
}
_DEEPEST = 6  # Each level works all of its values out again.
_ADVICE = "Expected fixed values here, such as 3 or c(1, 2, 3)"


def constants(expr: Expr, depth: int = 0) -> list[Constant]:
    if depth > _DEEPEST:
        raise fault(f"Fixed values are nested more than {_DEEPEST} deep, over the limit; write them out")
    match expr:
        case Number(value) | Text(value) | Logical(value):
            return [value]
        case Call(function, ()) if function in _WORDS:
            return [_WORDS[function]]
        case Call(Function.VECTOR, arguments):
            values: list[Constant] = []
            for argument in arguments:
                values += constants(argument, depth + 1)
                require_within("coefficients", len(values))
            return values
        case Call(Function.PARENTHESES, (inner,)):
            return constants(inner, depth + 1)
        case Call(Function.RANGE, (low, high)):
            return _sequence(_one(in_order(low, depth + 1)), _one(in_order(high, depth + 1)), None)
        case Call(Function.SEQ):
            options = {name: _one(in_order(each, depth + 1)) for name, each in bind(expr).items() if name[0] != "."}
            return _seq(options)
        case Call(function) if function in _ARITHMETIC:
            return _computed(function, [in_order(operand, depth + 1) for operand in operands(expr)])
        case Column(name):
            raise fault(f'{_ADVICE}; for a label write "{name}" in quotes')
    raise fault(_ADVICE)


def _computed(function: Function, inputs: list[list[float]]) -> list[Constant]:
    length = max(map(len, inputs))
    if sum(len(data) > 1 for data in inputs) > 1:
        raise fault("Combine a list with one number, as in c(1, 5) * 365.25")
    try:
        rows = zip(*(data * length if len(data) == 1 else data for data in inputs), strict=True)
        values = [_ARITHMETIC[function](*row) for row in rows]
    except (ArithmeticError, ValueError):
        raise fault(_ADVICE) from None
    if any(map(math.isnan, values)):
        raise fault(_ADVICE)
    return [*values]


def _seq(options: dict[str, float]) -> list[Constant]:
    start, stop = options["from"], options["to"]
    if "length.out" not in options:
        return _sequence(start, stop, options.get("by"))
    if "by" in options or not math.isfinite(stop - start):
        raise fault("Give seq() finite ends, and either `by` or `length.out`")
    steps = whole(Number(options["length.out"]), "length.out", 2, LIMITS.levels) - 1
    return [*(start + index * ((stop - start) / steps) for index in range(steps)), stop]


def _sequence(start: float, stop: float, step: float | None) -> list[Constant]:
    step = (1 if stop >= start else -1) if step is None else step
    if not (step and math.isfinite(step) and 0 <= (stop - start) / step < LIMITS.levels):
        raise fault(f"A sequence must reach its end within {LIMITS.levels:,} values")
    *values, last = [start + index * step for index in range(math.floor((stop - start) / step + 1e-10) + 1)]
    return [*values, min(last, stop) if step > 0 else max(last, stop)]


def constant_labels(expr: Expr) -> list[str]:
    return labels_of(
        [
            str(v).upper() if isinstance(v, bool) else v if isinstance(v, str) else number_label(v)
            for v in constants(expr)
        ]
    )


def wanted_values(expr: Expr) -> list[Constant]:
    """Return constants that are to be looked for among a column's values."""
    return [
        verbatim_label(v) if isinstance(v, str) else v if isinstance(v, bool) else float(v) for v in constants(expr)
    ]


def in_order(expr: Expr, depth: int = 0) -> list[float]:
    """Return the numbers of a literal as they are written."""
    values = constants(expr, depth)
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
    return _one(in_order(expr))


def _one(found: list[float]) -> float:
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
