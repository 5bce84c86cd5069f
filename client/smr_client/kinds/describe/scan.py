"""The passes over a site's rows: one for every column's summary, and where rows name people one for their loads."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from smr_client.design.hashing import Hashes
from smr_client.design.people import ByPerson, Headcount, join_in_pairs
from smr_client.design.pieces import Piece
from smr_client.design.sketches import Sketch
from smr_client.executors import Executor
from smr_client.kinds.describe.ranks import NumberSummary
from smr_common.arrays import Floats, Ints
from smr_common.formula.columns import ColumnKind
from smr_common.formula.evaluation import Evaluator
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Expr
from smr_common.formula.values import Factor, Numbers, Values, as_factor, as_numbers
from smr_common.kinds.describe.task import DescribeColumns
from smr_common.refusals import Code, Refusal

EVERYONE = ""  # The one group of a job without --by.
NOBODY = Headcount(Counter(), None)
_HEAVIEST = 1e12  # A pool can still add up its square.
Summary = TypeVar("Summary", NumberSummary, Headcount)


@dataclass(frozen=True)
class ScanSettings:
    task: DescribeColumns
    site: str
    max_levels: int
    drops_ungrouped: bool  # From `covered`. A pool with a member of release 0.2.0 must count as that does.
    absent: Mapping[Expr, ColumnKind]  # The variables that the site lacks (EMPTY) or cannot read (UNUSABLE).


@dataclass(frozen=True)
class ColumnScan:
    kind: ColumnKind
    numbers: dict[str, NumberSummary]  # By group.
    levels: dict[str, Headcount]
    known: Counter[str]  # The rows of each group that have a value.
    identifier: bool = False  # It has too many levels, so none is kept.

    def count(self, group: str) -> tuple[int, int]:
        """Return the rows that have a value, and for a number their people."""
        numbers = self.numbers.get(group)
        return self.known[group], len(numbers.sample.units) if numbers and numbers.sample else self.known[group]

    def join(self, other: "ColumnScan", max_levels: int) -> "ColumnScan":
        levels = _joined(self.levels, other.levels)
        identifier = self.identifier or other.identifier or len(_labels_in(levels)) > max_levels
        numbers = _joined(self.numbers, other.numbers)
        return ColumnScan(self.kind, numbers, {} if identifier else levels, self.known + other.known, identifier)


@dataclass(frozen=True)
class Scan:
    groups: Headcount
    dropped: int  # Rows that pass the filter, but have no group or no weight.
    columns: list[ColumnScan]
    whole: Sketch
    covered: Sketch  # The rows that pass the filter, and are not dropped.
    fault: Refusal | None = None  # Of a weight.


def _labels_in(levels: Mapping[str, Headcount]) -> set[str]:
    return {label for counted in levels.values() for label in counted.rows}


def _joined(one: dict[str, Summary], other: dict[str, Summary]) -> dict[str, Summary]:
    return one | other | {group: one[group].join(other[group]) for group in one.keys() & other.keys()}


class GroupedPiece:
    """A piece's chosen rows, sorted into runs by group."""

    def __init__(self, source: ScanSettings, piece: Piece) -> None:
        site = Factor(np.zeros(piece.rows, dtype=np.int8), (source.site,))
        self._evaluator = Evaluator(piece.columns().__getitem__, piece.rows, site)
        by, where = source.task.by, source.task.where
        self.excluded = None
        if where is not None:
            passes = self.values(where)
            if not isinstance(passes, Numbers) or passes.kind is not ColumnKind.BOOLEAN:
                raise Refusal(Code.WRONG_KIND, spell(where), "A filter must be true or false, as `age > 17` is.")
            self.excluded = passes.data != 1
        self.runs: dict[str, Ints | slice] = {EVERYONE: slice(None)} if piece.rows else {}
        self.dropped = 0
        self._units = piece.units()
        factor = Factor(site.codes, (EVERYONE,)) if by is None else as_factor(self.values(by))
        self.weights, self.fault = np.zeros(0), None
        if source.task.weights is not None:
            self.weights = self._numbers(source.task.weights)
            factor = Factor(np.where(np.nan_to_num(self.weights) == 0, -1, factor.codes), factor.labels)
        if by is not None or self.excluded is not None or source.task.weights is not None:
            kept = np.arange(piece.rows) if self.excluded is None else np.flatnonzero(~self.excluded)
            codes = factor.codes.take(kept)
            sizes = np.bincount(codes.astype(np.intp) + 1, minlength=len(factor.labels) + 1)
            used = np.flatnonzero(sizes[1:]).tolist()
            _require_few_groups(source, len(used))
            order = kept.take(np.argsort(codes.astype(np.int16) if len(sizes) < 2**15 else codes, kind="stable"))
            ends, self.dropped = np.cumsum(sizes), int(sizes[0])
            if self.dropped and source.drops_ungrouped:
                self.excluded = factor.missing() | (self.excluded is not None and self.excluded)
            self.runs = {factor.labels[code]: order[ends[code] : ends[code + 1]] for code in used}
            if source.task.weights is not None:
                self.fault = _fault_of(source.task.weights, self.weights[order[self.dropped :]])
        self._first = site.codes

    def _numbers(self, expr: Expr) -> Floats:
        values = as_numbers(self.values(expr))
        if isinstance(values, Factor) or values.kind is ColumnKind.DATE:
            raise Refusal(Code.WRONG_KIND, spell(expr), "Weights must be numbers.")
        return values.data

    def values(self, expr: Expr) -> Values:
        """As in R, a value that is undefined is missing."""
        return self._evaluator.evaluate(expr)[0]

    def units(self, run: Ints | slice) -> Hashes | None:
        return None if self._units is None else self._units[run]

    def groups(self) -> Headcount:
        counted = [Headcount.of(self.units(run), self._first[run], [group]) for group, run in self.runs.items()]
        return join_in_pairs([Headcount.of(self.units(slice(0)), self._first[:0], []), *counted], Headcount.join)


def _fault_of(expr: Expr, weights: Floats) -> Refusal | None:
    if (np.abs(weights) > _HEAVIEST).any():
        return Refusal(Code.NOT_FINITE, spell(expr), f"A weight is over {_HEAVIEST:g}.")
    return Refusal(Code.NEGATIVE_WEIGHT, spell(expr), f"A weight is {weights.min()}.") if (weights < 0).any() else None


def _require_few_groups(source: ScanSettings, groups: int) -> None:
    if source.task.by is not None and groups > source.max_levels:
        raise Refusal(Code.MAX_LEVELS, spell(source.task.by), f"It has over {source.max_levels} levels.")


def scan(source: ScanSettings, pieces: Sequence[Piece], executor: Executor) -> Scan:
    def join(one: Scan, other: Scan) -> Scan:
        groups = one.groups.join(other.groups)
        _require_few_groups(source, len(groups.rows))
        columns = [a.join(b, source.max_levels) for a, b in zip(one.columns, other.columns, strict=True)]
        return Scan(
            groups,
            one.dropped + other.dropped,
            columns,
            one.whole + other.whole,
            one.covered + other.covered,
            one.fault or other.fault,
        )

    return join_in_pairs(executor.map(partial(_scan_piece, source), pieces), join)


def _scan_piece(source: ScanSettings, piece: Piece) -> Scan:
    grouped = GroupedPiece(source, piece)
    columns = [
        ColumnScan(source.absent[expr], {}, {}, Counter())
        if expr in source.absent
        else _scan_column(source, grouped, expr)
        for expr in source.task.variables
    ]
    return Scan(grouped.groups(), grouped.dropped, columns, *piece.sketches(grouped.excluded), grouped.fault)


def _scan_column(source: ScanSettings, piece: GroupedPiece, expr: Expr) -> ColumnScan:
    values, runs = piece.values(expr), piece.runs.items()
    if isinstance(values, Numbers) and values.kind is not ColumnKind.BOOLEAN:
        numbers = {group: NumberSummary.of(values.data[run], piece.units(run)) for group, run in runs}
        return ColumnScan(values.kind, numbers, {}, Counter({g: own.moments.count for g, own in numbers.items()}))
    factor = as_factor(values)
    codes = {group: factor.codes[run] for group, run in runs}
    known = Counter({group: int(np.count_nonzero(own >= 0)) for group, own in codes.items()})
    if len(factor.labels) > source.max_levels and codes:
        used = np.bincount(np.concatenate(list(codes.values())).astype(np.intp) + 1)[1:]
        if np.count_nonzero(used) > source.max_levels:
            return ColumnScan(values.kind, {}, {}, known, identifier=True)
    levels = {group: Headcount.of(piece.units(run), codes[group], factor.labels) for group, run in runs}
    return ColumnScan(values.kind, {}, levels, known)


@dataclass(frozen=True)
class Centre:
    """One column in one group, with its mean in units of 2 ** `exponent`."""

    column: int
    group: str
    mean: float
    exponent: int

    def deviations(self, values: Floats) -> Floats:
        return np.asarray(np.abs(np.ldexp(values, -self.exponent) - self.mean))


def loads_by_person(
    source: ScanSettings, centres: Sequence[Centre], pieces: Sequence[Piece], executor: Executor
) -> ByPerson:
    """Return each person's absolute and squared deviations, with one group for each centre."""
    return ByPerson.join(executor.map(partial(_piece_loads, source, centres), pieces), 2, len(centres))


def _piece_loads(source: ScanSettings, centres: Sequence[Centre], piece: Piece) -> ByPerson:
    grouped, variables = GroupedPiece(source, piece), source.task.variables
    columns = {
        column: grouped.values(variables[column])
        for column in {centre.column for centre in centres}
        if variables[column] not in source.absent
    }

    def parts() -> Iterator[ByPerson]:
        for number, centre in enumerate(centres):
            values, run = columns.get(centre.column), grouped.runs.get(centre.group)
            if isinstance(values, Numbers) and run is not None:
                apart = np.nan_to_num(centre.deviations(values.data[run]))
                yield ByPerson.of(grouped.units(run), [apart, apart**2], np.full(len(apart), number), len(centres))

    none = ByPerson.of(grouped.units(slice(0)), [np.zeros(0)] * 2, np.zeros(0, dtype=np.intp), len(centres))
    with np.errstate(all="ignore"):
        return ByPerson.join([none, *parts()])
