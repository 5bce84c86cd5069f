"""Why two jobs' rows differ at this site: which columns make the difference, and for how many people.

This is for the operator's eyes only, and decides nothing.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import product

import numpy as np

from smr_client.design.pieces import Piece
from smr_client.work.tables import Table
from smr_common.arrays import Bools
from smr_common.errors import SmrError
from smr_common.formula.evaluation import Evaluator
from smr_common.formula.signatures import columns_of
from smr_common.formula.tree import Call, Expr, Function, Number, call_of
from smr_common.formula.values import Factor, Numbers
from smr_common.kinds.describe.task import DescribeColumns
from smr_common.kinds.moments.task import Moments
from smr_common.protocol.applied_model import AppliedModel
from smr_common.protocol.fit import Fit
from smr_common.protocol.job import Task

_MOST_PAIRS = 2_500


@dataclass(frozen=True)
class Demand:
    """What a row must do to stay in a job: meet a condition, or have a value of an expression."""

    expr: Expr
    is_condition: bool = False


@dataclass(frozen=True)
class Difference:
    columns: tuple[str, ...]
    people: int  # Of this site.
    known_as: tuple[int, ...]  # What the ledger of expressions would know them by.


def difference_of(task: Task, earlier: Task, table: Table, site: str, least: int) -> Difference:
    """Look at each pair of the two jobs' sets of rows that differ here by fewer than `least` people.

    If none does, as when the people are at another member of a pool, the columns are all those that could be the cause.
    """
    pairs = [*product(_row_sets(task), _row_sets(earlier))]
    if len(pairs) > _MOST_PAIRS:
        raise SmrError("limit", "The two jobs have too many sets of rows to compare.")
    people: list[dict[object, int]] = [{} for _ in pairs]
    columns: list[dict[str, None]] = [{} for _ in pairs]
    pieces = table.pieces([*dict.fromkeys([*task.columns(), *earlier.columns()])])
    for number, found in enumerate(table.executor.map(partial(_compare, pairs, site, least), pieces)):
        for index, (rows, names) in enumerate(found):
            known = rows if table.has_units else pieces[number].fingerprints(np.array(rows, np.int64)).tolist()
            people[index] |= {
                row if table.has_units else (number, row): mark for row, mark in zip(rows, known, strict=True)
            }
            columns[index] |= dict.fromkeys(names)
    close = [index for index, own in enumerate(people) if 0 < len(own) < least]
    causes = [name for index in close for name in columns[index]] or [
        name for one, other in pairs for demand in _not_shared(one, other) for name in columns_of(demand.expr)
    ]
    differing = {person: mark for index in close for person, mark in people[index].items()}
    return Difference(tuple(dict.fromkeys(causes)), len(differing), tuple(differing.values()))


def _row_sets(task: Task) -> list[tuple[Demand, ...]]:
    match task:
        case DescribeColumns():  # The ledger has the rows that pass its filter, whatever they lack.
            return [(*_conditions(task.where), *_weighed(task.weights))]
        case AppliedModel():
            return _row_sets(task.fit)
        case Moments():
            fits = (task.fit_rows(), *map(task.own_rows, range(len(task.variables))))
            return [*dict.fromkeys(own for fit in fits for own in _row_sets(fit))]
        case Fit():
            needed = filter(None, (*task.formula.expressions(), task.cluster))
            return [(*_conditions(task.where), *_weighed(task.weights), *map(Demand, needed))]
    return [(*_conditions(each.where), *map(Demand, each.expressions)) for each in task.analyses()]


def _weighed(weights: Expr | None) -> Iterator[Demand]:
    return _conditions(weights and call_of(Function.NOT_EQUAL, weights, Number(0.0)))


def _conditions(where: Expr | None) -> Iterator[Demand]:
    if isinstance(where, Call) and where.function in (Function.AND, Function.PARENTHESES):
        for part in where.arguments:
            yield from _conditions(part)
    elif where is not None:
        yield Demand(where, is_condition=True)


def _not_shared(one: Sequence[Demand], other: Sequence[Demand]) -> list[Demand]:
    shared = set(one) & set(other)
    return [demand for demand in (*one, *other) if demand not in shared]


def _compare(
    pairs: Sequence[tuple[Sequence[Demand], Sequence[Demand]]], site: str, least: int, piece: Piece
) -> list[tuple[list[int], list[str]]]:
    """Return, for each pair, up to `least` of the people who are in only one, and the columns that keep them out."""
    values, units = piece.columns(), piece.units()
    evaluator = Evaluator(values.__getitem__, piece.rows, Factor(np.zeros(piece.rows, dtype=np.int8), (site,)))
    failing = cache(partial(_failing, evaluator))
    found = []
    for one, other in pairs:
        out = [np.logical_or.reduce([np.zeros(piece.rows, bool), *map(failing, own)]) for own in (one, other)]
        rows, names = np.flatnonzero(out[0] != out[1]), list[str]()
        for demand in _not_shared(one, other):
            if len(failed := rows[failing(demand)[rows]]):
                used = [*columns_of(demand.expr)]
                names += [name for name in used if values[name].missing()[failed].any()] or used
        found.append(((rows if units is None else np.unique(units[rows]))[:least].tolist(), names))
    return found


def _failing(evaluator: Evaluator, demand: Demand) -> Bools:
    values, _ = evaluator.evaluate(expr := demand.expr)
    if isinstance(values, Numbers):
        if demand.is_condition:
            return np.asarray(values.data != 1)
        if isinstance(expr, Call) and expr.function is Function.CBIND:  # No trials.
            return np.asarray(values.missing() | (values.data.sum(axis=0) == 0))
        if isinstance(expr, Call) and expr.function is Function.SURV and len(values.data) == 3:  # An empty interval.
            return np.asarray(values.missing() | (values.data[1] <= values.data[0]))
    return values.missing()
