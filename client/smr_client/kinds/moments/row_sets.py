"""Choose the rows that each variable is summed over.

R takes its constants from all rows that have the variable. If the fit drops just a few of those, the two jobs would
subtract to these few, and the ledger would hold the second. The party then sums over the fit's own rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from smr_client.design.sketches import Coverage, distances
from smr_client.design.survey import Survey
from smr_client.disclosure.special_rules import are_too_near
from smr_client.work.model_work import ModelWork
from smr_client.work.step import Step, Value
from smr_common.arrays import Arrays
from smr_common.kinds.moments.task import MOST_ROW_SETS, Moments
from smr_common.protocol.fit import Fit


@dataclass(frozen=True)
class Summand:
    index: int  # Among the task's variables.
    model: ModelWork  # Has the set's rows.
    place: int  # Among that model's variables.
    narrowed: bool  # Some rows that have the variable are left out.


@dataclass(frozen=True)
class RowSet:
    survey: Survey
    coverage: Coverage
    summands: list[Summand] = field(default_factory=list)


def choose_row_sets(task: Moments, model_of: Callable[[Fit], ModelWork], step: Step) -> list[RowSet]:
    """Every member of a pool chooses alike, since surveys and sketches are the party's."""
    fitted = model_of(task.fit_rows())
    sets = [_row_set(fitted, step)]
    step.rules.check_survey(sets[0].survey)
    for index, degree in enumerate(task.degrees):
        model = model_of(task.own_rows(index))
        own = _beside(model, step, f"variable {index} ") if sets[0].survey.dropped else sets[0]
        known = np.array([each.coverage.forms()[-1].covered for each in sets])
        apart = distances(known, own.coverage.forms()[-1].covered)
        too_near = are_too_near(step.rules, apart, 2 * degree + 1)
        if apart[0] == 0 or too_near or (apart.all() and len(sets) == MOST_ROW_SETS):
            sets[0].summands.append(Summand(index, fitted, index, narrowed=bool(apart[0])))
        else:
            sets += [own] * bool(apart.all())
            sets[-1 if apart.all() else int(apart.argmin())].summands.append(Summand(index, model, 0, narrowed=False))
    return [each for each in sets if each.summands]


def _row_set(model: ModelWork, step: Step) -> RowSet:
    coverage = model.describe(step).covers()
    assert coverage is not None
    return RowSet(model.survey(step), coverage)


def _beside(model: ModelWork, step: Step, prefix: str) -> RowSet:
    """Survey a further model. The gate must see what subtraction could leave of its rows, and of the others' too."""
    scope = _Scope(step, prefix)
    try:
        return _row_set(model, scope)
    finally:
        if scope.party.remainders is not None:
            step.party.remainders = [*(step.party.remainders or ()), *scope.party.remainders]


class _Scope(Step):
    """Keeps one model's names for its totals apart from another's in the same step."""

    def __init__(self, step: Step, prefix: str) -> None:
        super().__init__(step.number, step.rules, replace(step.party, remainders=None))
        self._step, self._prefix = step, prefix

    def once(self, name: str, compute: Callable[[], Value]) -> Value:
        return self._step.once(self._prefix + name, compute)

    def total(self, name: str, compute: Callable[[], Arrays], *, for_job: bool = False) -> Arrays:
        return self._step.total(self._prefix + name, compute, for_job=for_job)

    def add_along(self, name: str, compute: Callable[[], Arrays]) -> None:
        self._step.add_along(self._prefix + name, compute)
