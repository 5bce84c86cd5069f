"""A column of values during evaluation, and its conversion to factor codes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from smr_common.arrays import Bools, Floats, Ints
from smr_common.formula.columns import Kind
from smr_common.formula.labels import LOGICAL_LEVELS, number_label, truth_of

_SMALL_RANGE = 4096
UNSEEN = -2


def in_any_column(flags: Bools) -> Bools:
    return flags if flags.ndim == 1 else np.asarray(flags.any(axis=0))


@dataclass(frozen=True)
class Numbers:
    """Numbers, booleans as 0 and 1, or dates as days since 1970; NaN is missing.

    `data` is (rows,), or (columns, rows) from poly(), ns(), bs(), cbind() and Surv().
    """

    data: Floats
    kind: Kind = Kind.NUMBER
    bounds: tuple[float, float] | None = None  # If known: no value is missing or infinite, and all lie within these.

    def missing(self) -> Bools:
        return in_any_column(np.isnan(self.data))

    def take(self, rows: Ints) -> "Numbers":
        return Numbers(self.data.take(rows, axis=-1), self.kind, self.bounds)

    def is_finite(self) -> bool:
        """A sum that overflows makes this false too."""
        with np.errstate(all="ignore"):
            return self.bounds is not None or bool(np.isfinite(self.data.sum()))


@dataclass(frozen=True)
class Factor:
    """`codes` index `labels`, of which some may be unused; -1 is missing."""

    codes: Ints
    labels: Sequence[str]
    kind: Kind = Kind.TEXT

    def missing(self) -> Bools:
        return self.codes < 0

    def take(self, rows: Ints) -> "Factor":
        return Factor(self.codes.take(rows), self.labels)

    def recode(self, levels: Sequence[str], other: int = UNSEEN) -> Ints:
        """Return codes into `levels`, with `other` for a label that is not among them."""
        place = {level: code for code, level in enumerate(levels)}
        if tuple(levels) == LOGICAL_LEVELS:
            place |= {label: int(t[label]) for label in self.labels if (t := truth_of([label]))}
        table = np.array([*(place.get(label, other) for label in self.labels), -1], dtype=np.int16)
        return table.take(self.codes, mode="wrap")


Values = Numbers | Factor


class WrongKind(Exception):
    """A function was given values of a kind that it does not take."""


def plain(values: Values) -> Floats:
    if isinstance(values, Factor) or values.kind is Kind.DATE:
        raise WrongKind
    return values.data


def by_label(factor: Factor, read: Callable[[str], float]) -> Floats:
    return np.array([*map(read, factor.labels), np.nan]).take(factor.codes, mode="wrap")


def as_factor(values: Values) -> Factor:
    if isinstance(values, Factor):
        return values
    data, missing = values.data, values.missing()
    if missing.all():
        return Factor(np.full(len(data), -1), ())
    if values.kind is Kind.BOOLEAN:
        return Factor(np.where(missing, -1, data).astype(np.int8), LOGICAL_LEVELS)
    low, high = float(np.fmin.reduce(data)), float(np.fmax.reduce(data))
    filled = np.where(missing, low, data) if missing.any() else data
    if high - low < _SMALL_RANGE and (np.floor(filled) == filled).all():
        distinct, codes = np.arange(int(high - low) + 1) + low, (filled - low).astype(np.intp)
    else:
        distinct, codes = np.unique(filled, return_inverse=True)
    codes[missing] = -1
    if values.kind is Kind.DATE:
        return Factor(codes, distinct.astype(np.int64).astype("datetime64[D]").astype(str).tolist())
    return Factor(codes, [number_label(value) for value in distinct.tolist()])
