"""A site's rows for a fit with --impute: what they lack, what predicts it, and the model's terms once it is filled."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smr_client.design.design_info import DesignInfo
from smr_client.design.frames import Model, frame_of
from smr_client.design.pieces import MemoryPiece, Piece
from smr_client.design.rows import Rows
from smr_client.imputation.chained_equations import Target, impute
from smr_common.arrays import Bools, Floats, Ints
from smr_common.formula.columns import ColumnKind
from smr_common.formula.evaluation import Evaluator
from smr_common.formula.parameters import operands
from smr_common.formula.signatures import calls_of, columns_of
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Column, Function
from smr_common.formula.values import Factor, Numbers, Values, as_factor, plain
from smr_common.refusals import Code, Refusal

_AS_FACTOR = (Function.FACTOR, Function.AS_FACTOR, Function.AS_CHARACTER, Function.INTERACTION)
_MOST_CLASSES = 50  # Rarer levels are one class to the imputation models.


class IncompleteRows:
    """Arrays are over the fit's rows, in the order of the files. A donor is a place among all of the site's rows."""

    def __init__(self, model: Model, pieces: Sequence[Piece]) -> None:
        self._model, self._piece = model, _joined(pieces, model.fit.columns())
        self.frame = frame = frame_of(model, self._piece)
        self.kept = np.arange(frame.rows) if frame.excluded is None else np.flatnonzero(~frame.excluded)
        self.lacks = lacks = {name: self._piece.values[name].missing()[self.kept] for name in model.imputable}
        self.incomplete: Ints = np.flatnonzero(np.logical_or.reduce([np.zeros(frame.rows, bool), *lacks.values()]))
        self.person = np.arange(frame.rows) if frame.units is None else np.unique(frame.units, return_inverse=True)[1]

    def people(self, rows: Bools | Ints) -> int:
        return int(np.count_nonzero(np.bincount(self.person[rows])))

    def donors(self, drawn: Sequence[str], nearest: int, secret: bytes) -> dict[str, Ints]:
        """Return (sets, missing values) for each column that lacks any. One that is not `drawn` has its typical row."""
        sets, names = self._model.fit.impute, sorted(name for name, rows in self.lacks.items() if rows.any())
        fixed = {name: np.full((sets, self.lacks[name].sum()), self._typical(name)) for name in {*names} - {*drawn}}
        if not (names := [name for name in names if name in drawn]):
            return fixed
        predictors = np.vstack([np.zeros((0, self.frame.rows)), *self._predictors(fixed)])
        people = None if self.frame.units is None else self.person
        found = impute(
            predictors,
            [*map(self.target, names)],
            people,
            nearest,
            sets,
            secret,
            is_survival=self.frame.status is not None,
        )
        return fixed | {name: self.kept[rows] for name, rows in zip(names, found, strict=True)}

    def completed(self, design: DesignInfo, donors: Mapping[str, Ints]) -> Iterator[Rows]:
        """Yield the incomplete rows of each set, with the terms derived from the filled columns."""
        fit, own = self._model.fit, self.kept[self.incomplete]
        frame, site = frame_of(self._model, self._piece, own), Factor(np.zeros(len(own), np.int8), (self._model.site,))
        for number in range(fit.impute):
            columns = {}
            for name, values in self._piece.values.items():
                source = own.copy()
                if name in donors:
                    source[self.lacks[name][self.incomplete]] = donors[name][number]
                columns[name] = values.take(source)
            evaluator = Evaluator(columns.__getitem__, len(own), site)
            variables = [evaluator.evaluate(expr)[0] for expr in fit.formula.variables]
            for expr, values, levels in zip(fit.formula.variables, variables, design.plan.variables, strict=True):
                known = as_factor(values).recode(levels) >= 0 if levels else np.isfinite(plain(values))
                if not known.all():
                    raise Refusal(Code.IMPUTED_TERM, spell(expr))
            yield replace(design.rows(replace(frame, variables=variables)), category=None)

    def target(self, name: str) -> Target:
        return _target(self._view(name, self._piece.values[name].take(self.kept)))

    def _view(self, name: str, values: Values) -> Values:
        """Return a column as its imputation model takes it. One of very many levels is seen through its first term."""
        variables = self._model.fit.formula.variables
        calls = (call for expr in variables for call in calls_of(expr) if call.function in _AS_FACTOR)
        if any(Column(name) in operands(call) for call in calls):
            return as_factor(values)
        if isinstance(values, Factor) and len(values.labels) > _MOST_CLASSES:
            expr = next((expr for expr in variables if {*columns_of(expr)} == {name}), Column(name))
            return Evaluator(lambda _: values, len(values.codes), values).evaluate(expr)[0]
        return values

    def _typical(self, name: str) -> int:
        """Return a row with the median or the commonest level. It is of all rows, so that no job changes it."""
        values = self._piece.values[name]
        present = np.flatnonzero(~values.missing())
        if isinstance(values, Factor):
            return int(np.argmax(values.codes == np.bincount(values.codes[present]).argmax()))
        return int(present[np.argsort(values.data[present], kind="stable")[(len(present) - 1) // 2]])

    def _predictors(self, fixed: Mapping[str, Ints]) -> Iterator[Floats]:
        """Yield the response, what goes with it, each complete variable, and the other variables' complete columns."""
        frame, fit = self.frame, self._model.fit
        yield from _features(frame.response) if frame.status is None else self._outcome()
        yield from (own for own in (frame.offset, frame.weight) if own is not None)
        yield from () if frame.stratum is None else _dummies(frame.stratum)
        columns = set[str]()
        for expr, values in sorted(zip(fit.formula.variables, frame.variables, strict=True), key=lambda p: spell(p[0])):
            if any(self.lacks[name].any() for name in columns_of(expr) if name in self.lacks):
                columns.update(columns_of(expr))
            else:
                yield from _features(values)
        for name in sorted(columns):
            source = self.kept.copy()
            if name in fixed:
                source[self.lacks[name]] = fixed[name][0]
            if not (values := self._view(name, self._piece.values[name].take(source))).missing().any():
                yield from _features(values)

    def _outcome(self) -> tuple[Floats, ...]:
        """Return the event, and the Nelson-Aalen hazard over each row's time at risk (White and Royston, 2009)."""
        frame, exit_ = self.frame, plain(self.frame.response)
        assert frame.status is not None
        event = frame.status == max(1.0, frame.status.max())
        entry = np.full(frame.rows, -np.inf) if frame.entry is None else frame.entry
        times, failed = np.unique(exit_[event], return_counts=True)
        at_risk = np.sort(entry).searchsorted(times) - np.sort(exit_).searchsorted(times)
        through = np.append(0.0, np.cumsum(failed / at_risk))
        hazard = through[times.searchsorted(exit_, "right")] - through[times.searchsorted(entry, "right")]
        return event * 1.0, hazard


def _classes(codes: NDArray[Any]) -> Floats:
    """Number them from the commonest."""
    _, places, sizes = np.unique(codes, return_inverse=True, return_counts=True)
    ranks = np.argsort(np.argsort(-sizes, kind="stable"))
    return np.minimum(ranks, _MOST_CLASSES - 1)[places].astype(np.float64)


def _target(values: Values) -> Target:
    if isinstance(values, Numbers) and values.kind is not ColumnKind.BOOLEAN:
        return Target(np.atleast_2d(values.data)[0], is_factor=False)
    factor = as_factor(values)
    classes, present = np.full(len(factor.codes), np.nan), ~factor.missing()
    classes[present] = _classes(factor.codes[present])
    return Target(classes, is_factor=True)


def _features(values: Values) -> Iterator[Floats]:
    yield from np.atleast_2d(values.data) if isinstance(values, Numbers) else _dummies(values.codes)


def _dummies(codes: NDArray[Any]) -> Iterator[Floats]:
    classes = _classes(codes)
    return ((classes == level) * 1.0 for level in range(1, int(classes.max()) + 1))


def _joined(pieces: Sequence[Piece], names: Sequence[str]) -> MemoryPiece:
    loaded, units = [piece.columns() for piece in pieces], [piece.units() for piece in pieces]
    people = np.concatenate([own for own in units if own is not None]) if units[0] is not None else None
    columns = {name: _joined_values([own[name] for own in loaded]) for name in names}
    return MemoryPiece(columns, sum(piece.rows for piece in pieces), people=people)


def _joined_values(parts: Sequence[Values]) -> Values:
    """Labels are sorted, so that the order of the files and the rows plays no part."""
    if factors := [part for part in parts if isinstance(part, Factor)]:
        labels, coding = sorted({label for part in factors for label in part.labels}), factors[0].coding
        if coding.numbers is not None:
            numbers = {label: n for part in factors for label, n in (part.coding.numbers or {}).items()}
            coding = replace(coding, numbers=numbers)
        place = {label: code for code, label in enumerate(labels)}
        tables = ((np.array([*map(place.get, own.labels), -1]), own.codes) for own in map(as_factor, parts))
        return Factor(np.concatenate([table[codes] for table, codes in tables]), labels, coding=coding)
    own = [part for part in parts if isinstance(part, Numbers)]
    zones = [np.full(len(part.data), np.nan) if part.zones is None else part.zones for part in own]
    has_zones = any(part.zones is not None for part in own)
    return Numbers(
        np.concatenate([p.data for p in own]), own[0].kind, zones=np.concatenate(zones) if has_zones else None
    )
