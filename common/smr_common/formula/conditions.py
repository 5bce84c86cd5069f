"""Comparisons, logic and choices between values, with R's rules for missing values."""

from datetime import datetime, timedelta
from functools import reduce

import numpy as np

from smr_common.arrays import Floats
from smr_common.formula.columns import ColumnKind
from smr_common.formula.labels import truth_of
from smr_common.formula.tree import Function
from smr_common.formula.values import (
    MILLISECONDS,
    Factor,
    Numbers,
    Values,
    WrongKind,
    as_factor,
    as_numbers,
    by_label,
    elapsed,
)

F = Function
COMPARISONS: dict[Function, np.ufunc] = {
    F.LESS: np.less,
    F.LESS_EQUAL: np.less_equal,
    F.GREATER: np.greater,
    F.GREATER_EQUAL: np.greater_equal,
    F.EQUAL: np.equal,
    F.NOT_EQUAL: np.not_equal,
}


def day_of(label: str) -> float:
    since = datetime.fromisoformat(label).replace(tzinfo=None) - datetime(1970, 1, 1)
    return since // timedelta(milliseconds=1) / MILLISECONDS


def equals_text(function: Function, factor: Factor, text: str) -> Numbers:
    found = factor.match([text]) >= 0
    return Numbers(np.where(factor.missing(), np.nan, found == (function is F.EQUAL)), ColumnKind.BOOLEAN)


def by_day(values: Values, fixed: Values) -> Values:
    """Beside a fixed date without a time, only the day of `values` counts: `<= "2020-12-31"` takes all of that day."""
    if not isinstance(values, Numbers) or values.kind is not ColumnKind.DATE:
        return values
    timed = any(":" in label for label in fixed.labels) if isinstance(fixed, Factor) else (fixed.data % 1 > 0).any()
    return Numbers(values.data if timed else np.floor(values.data), ColumnKind.DATE)


def compare(function: Function, left: Values, right: Values) -> Numbers:
    if isinstance(left, Numbers) or isinstance(right, Numbers) or function not in (F.EQUAL, F.NOT_EQUAL):
        left, right = (
            side if ColumnKind.BOOLEAN in (left.kind, right.kind) and _is_truth(side) else as_numbers(side)
            for side in (left, right)
        )
    if isinstance(left, Numbers) and isinstance(right, Numbers) and left.kind is right.kind is ColumnKind.DATE:
        one, other = elapsed(left, right), np.zeros(len(left.data))
    elif isinstance(left, Factor) and isinstance(right, Factor):
        if function not in (F.EQUAL, F.NOT_EQUAL):
            raise WrongKind
        place: dict[str, int] = {}
        one, other = (by_label(side, lambda s: place.setdefault(s, len(place))) for side in (left, right))
    else:
        if isinstance(left, Numbers) and isinstance(right, Numbers) and (
            (left.kind is ColumnKind.DATE) != (right.kind is ColumnKind.DATE)
        ):  # fmt: skip
            raise WrongKind
        one, other = _like(left, right.kind), _like(right, left.kind)
    result = COMPARISONS[function](one, other).astype(np.float64)
    result[np.isnan(one) | np.isnan(other)] = np.nan
    return Numbers(result, ColumnKind.BOOLEAN)


def _is_truth(values: Values) -> bool:
    return isinstance(values, Factor) and bool(truth_of(values.coding.numbers or ()))


def _like(values: Values, kind: ColumnKind) -> Floats:
    """Return `values` as numbers, reading any text as the `kind` that it is compared with."""
    if isinstance(values, Numbers):
        return values.data

    def read(label: str) -> float:
        if kind is ColumnKind.DATE:
            return day_of(label)
        truth = truth_of([label]) if kind is ColumnKind.BOOLEAN else None
        return float(truth[label] if truth else label)

    try:
        return by_label(values, read)
    except ValueError:
        raise WrongKind from None


def logic(function: Function, inputs: list[Floats]) -> Numbers:
    truths = [np.sign(np.abs(data)) for data in inputs]
    if function is F.NOT:
        return Numbers(1 - truths[0], ColumnKind.BOOLEAN)
    one, other = truths
    if function is F.XOR:
        return Numbers(np.abs(one - other), ColumnKind.BOOLEAN)
    decisive = float(function is F.OR)  # This on either side settles the result, even beside a missing value.
    rest = np.where(np.isnan(one + other), np.nan, 1 - decisive)
    return Numbers(np.where((one == decisive) | (other == decisive), decisive, rest), ColumnKind.BOOLEAN)


def choose(test: Floats, yes: Values, no: Values) -> Values:
    """ifelse(). Text on either side makes text of both."""
    if isinstance(yes, Numbers) and isinstance(no, Numbers):
        data = np.where(np.isnan(test), np.nan, np.where(test != 0, yes.data, no.data))
        return Numbers(data, ColumnKind.DATE if ColumnKind.DATE in (yes.kind, no.kind) else _common_kind([yes, no]))
    one, other = as_factor(yes), as_factor(no)
    place = {label: code for code, label in enumerate(dict.fromkeys((*one.labels, *other.labels)))}
    codes = np.where(test != 0, by_label(one, place.__getitem__), by_label(other, place.__getitem__))
    return Factor(np.where(np.isnan(test + codes), -1, codes).astype(np.intp), tuple(place))


def extreme(function: Function, arguments: list[Values], skip_missing: bool) -> Numbers:
    """pmin() and pmax(), of numbers or of dates."""
    inputs = [argument for argument in map(as_numbers, arguments) if isinstance(argument, Numbers)]
    if len(inputs) < len(arguments) or len({argument.kind is ColumnKind.DATE for argument in inputs}) > 1:
        raise WrongKind
    least, most = (np.fmin, np.fmax) if skip_missing else (np.minimum, np.maximum)
    data = reduce(least if function is F.PMIN else most, (argument.data for argument in inputs))
    return Numbers(data, ColumnKind.DATE if inputs[0].kind is ColumnKind.DATE else ColumnKind.NUMBER)


def _common_kind(arguments: list[Numbers]) -> ColumnKind:
    return (
        ColumnKind.BOOLEAN if all(argument.kind is ColumnKind.BOOLEAN for argument in arguments) else ColumnKind.NUMBER
    )
