"""A column of values during evaluation, and its conversion to factor codes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from smr_common.arrays import Bools, Floats, Ints
from smr_common.formula.columns import ColumnKind
from smr_common.formula.labels import LOGICAL_LEVELS, are_codes, number_label, spelling_key, text_label, truth_of

_SMALL_RANGE = 4096
UNSEEN = -2
MILLISECONDS = 86_400_000  # In a day.


def in_any_column(flags: Bools) -> Bools:
    return flags if flags.ndim == 1 else np.asarray(flags.any(axis=0))


@dataclass(frozen=True)
class Numbers:
    """Numbers, booleans as 0 and 1, or dates as days since 1970 with any time of day as a fraction; NaN is missing.

    `data` is (rows,), or (columns, rows) from poly(), ns(), bs(), cbind() and Surv().
    """

    data: Floats
    kind: ColumnKind = ColumnKind.NUMBER
    bounds: tuple[float, float] | None = None  # If known: no value is missing or infinite, and all lie within these.
    zones: Floats | None = None  # How many days each time as written is ahead of UTC; NaN where that is not known.

    def missing(self) -> Bools:
        return in_any_column(np.isnan(self.data))

    def take(self, rows: Ints) -> "Numbers":
        zones = None if self.zones is None else self.zones.take(rows)
        return Numbers(self.data.take(rows, axis=-1), self.kind, self.bounds, zones)

    def part(self, run: slice) -> "Numbers":
        return Numbers(self.data[run], self.kind, self.bounds, None if self.zones is None else self.zones[run])

    def is_finite(self) -> bool:
        """A sum that overflows makes this false too."""
        with np.errstate(all="ignore"):
            return self.bounds is not None or bool(np.isfinite(self.data.sum()))


@dataclass(frozen=True)
class Coding:
    """What a column's labels mean, beyond their text."""

    numbers: Mapping[str, float] | None = None  # What each stands for where a number is wanted.
    labelled: bool = False  # Those are the codes of value labels, and not the labels' own digits.
    verbatim: bool = False  # 345.10 is not 345.1.
    keeps_case: bool = False


@dataclass(frozen=True)
class Factor:
    """`codes` index `labels`, of which some may be unused; -1 is missing."""

    codes: Ints
    labels: Sequence[str]
    kind: ColumnKind = ColumnKind.TEXT
    coding: Coding = Coding()

    def missing(self) -> Bools:
        return self.codes < 0

    def take(self, rows: Ints) -> "Factor":
        return replace(self, codes=self.codes.take(rows))

    def part(self, run: slice) -> "Factor":
        return replace(self, codes=self.codes[run])

    def recode(self, levels: Sequence[str], other: int = UNSEEN) -> Ints:
        """Return codes into `levels`, with `other` for a label that is not among them."""
        place = {level: code for code, level in enumerate(levels)}
        if tuple(levels) == LOGICAL_LEVELS:
            place |= {label: int(t[label]) for label in self.labels if (t := truth_of([label]))}
        table = np.array([*(place.get(label, other) for label in self.labels), -1], dtype=np.int16)
        return table.take(self.codes, mode="wrap")

    def match(self, wanted: Sequence[str | float | bool]) -> Ints:
        """Return which of the analyst's constants each row has, or -1. One that is spelt alike comes first."""
        coding = self.coding
        texts = [
            number_label(v) if isinstance(v, float) else str(v).upper() if isinstance(v, bool) else v for v in wanted
        ]
        by_value = not (coding.verbatim or are_codes(texts))

        def key(label: str) -> str:
            label = text_label(label) if by_value else label
            return label if coding.keeps_case else spelling_key(label)

        exact, alike = ({spelt(text): at for at, text in reversed([*enumerate(texts)])} for spelt in (str, key))
        coded = {value: at for at, value in enumerate(wanted) if isinstance(value, float)}
        numbers = coding.numbers or {}
        table = [
            exact.get(label, alike.get(key(label), coded.get(numbers.get(label, np.nan), -1))) for label in self.labels
        ]
        return np.array([*table, -1], dtype=np.int16).take(self.codes, mode="wrap")


Values = Numbers | Factor


class WrongKind(Exception):
    """A function was given values of a kind that it does not take."""


def as_numbers(values: Values) -> Values:
    """Return the numbers that a factor's labels stand for, if they do."""
    if isinstance(values, Numbers) or (numbers := values.coding.numbers) is None:
        return values
    return Numbers(by_label(values, lambda label: numbers.get(label, np.nan)))


def elapsed(later: Numbers, earlier: Numbers) -> Floats:
    """Return the days between two dates, to the millisecond, so that equal spans are equal numbers."""
    days = later.data - earlier.data
    if later.zones is not None and earlier.zones is not None:
        days -= np.nan_to_num(later.zones - earlier.zones)
    return np.asarray(np.rint(days * MILLISECONDS) / MILLISECONDS)


def plain(values: Values) -> Floats:
    values = as_numbers(values)
    if isinstance(values, Factor) or values.kind is ColumnKind.DATE:
        raise WrongKind
    return values.data


def by_label(factor: Factor, read: Callable[[str], float]) -> Floats:
    return np.array([*map(read, factor.labels), np.nan]).take(factor.codes, mode="wrap")


def as_factor(values: Values) -> Factor:
    if isinstance(values, Factor):
        return values
    data, missing = np.floor(values.data) if values.kind is ColumnKind.DATE else values.data, values.missing()
    if missing.all():
        return Factor(np.full(len(data), -1), ())
    if values.kind is ColumnKind.BOOLEAN:
        return Factor(np.where(missing, -1, data).astype(np.int8), LOGICAL_LEVELS)
    low, high = float(np.fmin.reduce(data)), float(np.fmax.reduce(data))
    filled = np.where(missing, low, data) if missing.any() else data
    if high - low < _SMALL_RANGE and (np.floor(filled) == filled).all():
        distinct, codes = np.arange(int(high - low) + 1) + low, (filled - low).astype(np.intp)
    else:
        distinct, codes = np.unique(filled, return_inverse=True)
    codes[missing] = -1
    if values.kind is ColumnKind.DATE:
        return Factor(codes, distinct.astype(np.int64).astype("datetime64[D]").astype(str).tolist())
    return Factor(codes, [number_label(value) for value in distinct.tolist()])
