"""Evaluate a model's variables on a piece, and keep the rows that enter the fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smr_client.design.hashing import Hashes, hash_rows, hash_text, scramble
from smr_client.design.pieces import Piece
from smr_common.arrays import Bools, Floats, Ints
from smr_common.formula.columns import ColumnKind
from smr_common.formula.evaluation import Evaluator
from smr_common.formula.layout import Levels
from smr_common.formula.parameters import operands
from smr_common.formula.signatures import calls_of, columns_of
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Call, Expr, Function
from smr_common.formula.values import Factor, Numbers, Values, as_factor, as_numbers, in_any_column
from smr_common.protocol.fit import Fit
from smr_common.protocol.imputation import imputable_columns
from smr_common.refusals import Code, Refusal
from smr_common.statistics.glm import Glm

F = Function
_ROUNDING = 1e-13
_OF_TIMES = {F.ADD, F.SUBTRACT, F.MULTIPLY, F.DIVIDE, F.PARENTHESES, F.IDENTITY, F.AS_NUMERIC, F.AS_DOUBLE}
_OF_TIMES |= {F.AS_INTEGER, F.AS_DATE, F.PMIN, F.PMAX, F.ROUND, F.FLOOR, F.CEILING, F.IFELSE, F.IS_NA, F.NOT}


@dataclass(frozen=True)
class Model:
    """A fit at one site."""

    fit: Fit
    site: str
    required_levels: tuple[Levels, ...] = ()  # By variable. Where there are any, a row with another level is dropped.

    @cached_property
    def imputable(self) -> list[str]:
        return imputable_columns(self.fit)

    @property
    def glm(self) -> Glm:
        return Glm(self.fit.family, self.fit.link, self.fit.theta)


@dataclass(frozen=True)
class Frame:
    rows: int
    response: Values  # For cbind(), the share of successes. For Surv(), the time of exit.
    variables: list[Values]  # With --impute they are missing where a column is.
    offset: Floats | None
    weight: Floats | None  # The prior weight, times the trials.
    trials: Floats | None
    categories: list[Factor]
    excluded: Bools | None  # Over the piece's rows; None if all are kept.
    filtered: int  # How many of those the filter took out.
    # Each row's label as a hash, which is the same in every piece. None if the model has no such thing.
    cluster: Hashes | None = None
    stratum: Hashes | None = None
    group: Hashes | None = None
    entry: Floats | None = None  # The start of Surv(start, stop, event).
    status: Floats | None = None  # The event of Surv(), as it is coded.
    units: Hashes | None = None  # Each row's person; None where each row is one.
    fault: Refusal | None = None  # The first value that no fit can take. Its row is among those kept.
    unseen: tuple[int, ...] = ()  # The variables whose `required_levels` alone have dropped some row.


def frame_of(
    model: Model, piece: Piece, chosen: Ints | None = None, *, whole: bool = False, strict: bool = True
) -> Frame:
    """Return the frame of a piece, or of its `chosen` rows. If `strict`, a value that no fit can take is refused.

    `whole` says that the survey kept every row of the piece, so that they need not be looked through again.
    """
    fit = model.fit
    columns = piece.columns()
    if chosen is not None:
        columns = {name: values.take(chosen) for name, values in columns.items()}
    rows = piece.rows if chosen is None else len(chosen)
    evaluator = Evaluator(columns.__getitem__, rows, Factor(np.zeros(rows, dtype=np.int8), (model.site,)))
    screen = _Screen(evaluator, rows, whole)
    filtered = screen.apply_filter(fit.where) if fit.where and not whole else 0
    if filtered and fit.completed:
        filtered = int(screen.failing(fit.own_filter).sum()) if fit.own_filter else 0
    response = screen.values(fit.formula.response)
    if fit.family.has_categories:
        response = as_factor(response)
    elif not fit.family.is_binomial:
        response = as_numbers(response)
    variables = [
        screen.values(variable, [columns[name] for name in columns_of(variable) if name in model.imputable])
        for variable in fit.formula.variables
    ]
    offsets = [screen.numbers(offset) for offset in fit.formula.offsets]
    weight = screen.numbers(fit.weights) if fit.weights else None
    if fit.weights and weight is not None:
        screen.suspect(weight < 0, Code.NEGATIVE_WEIGHT, fit.weights, weight)
        screen.exclude(weight == 0)
    labelling = [fit.cluster] if fit.cluster else [], fit.formula.strata, fit.formula.groups
    labels = [[screen.labels(expr) for expr in exprs] for exprs in labelling]
    trials = entry = status = None
    if fit.formula.is_survival:
        assert isinstance(response, Numbers) and isinstance(fit.formula.response, Call)
        *start, stop, status = response.data
        screen.suspect(~np.isin(status, (0, 1, 2)), Code.EVENT_CODES, fit.formula.response, response.data)
        if start:
            entry = start[0]
            # R makes an empty interval missing. One that is open only by rounding would be at risk at no time.
            screen.exclude(stop - entry <= _ROUNDING * np.abs(stop))
        elif _is_follow_up(operands(fit.formula.response)[0]):
            screen.suspect(stop < 0, Code.NEGATIVE_TIME, fit.formula.response, response.data)
        response = Numbers(stop)
    elif isinstance(response, Factor):
        if not (fit.family.is_binomial or fit.family.has_categories):
            raise Refusal(
                Code.WRONG_KIND,
                spell(fit.formula.response),
                "A text response needs a binomial, ordinal or multinomial family.",
            )
    elif fit.has_trials:
        counts, trials = response.data, response.data.sum(axis=0)
        screen.suspect(in_any_column(counts < 0), Code.RESPONSE_RANGE, fit.formula.response, counts)
        screen.exclude(trials == 0)
        with np.errstate(all="ignore"):
            response = Numbers(counts[0] / trials)
        weight = trials if weight is None else weight * trials
    elif not (whole or (response.bounds and model.glm.family.admits(np.array(response.bounds)).all())):
        outside = ~model.glm.family.admits(response.data)
        screen.suspect(outside, Code.RESPONSE_RANGE, fit.formula.response, response.data)
    unseen = screen.require_levels(variables, model.required_levels)
    fault = screen.first_fault(lambda row: piece.locate(row if chosen is None else int(chosen[row])))
    if fault and strict:
        raise fault

    kept = None if screen.excluded is None else np.flatnonzero(~screen.excluded)
    response, *variables = (values if kept is None else values.take(kept) for values in (response, *variables))
    offset = sum(offsets[1:], offsets[0]) if offsets else None
    offset, weight, trials, entry, status = (
        a if a is None or kept is None else a.take(kept) for a in (offset, weight, trials, entry, status)
    )
    cluster, stratum, group = (_crossed(columns, kept) for columns in labels)
    categories = [as_factor(columns[name] if kept is None else columns[name].take(kept)) for name in fit.by]
    count = rows if kept is None else len(kept)
    units = piece.units()
    for taken in (chosen, kept):
        units = units if units is None or taken is None else units.take(taken)
    return Frame(
        count,
        response,
        variables,
        offset,
        weight,
        trials,
        categories,
        screen.excluded,
        filtered,
        cluster,
        stratum,
        group,
        entry,
        status,
        units,
        fault,
        unseen,
    )


def _is_follow_up(time: Expr) -> bool:
    """Whether a time counts from the start of follow-up. Its logarithm, for one, may well be negative."""
    return all(call.function in _OF_TIMES for call in calls_of(time))


def _crossed(columns: list[Values], kept: Ints | None) -> Hashes | None:
    hashes = None
    for values in columns if kept is None else (values.take(kept) for values in columns):
        if isinstance(values, Factor):
            own = np.array([*map(hash_text, values.labels), 0], dtype=np.uint64).take(values.codes, mode="wrap")
        else:
            own = hash_rows(values.data[None])
        hashes = own if hashes is None else scramble(hashes) + own
    return hashes


class _Screen:
    """Collects the rows to leave out, and the faults that matter only in a row that stays."""

    def __init__(self, evaluator: Evaluator, rows: int, whole: bool = False) -> None:
        self._evaluator = evaluator
        self._whole = whole
        self._rows = rows
        self._suspects: list[tuple[Bools, Code, Expr, Floats]] = []
        self.excluded: Bools | None = None

    def exclude(self, rows: Bools) -> None:
        if rows.any():
            self.excluded = rows if self.excluded is None else self.excluded | rows

    def suspect(self, rows: Bools, reason: Code, expr: Expr, data: Floats) -> None:
        if rows.any():
            self._suspects.append((rows, reason, expr, data))

    def failing(self, where: Expr) -> Bools:
        passes, _ = self._evaluator.evaluate(where)
        if not isinstance(passes, Numbers) or passes.kind not in (ColumnKind.BOOLEAN, ColumnKind.EMPTY):
            raise Refusal(Code.WRONG_KIND, spell(where), "A filter must be true or false, as `age > 17` is.")
        return np.asarray(passes.data != 1)

    def apply_filter(self, where: Expr) -> int:
        self.exclude(fails := self.failing(where))
        return int(fails.sum())

    def require_levels(self, variables: Sequence[Values], required: Sequence[Levels]) -> tuple[int, ...]:
        """A level that is only spelt otherwise stays, so that the analyst hears of it."""
        staying = True if self.excluded is None else ~self.excluded
        others = {
            place: (values.match(levels) < 0) & staying
            for place, (values, levels) in enumerate(zip(variables, required, strict=False))
            if levels and isinstance(values, Factor)
        }
        for rows in others.values():
            self.exclude(rows)
        return tuple(place for place, rows in others.items() if rows.any())

    def values(self, expr: Expr, imputable: Sequence[Values] = ()) -> Values:
        """A row that lacks one of the `imputable` columns stays."""
        values, undefined = self._evaluator.evaluate(expr)
        if values.kind is ColumnKind.DATE:
            raise Refusal(Code.WRONG_KIND, spell(expr))
        if self._whole or (isinstance(values, Numbers) and values.is_finite()):
            return values
        missing = values.missing()
        data = values.data if isinstance(values, Numbers) else np.where(missing, np.nan, 0.0)
        faulty = in_any_column(np.isinf(data))
        if undefined is not None:
            faulty |= missing & undefined
        self.suspect(faulty, Code.NOT_FINITE, expr, data)
        self.exclude(missing & ~np.logical_or.reduce([faulty, *(column.missing() for column in imputable)]))
        return values

    def labels(self, expr: Expr) -> Values:
        """Return values of any kind that only tell rows apart."""
        values, _ = self._evaluator.evaluate(expr)
        self.exclude(values.missing())
        return values

    def numbers(self, expr: Expr) -> Floats:
        values = as_numbers(self.values(expr))
        if isinstance(values, Factor):
            raise Refusal(Code.WRONG_KIND, spell(expr), "Offsets and weights must be numbers.")
        return values.data

    def first_fault(self, locate: Callable[[int], str]) -> Refusal | None:
        for rows, reason, expr, data in sorted(self._suspects, key=lambda s: s[1] is not Code.NOT_FINITE):
            staying = rows if self.excluded is None else rows & ~self.excluded
            if staying.any():
                row = int(staying.argmax())
                return Refusal(reason, spell(expr), f"{locate(row)}: `{spell(expr)}` is {data[..., row]}.")
        return None
