"""Evaluate an expression on columns, with R's rules for missing values."""

from collections.abc import Callable
from datetime import date

import numpy as np

from smr_common.arrays import Bools, Floats
from smr_common.formula.columns import Kind
from smr_common.formula.labels import text_label, truth_of
from smr_common.formula.levels import interval_labels
from smr_common.formula.signatures import bind, constant_labels, flag, numbers, operands, width_of
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Call, Column, Expr, Function, Logical, Number, Text
from smr_common.formula.values import Factor, Numbers, Values, as_factor
from smr_common.refusals import Code, Refusal

F = Function
_SIGNS: dict[Function, np.ufunc] = {F.ADD: np.positive, F.SUBTRACT: np.negative}
_ARITHMETIC: dict[Function, np.ufunc] = {
    F.ADD: np.add,
    F.SUBTRACT: np.subtract,
    F.MULTIPLY: np.multiply,
    F.DIVIDE: np.divide,
    F.POWER: np.power,
    F.MODULO: np.mod,
    F.FLOOR_DIVIDE: np.floor_divide,
    F.LOG: np.log,
    F.LOG2: np.log2,
    F.LOG10: np.log10,
    F.LOG1P: np.log1p,
    F.EXP: np.exp,
    F.SQRT: np.sqrt,
    F.ABS: np.abs,
}
_COMPARISONS: dict[Function, np.ufunc] = {
    F.LESS: np.less,
    F.LESS_EQUAL: np.less_equal,
    F.GREATER: np.greater,
    F.GREATER_EQUAL: np.greater_equal,
    F.EQUAL: np.equal,
    F.NOT_EQUAL: np.not_equal,
}


class _WrongKind(Exception):
    pass


class Evaluator:
    """Evaluates checked expressions on `rows` rows, whose columns `column` looks up by name."""

    def __init__(self, column: Callable[[str], Values], rows: int, site: Values) -> None:
        self._column = column
        self._rows = rows
        self._site = site
        self._undefined: Bools | None = None

    def evaluate(self, expr: Expr) -> tuple[Values, Bools | None]:
        """Return the values, and the rows (if any) where a NaN came from arithmetic, as in log(-1)."""
        self._undefined = None
        try:
            with np.errstate(all="ignore"):
                return self._visit(expr), self._undefined
        except _WrongKind:
            raise Refusal(Code.WRONG_KIND, spell(expr)) from None

    def _visit(self, expr: Expr) -> Values:
        match expr:
            case Column(name):
                return self._column(name)
            case Number(value):
                return Numbers(np.full(self._rows, value, dtype=np.float64))
            case Logical(value):
                return Numbers(np.full(self._rows, float(value)), Kind.BOOLEAN)
            case Text(value):
                return Factor(np.zeros(self._rows, dtype=np.int8), (text_label(value),))
        if expr.function is F.SITE:
            return self._site
        return self._apply(expr, [self._visit(operand) for operand in operands(expr)])

    def _apply(self, call: Call, arguments: list[Values]) -> Values:
        function, first = call.function, arguments[0]
        if function in _ARITHMETIC:
            return self._arithmetic(function, arguments)
        if function in _COMPARISONS:
            return _compare(function, *arguments)
        match function:
            case F.PARENTHESES | F.IDENTITY:
                return first
            case F.AND | F.OR | F.NOT:
                return _logic(function, [_plain(argument) for argument in arguments])
            case F.IS_NA:
                return Numbers(first.missing().astype(np.float64), Kind.BOOLEAN)
            case F.IN:
                codes = as_factor(first).recode(constant_labels(call.arguments[1]))
                return Numbers((codes >= 0).astype(np.float64), Kind.BOOLEAN)
            case F.YEAR | F.QUARTER | F.MONTH | F.WEEKDAY:
                return _calendar(function, first)
            case F.CUT:
                return _cut(call, _plain(first))
            case F.POLY:
                return Numbers(np.multiply.accumulate(np.tile(_plain(first), (width_of(call), 1))))
            case F.NS:
                from smr_common.formula.splines import natural_spline  # SciPy is slow to import.

                bound = bind(call)
                knots, ends = numbers(bound.get("knots")), numbers(bound["Boundary.knots"])
                return Numbers(natural_spline(_plain(first), knots, ends))
            case F.CBIND | F.SURV:
                return Numbers(np.stack([_plain(argument) for argument in arguments]))
        if function is F.FACTOR and "levels" in bind(call):
            levels = constant_labels(bind(call)["levels"])
            return Factor(as_factor(first).recode(levels, other=-1), levels)
        return as_factor(first)

    def _arithmetic(self, function: Function, arguments: list[Values]) -> Numbers:
        if function is F.SUBTRACT and [argument.kind for argument in arguments] == [Kind.DATE] * 2:
            arguments = [Numbers(argument.data) for argument in arguments if isinstance(argument, Numbers)]
        inputs = [_plain(argument) for argument in arguments]
        operation = _SIGNS[function] if len(inputs) == 1 and function in _SIGNS else _ARITHMETIC[function]
        result = operation(*inputs)
        undefined = np.isnan(result)
        if undefined.any():
            for data in inputs:
                undefined &= ~np.isnan(data)
            self._undefined = undefined if self._undefined is None else self._undefined | undefined
        return Numbers(result)


def _plain(values: Values) -> Floats:
    if isinstance(values, Factor) or values.kind is Kind.DATE:
        raise _WrongKind
    return values.data


def _compare(function: Function, left: Values, right: Values) -> Numbers:
    if isinstance(left, Factor) and isinstance(right, Factor):
        if function not in (F.EQUAL, F.NOT_EQUAL):
            raise _WrongKind
        place: dict[str, int] = {}
        one, other = (_by_label(side, lambda s: place.setdefault(s, len(place))) for side in (left, right))
    else:
        if isinstance(left, Numbers) and isinstance(right, Numbers) and (
            (left.kind is Kind.DATE) != (right.kind is Kind.DATE)
        ):  # fmt: skip
            raise _WrongKind
        one, other = _like(left, right.kind), _like(right, left.kind)
    result = _COMPARISONS[function](one, other).astype(np.float64)
    result[np.isnan(one) | np.isnan(other)] = np.nan
    return Numbers(result, Kind.BOOLEAN)


def _like(values: Values, kind: Kind) -> Floats:
    """Return `values` as numbers, reading any text as the `kind` that it is compared with."""
    if isinstance(values, Numbers):
        return values.data

    def read(label: str) -> float:
        if kind is Kind.DATE:
            return (date.fromisoformat(label) - date(1970, 1, 1)).days
        truth = truth_of([label]) if kind is Kind.BOOLEAN else None
        return float(truth[label] if truth else label)

    try:
        return _by_label(values, read)
    except ValueError:
        raise _WrongKind from None


def _by_label(factor: Factor, read: Callable[[str], float]) -> Floats:
    return np.array([*map(read, factor.labels), np.nan]).take(factor.codes, mode="wrap")


def _logic(function: Function, inputs: list[Floats]) -> Numbers:
    truths = [np.sign(np.abs(data)) for data in inputs]
    if function is F.NOT:
        return Numbers(1 - truths[0], Kind.BOOLEAN)
    one, other = truths
    decisive = float(function is F.OR)  # This on either side settles the result, even beside a missing value.
    rest = np.where(np.isnan(one + other), np.nan, 1 - decisive)
    return Numbers(np.where((one == decisive) | (other == decisive), decisive, rest), Kind.BOOLEAN)


def _calendar(function: Function, values: Values) -> Numbers:
    if isinstance(values, Factor) or values.kind is not Kind.DATE:
        raise _WrongKind
    days = np.floor(np.nan_to_num(values.data)).astype(np.int64)
    if function is F.WEEKDAY:
        part = (days + 3) % 7 + 1  # Monday is 1, and 1 January 1970 was a Thursday.
    else:
        months = days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
        part = months // 12 + 1970 if function is F.YEAR else months % 12 // (3 if function is F.QUARTER else 1) + 1
    return Numbers(np.where(values.missing(), np.nan, part))


def _cut(call: Call, x: Floats) -> Factor:
    bound = bind(call)
    breaks = numbers(bound["breaks"])
    right = flag(bound.get("right"), True)
    codes = np.searchsorted(breaks, x, side="left" if right else "right") - 1
    codes[codes >= len(breaks) - 1] = -1
    if flag(bound.get("include.lowest"), False):
        codes[x == breaks[0 if right else -1]] = 0 if right else len(breaks) - 2
    return Factor(codes, interval_labels(call))
