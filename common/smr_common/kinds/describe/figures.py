"""What a party tells of its columns, and how that travels as arrays. NaN is withheld."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from smr_common.arrays import Floats
from smr_common.formula.columns import ColumnKind
from smr_common.kinds.describe.histogram import WIDTH, Histogram
from smr_common.protocol.messages import Description, Sums
from smr_common.protocol.wire.envelopes import rejected

SUBJECT = "figures"
FACTORS, QUANTITIES = (ColumnKind.TEXT, ColumnKind.BOOLEAN), (ColumnKind.NUMBER, ColumnKind.DATE)


class ColumnFigures(NamedTuple):
    """The first axis of each runs over the party's groups, and the second of `counts` over its levels."""

    missing: Floats
    mean: Floats
    sd: Floats
    counts: Floats
    histograms: list[Histogram | None]

    @classmethod
    def withheld(cls, groups: int, levels: int) -> "ColumnFigures":
        missing, mean, sd = np.full((3, groups), np.nan)
        return cls(missing, mean, sd, np.full((groups, levels), np.nan), [None] * groups)


class WeightedColumn(NamedTuple):
    """Its axes are those of `ColumnFigures`. The deviation has the sum of the weights as its divisor."""

    weight: Floats  # Of the rows that have a value.
    mean: Floats
    sd: Floats
    shares: Floats


@dataclass(frozen=True)
class WeightedFigures:
    weight: Floats  # Of each group.
    columns: list[WeightedColumn]

    def arrays(self) -> Iterator[Floats]:
        yield _flagged(self.weight)
        for column in self.columns:
            yield from (_flagged(np.array(column[:3])), _flagged(column.shares))

    @classmethod
    def of(cls, arrays: Sequence[Floats], plain: Sequence[ColumnFigures]) -> "WeightedFigures":
        groups, columns = len(plain[0].counts), []
        for own, scalars, shares in zip(plain, arrays[1::2], arrays[2::2], strict=True):
            weight, mean, sd = _unflagged(scalars, (3, groups))
            columns.append(column := WeightedColumn(weight, mean, sd, _unflagged(shares, own.counts.shape)))
            if (weight <= 0).any() or (sd < 0).any() or (np.abs(column.shares - 0.5) > 0.5).any():
                raise rejected("a weight, a deviation or a share that is out of range")
        return cls(_unflagged(arrays[0], (groups,)), columns)


@dataclass(frozen=True)
class Figures:
    rows: Floats  # Of each group.
    columns: list[ColumnFigures]
    weighted: WeightedFigures | None = None

    def to_sums(self) -> Sums:
        plain = (array for column in self.columns for array in _arrays(column))
        return Sums((_flagged(self.rows), *plain, *(self.weighted.arrays() if self.weighted else ())))

    @classmethod
    def from_sums(cls, sums: Sums, description: Description, grouped: bool) -> "Figures":
        groups = len(description.response.levels) if grouped else 1
        rows = _unflagged(sums.arrays[0], (groups,))
        columns = []
        for number, variable in enumerate(description.variables):
            scalars, counts, bins = sums.arrays[1 + 3 * number : 4 + 3 * number]
            own = (bins[bins[:, 0] == group, 1:] for group in range(groups))
            histograms = [Histogram.from_array(array) if len(array) else None for array in own]
            missing, mean, sd = _unflagged(scalars, (3, groups))
            column = ColumnFigures(missing, mean, sd, _unflagged(counts, (groups, len(variable.levels))), histograms)
            _check(rows, column)
            columns.append(column)
        if np.nansum(rows) > description.rows or (rows <= 0).any():
            raise rejected("groups whose rows are not among those described")
        rest = sums.arrays[1 + 3 * len(columns) :]
        return cls(rows, columns, WeightedFigures.of(rest, columns) if rest else None)


def _arrays(column: ColumnFigures) -> Iterator[Floats]:
    yield _flagged(np.array([column.missing, column.mean, column.sd]))
    yield _flagged(column.counts)
    bins = (np.insert(own.to_array(), 0, group, axis=1) for group, own in enumerate(column.histograms) if own)
    yield np.concatenate([np.zeros((0, 1 + WIDTH)), *bins])


def _flagged(values: Floats) -> Floats:
    """No NaN travels, so a first array says which of the second are told."""
    return np.stack([~np.isnan(values), np.nan_to_num(values)]).astype(np.float64)


def _unflagged(array: Floats, shape: tuple[int, ...]) -> Floats:
    if array.shape[1:] != shape:
        raise rejected(f"wrong shape: expected figures of {shape}, got {array.shape[1:]}")
    return np.where(array[0] > 0, array[1], np.nan)


def _check(rows: Floats, column: ColumnFigures) -> None:
    values = rows - column.missing
    binned = np.array([own.rows if own else 0.0 for own in column.histograms])
    negative = any((array < 0).any() for array in (values, column.missing, column.sd, column.counts))
    unfounded = ~(values > 0) & (~np.isnan(column.mean) | (binned > 0))
    if negative or unfounded.any() or (np.nansum(column.counts, axis=1) > values).any():
        raise rejected("figures that contradict their counts of rows")
    if any(own and own.rows != count for own, count in zip(column.histograms, values, strict=True)):
        raise rejected("a histogram that does not hold its group's rows")
