"""Evaluate an expression on columns, with R's rules for missing values."""

from collections.abc import Callable

import numpy as np

from smr_common.arrays import Bools, Floats
from smr_common.formula.arithmetic import apply_arithmetic, is_arithmetic, rounded, significant
from smr_common.formula.bases import polynomial_of, scaling_of, spline_of
from smr_common.formula.columns import ColumnKind
from smr_common.formula.conditions import COMPARISONS, by_day, choose, compare, day_of, equals_text, extreme, logic
from smr_common.formula.factors import crossed, cut, declared
from smr_common.formula.labels import are_reversed, text_label, verbatim_label
from smr_common.formula.levels import fixed_levels
from smr_common.formula.literals import constants, flag, in_order, number, wanted_values
from smr_common.formula.parameters import bind, operands
from smr_common.formula.signatures import columns_of, require_constants
from smr_common.formula.spelling import spell
from smr_common.formula.tree import BARE_WORDS, Call, Column, Expr, Function, Logical, Number, Text
from smr_common.formula.values import Factor, Numbers, Values, WrongKind, as_factor, by_label, elapsed, plain
from smr_common.refusals import Code, Refusal

F = Function
_TRUTHS = dict.fromkeys(("TRUE", "true", "True", "T"), 1.0) | dict.fromkeys(("FALSE", "false", "False", "F"), 0.0)


class Evaluator:
    """Evaluates checked expressions on `rows` rows, whose columns `column` looks up by name."""

    def __init__(self, column: Callable[[str], Values], rows: int, site: Values) -> None:
        self._column = column
        self._rows = rows
        self._site = site
        self._undefined: Bools | None = None

    def evaluate(self, expr: Expr) -> tuple[Values, Bools | None]:
        """Return the values, and the rows (if any) where a NaN came from arithmetic, as in log(-1)."""
        if isinstance(expr, Column):
            return self._column(expr.name), None
        require_constants(expr)
        self._undefined = None
        try:
            with np.errstate(all="ignore"):
                return self._visit(expr), self._undefined
        except WrongKind:
            raise Refusal(Code.WRONG_KIND, spell(expr)) from None

    def _visit(self, expr: Expr) -> Values:
        match expr:
            case Column(name):
                return self._column(name)
            case Number(value) | Logical(value):
                return self._constant(value)
            case Text(value):
                return Factor(np.zeros(self._rows, dtype=np.int8), (text_label(value),))
        match expr.function:
            case F.SITE:
                return self._site
            case F.NA:
                return Numbers(np.full(self._rows, np.nan), ColumnKind.BOOLEAN)
            case word if word in BARE_WORDS:
                return self._constant(constants(expr)[0])
            case F.MEAN | F.SD:
                return self._constant(number(bind(expr)[".value"]))
            case F.IFELSE:
                test, yes, no = operands(expr)
                truth = plain(self._visit(test))
                return choose(truth, self._branch(yes, np.abs(truth) > 0), self._branch(no, truth == 0))
        arguments = [self._visit(operand) for operand in operands(expr)]
        try:
            return self._apply(expr, arguments)
        except WrongKind:
            # A column with no value has no kind of its own, as at a member of a pool with one row.
            if all(argument.kind is not ColumnKind.EMPTY for argument in arguments):
                raise
            return Numbers(np.full(self._rows, np.nan), ColumnKind.EMPTY)

    def _constant(self, value: float | str) -> Numbers:
        return Numbers(
            np.full(self._rows, float(value)), ColumnKind.BOOLEAN if isinstance(value, bool) else ColumnKind.NUMBER
        )

    def _branch(self, expr: Expr, taken: Bools) -> Values:
        """Evaluate a branch of ifelse(), where an undefined value matters only in the rows that take it."""
        before, self._undefined = self._undefined, None
        values = self._visit(expr)
        within, self._undefined = self._undefined, before
        if within is not None:
            self._note_undefined(within & taken)
        return values

    def _note_undefined(self, rows: Bools) -> None:
        if rows.any():
            self._undefined = rows if self._undefined is None else self._undefined | rows

    def _apply(self, call: Call, arguments: list[Values]) -> Values:
        function, first = call.function, arguments[0]
        if is_arithmetic(function):
            return self._arithmetic(function, arguments)
        if function in COMPARISONS:
            return _compared(call, *arguments)
        match function:
            case F.PARENTHESES | F.IDENTITY | F.FITTED:
                return first
            case F.AND | F.OR | F.NOT | F.XOR:
                return logic(function, [plain(argument) for argument in arguments])
            case F.IS_NA:
                return Numbers(first.missing().astype(np.float64), ColumnKind.BOOLEAN)
            case F.IN:
                codes = as_factor(first).match(wanted_values(call.arguments[1]))
                return Numbers((codes >= 0).astype(np.float64), ColumnKind.BOOLEAN)
            case F.PMIN | F.PMAX:
                return extreme(function, arguments, flag(bind(call).get("na.rm"), False))
            case F.ROUND | F.SIGNIF:
                rounding, digits = (rounded, 0) if function is F.ROUND else (significant, 6)
                return Numbers(rounding(plain(first), int(number(bind(call).get("digits", Number(digits))))))
            case F.YEAR | F.QUARTER | F.MONTH | F.WEEKDAY:
                return _calendar(function, first)
            case F.AS_NUMERIC | F.AS_DOUBLE | F.AS_INTEGER:
                data = self._as_numeric(operands(call)[0], first)
                return Numbers(np.trunc(data) if function is F.AS_INTEGER else data)
            case F.AS_LOGICAL:
                data = self._read(first, _TRUTHS.__getitem__) if isinstance(first, Factor) else plain(first)
                return Numbers(np.sign(np.abs(data)), ColumnKind.BOOLEAN)
            case F.AS_DATE:
                if isinstance(first, Numbers) and first.kind is not ColumnKind.DATE:
                    raise WrongKind
                return Numbers(
                    np.floor(self._read(first, day_of) if isinstance(first, Factor) else first.data), ColumnKind.DATE
                )
            case F.SCALE:
                scaling = scaling_of(call)
                assert scaling.center is not None and scaling.scale is not None
                return Numbers((plain(first) - scaling.center) / scaling.scale)
            case F.POLY:
                return Numbers(_polynomial(call, plain(first)))
            case F.NS | F.BS:
                return Numbers(_spline(call, plain(first)))
            case F.COMBINE:
                return Numbers(self._combine(bind(call), first))
            case F.CBIND | F.SURV:
                if function is F.SURV:
                    _check_survival(call, arguments)
                return Numbers(np.stack([plain(argument) for argument in arguments]))
            case F.CUT:
                return cut(call, plain(first))
            case F.INTERACTION:
                return crossed(call, arguments)
            case F.FACTOR:
                return declared(call, first)
            case F.AS_FACTOR | F.AS_CHARACTER | F.DROPLEVELS | F.RELEVEL | F.RELEVEL_AT:
                return as_factor(first)
        raise WrongKind

    def _arithmetic(self, function: Function, arguments: list[Values]) -> Numbers:
        match function, arguments:
            case F.SUBTRACT, [Numbers(kind=ColumnKind.DATE) as later, Numbers(kind=ColumnKind.DATE) as earlier]:
                return Numbers(elapsed(later, earlier))
        inputs = [plain(argument) for argument in arguments]
        result = apply_arithmetic(function, inputs)
        undefined = np.isnan(result)
        if undefined.any():
            for data in inputs:
                undefined &= ~np.isnan(data)
            self._note_undefined(undefined)
        return Numbers(result)

    def _as_numeric(self, expr: Expr, values: Values) -> Floats:
        """A factor gives its levels' positions, as in R. One site knows them only if the expression fixes them."""
        if isinstance(values, Numbers):
            return values.data
        if isinstance(expr, Column):
            return plain(values)
        if isinstance(expr, Call) and expr.function is F.AS_CHARACTER:
            return self._read(values, float)
        levels = fixed_levels(expr)
        if levels is None:
            raise WrongKind
        return self._read(values, {level: place + 1.0 for place, level in enumerate(levels)}.__getitem__)

    def _read(self, factor: Factor, read: Callable[[str], float]) -> Floats:
        """Return what each row's label stands for. A label that cannot be read is undefined, not missing."""

        def attempt(label: str) -> float:
            try:
                return read(label)
            except (KeyError, ValueError):
                return np.nan

        data = by_label(factor, attempt)
        self._note_undefined(np.isnan(data) & ~factor.missing())
        return data

    def _combine(self, bound: dict[str, Expr], values: Values) -> Floats:
        coefficients = np.array(in_order(bound["coefficients"]))
        if "levels" not in bound:
            return np.asarray(coefficients @ np.atleast_2d(plain(values)))
        factor = as_factor(values)
        codes = factor.recode([str(level) for level in constants(bound["levels"])])
        self._note_undefined((codes < 0) & ~factor.missing())
        return np.where(codes < 0, np.nan, coefficients.take(codes, mode="clip"))


def _compared(call: Call, left: Values, right: Values) -> Numbers:
    for fixed, values in zip(operands(call), (right, left), strict=True):
        if isinstance(fixed, Text) and isinstance(values, Factor) and call.function in (F.EQUAL, F.NOT_EQUAL):
            return equals_text(call.function, values, verbatim_label(fixed.value))
    if ColumnKind.DATE in (left.kind, right.kind):
        one, other = (not any(columns_of(operand)) for operand in operands(call))
        left, right = by_day(left, right) if other else left, by_day(right, left) if one else right
    return compare(call.function, left, right)


def _check_survival(call: Call, arguments: list[Values]) -> None:
    *times, event = arguments
    if any(time.kind is ColumnKind.DATE for time in times):
        raise Refusal(Code.DATE_AS_TIME, spell(call))
    if isinstance(event, Factor) and event.coding.labelled:
        label = {code: label for label, code in (event.coding.numbers or {}).items()}
        first = 0 if 0 in label else 1
        if first in label and first + 1 in label and are_reversed(label[first], label[first + 1]):
            detail = f"Its codes make {label[first + 1]!r} the event, and its labels {label[first]!r}."
            raise Refusal(Code.EVENT_CODES, spell(call), detail)


def _calendar(function: Function, values: Values) -> Numbers:
    if isinstance(values, Factor) or values.kind is not ColumnKind.DATE:
        raise WrongKind
    days = np.floor(np.nan_to_num(values.data)).astype(np.int64)
    if function is F.WEEKDAY:
        part = (days + 3) % 7 + 1  # Monday is 1, and 1 January 1970 was a Thursday.
    else:
        months = days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
        part = months // 12 + 1970 if function is F.YEAR else months % 12 // (3 if function is F.QUARTER else 1) + 1
    return Numbers(np.where(values.missing(), np.nan, part))


def _polynomial(call: Call, x: Floats) -> Floats:
    """Raw powers, or the three-term recurrence of Kennedy and Gentle (1980) as R's poly() has it."""
    polynomial = polynomial_of(call)
    if polynomial.raw:
        return np.multiply.accumulate(np.tile(x, (polynomial.degree, 1)))
    norm2 = np.array(polynomial.norm2)
    basis = [np.zeros(len(x)), np.ones(len(x))]
    for k, alpha in enumerate(polynomial.alpha):
        basis.append((x - alpha) * basis[-1] - norm2[k + 1] / norm2[k] * basis[-2])
    return np.asarray(np.stack(basis[2:]) / np.sqrt(norm2[2:, None]))


def _spline(call: Call, x: Floats) -> Floats:
    from smr_common.formula.splines import b_spline, natural_spline  # SciPy is slow to import.

    spline = spline_of(call)
    assert spline.knots is not None and spline.ends is not None
    if call.function is F.NS:
        return natural_spline(x, spline.knots, spline.ends, spline.intercept)
    return b_spline(x, spline.knots, spline.ends, spline.intercept, spline.degree)
