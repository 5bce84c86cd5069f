"""A run of rows that fits the processor's cache, on which each sub-expression is evaluated once."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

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


class Tile(Evaluator):
    """What cannot be evaluated is missing throughout: an earlier job's column may have gone, or changed its kind."""

    def __init__(self, columns: Mapping[str, Values], rows: int, site: str, first: int, units: Hashes | None) -> None:
        super().__init__(columns.__getitem__, rows, Factor(np.zeros(rows, dtype=np.int8), (site,)))
        self.rows, self.first, self.units = rows, first, units
        self._values: dict[Expr, Values] = {}
        self._subsets: dict[Subset, Bools | None] = {}

    def _visit(self, expr: Expr) -> Values:
        if not isinstance(expr, Call):
            return super()._visit(expr)
        if (values := self._values.get(expr)) is None:
            values = self._values[expr] = super()._visit(expr)
        return values

    def values(self, expr: Expr) -> Values:
        try:
            return self.evaluate(expr)[0]
        except (SmrError, KeyError):
            return Numbers(np.full((width_of(expr), self.rows) if width_of(expr) > 1 else self.rows, np.nan))

    def numbers(self, expr: Expr) -> Floats:
        """Return (columns, rows), with 0 for a missing value and some number for each label."""
        values = self.values(expr)
        data = by_label(values, lambda label: hash_text(label) / 2**64) if isinstance(values, Factor) else values.data
        return np.atleast_2d(data if _is_finite(data) else np.nan_to_num(data, posinf=HUGE, neginf=-HUGE))

    def missing(self, expr: Expr) -> Bools | None:
        values = self.values(expr)
        if isinstance(values, Numbers) and values.is_finite():
            return None
        return missing if (missing := values.missing()).any() else None

    def subset(self, subset: Subset) -> Bools | None:
        """Return None for all rows."""
        if subset not in self._subsets:
            tests = [self.numbers(expr)[0] != 0 for expr in subset.where]
            tests += [~missing for expr in subset.present if (missing := self.missing(expr)) is not None]
            for expr in subset.defined:
                if (missing := self.missing(expr)) is not None:
                    gaps = (self.missing(Column(name)) for name in names(expr))
                    tests.append(np.logical_or.reduce([~missing, *(gap for gap in gaps if gap is not None)]))
            self._subsets[subset] = np.logical_and.reduce(tests) if tests else None
        return self._subsets[subset]


def _is_finite(data: Floats) -> bool:
    with np.errstate(all="ignore"):
        return bool(np.isfinite(data.sum()))


@dataclass(frozen=True)
class PlacedPiece:
    piece: Piece
    first: int  # The number of its first row among all of the site's.
    site: str

    def tiles(self, size: int) -> Iterator[Tile]:
        columns, units = self.piece.columns(), self.piece.units()
        for start in range(0, self.piece.rows, size):
            run = slice(start, start + size)
            own = {name: _sliced(values, run) for name, values in columns.items()}
            rows = min(size, self.piece.rows - start)
            yield Tile(own, rows, self.site, self.first + start, None if units is None else units[run])


def _sliced(values: Values, run: slice) -> Values:
    return (
        Factor(values.codes[run], values.labels)
        if isinstance(values, Factor)
        else Numbers(values.data[run], values.kind, values.bounds)
    )
