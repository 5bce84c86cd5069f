"""Evaluate expressions so that each row's value depends on that row alone, and no value causes a refusal."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Protocol

import numpy as np

from smr_client.design.pieces import MemoryPiece
from smr_common.arrays import Bools
from smr_common.formula.columns import ColumnKind
from smr_common.formula.conditions import COMPARISONS, day_of
from smr_common.formula.evaluation import Evaluator
from smr_common.formula.labels import truth_of
from smr_common.formula.tree import Call, Expr
from smr_common.formula.values import Factor, Numbers, Values, by_label


class Loadable(Protocol):
    @property
    def rows(self) -> int: ...

    def load(self) -> MemoryPiece: ...


class RowEvaluator(Evaluator):
    """Where text is compared with a number, a label that is none is missing. Any other fault is one of kinds alone."""

    def __init__(self, piece: MemoryPiece, site: str) -> None:
        super().__init__(piece.values.__getitem__, piece.rows, Factor(np.zeros(piece.rows, dtype=np.int8), (site,)))

    def values(self, expr: Expr) -> Values:
        return self.evaluate(expr)[0]

    def passing(self, where: Expr | None) -> Bools:
        passes = self.values(where) if where else self._constant(True)
        return np.asarray(passes.data == 1) if isinstance(passes, Numbers) else np.zeros(self._rows, dtype=bool)

    def _apply(self, call: Call, arguments: list[Values]) -> Values:
        kinds = [argument.kind for argument in arguments if isinstance(argument, Numbers)]
        if call.function in COMPARISONS and len(kinds) == 1:
            arguments = [_read_as(each, kinds[0]) if isinstance(each, Factor) else each for each in arguments]
        return super()._apply(call, arguments)


def _read_as(factor: Factor, kind: ColumnKind) -> Numbers:
    def read(label: str) -> float:
        if kind is ColumnKind.NUMBER and label in (codes := factor.coding.numbers or {}):
            return codes[label]
        with suppress(ValueError):
            return day_of(label) if kind is ColumnKind.DATE else float((truth_of([label]) or {}).get(label, label))
        return np.nan

    return Numbers(by_label(factor, read), kind)


def blank_row(kinds: Mapping[str, ColumnKind]) -> MemoryPiece:
    """Return one row with nothing in it, on which a job's faults of kind show."""
    values: dict[str, Values] = {
        name: Factor(np.full(1, -1), ()) if kind is ColumnKind.TEXT else Numbers(np.full(1, np.nan), kind)
        for name, kind in kinds.items()
    }
    return MemoryPiece(values, 1)


def joined(pieces: Sequence[MemoryPiece]) -> MemoryPiece:
    """Return one piece with the rows of all, which must name their people."""
    values = {name: _join([piece.values[name] for piece in pieces]) for name in pieces[0].values}
    people = np.concatenate([piece.people for piece in pieces if piece.people is not None])
    return MemoryPiece(values, len(people), people=people)


def _join(parts: list[Values]) -> Values:
    factors = [part for part in parts if isinstance(part, Factor)]
    if not factors:
        numbers = [part for part in parts if isinstance(part, Numbers)]
        zones = [np.full(len(part.data), np.nan) if part.zones is None else part.zones for part in numbers]
        data, kind = np.concatenate([part.data for part in numbers]), parts[0].kind
        return Numbers(data, kind, zones=np.concatenate(zones) if kind is ColumnKind.DATE else None)
    place: dict[str, int] = {}
    tables = [np.array([*(place.setdefault(label, len(place)) for label in each.labels), -1]) for each in factors]
    codes = [table.take(each.codes, mode="wrap") for table, each in zip(tables, factors, strict=True)]
    behind = {label: code for each in factors for label, code in (each.coding.numbers or {}).items()}
    return Factor(np.concatenate(codes), list(place), coding=replace(factors[0].coding, numbers=behind or None))
