"""Passes over one column for the check of a study's dictionary. Each keeps a bounded summary of every piece."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from smr_client.design.hashing import Hashes
from smr_client.design.people import distinct
from smr_client.design.pieces import Piece
from smr_client.work.tables import Table
from smr_common.arrays import Bools, Floats
from smr_common.formula.columns import ColumnKind
from smr_common.formula.values import Factor, Numbers, as_factor

_MOST_STRAYS = 1000
_SAMPLE_ROWS = 100_000
Value = TypeVar("Value", str, float)


@dataclass
class Tally(Generic[Value]):
    """A stray is a value that the dictionary does not allow."""

    present: int = 0
    stray_rows: int = 0
    strays: Counter[Value] = field(default_factory=Counter)  # The commonest. No count is too high.
    sample: Floats = field(default_factory=lambda: np.zeros(0))  # Of all the numbers that are present.

    @property
    def lists_all(self) -> bool:
        return self.strays.total() == self.stray_rows


def tally_levels(table: Table, name: str, known: Collection[str]) -> Tally[str]:
    return _joined(table.executor.map(partial(_levels, name, known), table.pieces([name])))


def tally_numbers(table: Table, name: str, ends: tuple[float, float], only_ends: bool = False) -> Tally[float]:
    pieces = table.pieces([name])
    share = min(1, _SAMPLE_ROWS / max(1, sum(piece.rows for piece in pieces)))
    return _joined(table.executor.map(partial(_numbers, name, ends, only_ends, share), pieces))


def has_values(table: Table, name: str) -> bool:
    return any(not piece.columns()[name].missing().all() for piece in table.pieces([name]))


def are_shared(table: Table, name: str, values: Sequence[str | float | None], least: int) -> list[bool]:
    """Whether `least` people have each value, in a table with units. None stands for any value."""
    people = [np.zeros(0, np.uint64) for _ in values]
    for found in table.executor.map(partial(_people, name, values, least), table.pieces([name])):
        people = [distinct(np.concatenate(pair))[:least] for pair in zip(people, found, strict=True)]
    return [len(own) >= least for own in people]


def _joined(parts: Iterator[Tally[Value]]) -> Tally[Value]:
    whole: Tally[Value] = Tally()
    for part in parts:
        whole.present += part.present
        whole.stray_rows += part.stray_rows
        whole.strays = Counter(dict((whole.strays + part.strays).most_common(_MOST_STRAYS)))
        whole.sample = np.concatenate([whole.sample, part.sample])
    return whole


def _levels(name: str, known: Collection[str], piece: Piece) -> Tally[str]:
    factor = as_factor(piece.columns()[name])
    counts = np.bincount(factor.codes[~factor.missing()], minlength=len(factor.labels))
    present = int(counts.sum())
    counts[[code for code, label in enumerate(factor.labels) if label in known]] = 0
    commonest = np.argsort(-counts, kind="stable")[:_MOST_STRAYS].tolist()
    strays = Counter({factor.labels[code]: int(counts[code]) for code in commonest if counts[code]})
    return Tally(present, int(counts.sum()), strays)


def _numbers(name: str, ends: tuple[float, float], only_ends: bool, share: float, piece: Piece) -> Tally[float]:
    data = _data(piece, name)
    data = data[~np.isnan(data)]
    outside = data[~np.isin(data, ends) if only_ends else (data < ends[0]) | (data > ends[1])]
    values, counts = np.unique(outside, return_counts=True)
    commonest = np.argsort(-counts, kind="stable")[:_MOST_STRAYS]
    strays = Counter(dict(zip(values[commonest].tolist(), counts[commonest].tolist(), strict=True)))
    sample = data[np.random.default_rng(piece.rows).random(len(data)) < share]
    return Tally(len(data), len(outside), strays, sample)


def _data(piece: Piece, name: str) -> Floats:
    """A range of dates takes all of its last day."""
    values = piece.columns()[name]
    assert isinstance(values, Numbers)
    return np.floor(values.data) if values.kind is ColumnKind.DATE else values.data


def _people(name: str, values: Sequence[str | float | None], least: int, piece: Piece) -> list[Hashes]:
    units, column = piece.units(), piece.columns()[name]
    assert units is not None
    factor = as_factor(column) if any(isinstance(value, str) for value in values) else Factor(np.zeros(0, int), ())

    def rows_with(value: str | float | None) -> Bools:
        if isinstance(value, str):
            return np.isin(factor.codes, [code for code, label in enumerate(factor.labels) if label == value])
        return ~column.missing() if value is None else np.asarray(_data(piece, name) == value)

    return [distinct(units[rows_with(value)])[:least] for value in values]
