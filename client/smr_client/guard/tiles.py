"""A run of rows that fits the processor's cache, on which each sub-expression is evaluated once."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from smr_client.design.hashing import Hashes, hash_text
from smr_client.design.pieces import Piece
from smr_client.guard.syntax import names
from smr_client.guard.vectors import Subset
from smr_common.arrays import Bools, Floats
from smr_common.errors import SmrError
from smr_common.formula.evaluation import Evaluator
from smr_common.formula.signatures import width_of
from smr_common.formula.tree import Call, Column, Expr
from smr_common.formula.values import Factor, Numbers, Values, by_label

HUGE = 1e300
_NONE = np.zeros(0, dtype=bool)  # In place of a test that all rows pass.


class Tile(Evaluator):
    """What cannot be evaluated is missing throughout: an earlier job's column may have gone, or changed its kind."""

    def __init__(self, columns: Mapping[str, Values], rows: int, site: str, first: int, units: Hashes | None) -> None:
        super().__init__(columns.__getitem__, rows, Factor(np.zeros(rows, dtype=np.int8), (site,)))
        self.rows, self.first, self.units = rows, first, units
        self._values: dict[Expr, Values] = {}
        self._finite: dict[Expr, bool] = {}
        self._passes: dict[str, Bools] = {}
        self._tests_of: dict[Subset, frozenset[str]] = {}

    def _visit(self, expr: Expr) -> Values:
        if not isinstance(expr, Call):
            return super()._visit(expr)
        if (values := self._values.get(expr)) is None:
            values = self._values[expr] = super()._visit(expr)
        return values

    def values(self, expr: Expr) -> Values:
        if (known := self._values.get(expr)) is not None:
            return known
        try:
            return self._column(expr.name) if isinstance(expr, Column) else self.evaluate(expr)[0]
        except (SmrError, KeyError):
            return Numbers(np.full((width_of(expr), self.rows) if width_of(expr) > 1 else self.rows, np.nan))

    def numbers(self, expr: Expr) -> Floats:
        """Return (columns, rows), with 0 for a missing value and some number for each label."""
        values = self.values(expr)
        if isinstance(values, Factor):
            return np.nan_to_num(by_label(values, lambda label: hash_text(label) / 2**64))[None]
        finite = self._is_finite(expr)
        return np.atleast_2d(values.data if finite else np.nan_to_num(values.data, posinf=HUGE, neginf=-HUGE))

    def tests(self, subset: Subset) -> frozenset[str]:
        """Return the names of the subset's tests that leave out some of these rows."""
        if subset not in self._tests_of:
            ways = {"where": self._is_true, "present": self._is_present, "defined": self._is_defined}
            tests = (self._test(name, partial(ways[way], expr)) for name, way, expr in subset.tests)
            self._tests_of[subset] = frozenset(filter(None, tests))
        return self._tests_of[subset]

    def passing(self, tests: frozenset[str]) -> Bools | None:
        """Return None for all rows."""
        return reduce(np.logical_and, (self._passes[name] for name in tests)) if tests else None

    def subset(self, subset: Subset) -> Bools | None:
        return self.passing(self.tests(subset))

    def _test(self, name: str, passes: Callable[[], Bools | None]) -> str:
        if name not in self._passes:
            self._passes[name] = _NONE if (rows := passes()) is None or rows.all() else rows
        return "" if self._passes[name] is _NONE else name

    def _is_true(self, expr: Expr) -> Bools:
        return np.asarray(self.numbers(expr)[0] != 0)

    def _is_present(self, expr: Expr) -> Bools | None:
        return None if self._is_finite(expr) else ~self.values(expr).missing()

    def _is_defined(self, expr: Expr) -> Bools | None:
        if (present := self._is_present(expr)) is None or present.all():
            return None
        return reduce(np.logical_or, (self.values(Column(name)).missing() for name in names(expr)), present)

    def _is_finite(self, expr: Expr) -> bool:
        if expr not in self._finite:
            values = self.values(expr)
            self._finite[expr] = isinstance(values, Numbers) and values.is_finite()
        return self._finite[expr]


@dataclass(frozen=True)
class PlacedPiece:
    piece: Piece
    first: int  # The number of its first row among all of the site's.
    site: str

    def sample(self, least: int) -> Tile:
        """Return evenly spaced rows."""
        step = max(1, self.piece.rows // least)
        columns = {name: values.part(slice(None, None, step)) for name, values in self.piece.columns().items()}
        return Tile(columns, len(range(0, self.piece.rows, step)), self.site, self.first, None)

    def tiles(self, size: int) -> Iterator[Tile]:
        columns, units = self.piece.columns(), self.piece.units()
        for start in range(0, self.piece.rows, size):
            run = slice(start, start + size)
            own = {name: values.part(run) for name, values in columns.items()}
            rows = min(size, self.piece.rows - start)
            yield Tile(own, rows, self.site, self.first + start, None if units is None else units[run])
