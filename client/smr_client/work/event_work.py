"""What every job with a Surv() response does first: find out how the party codes its events.

R reads 1 as the event, unless some row has a 2. A party that has nothing but 1 cannot tell by itself, so each
describes its codes as the response's levels, and the plan then says which is the event for all.
"""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from smr_client.design.frames import Frame, Model, frame_of
from smr_client.design.pieces import Piece
from smr_client.disclosure.releases import DescriptionRelease
from smr_client.work.base import bad_request
from smr_client.work.model_work import ModelWork
from smr_client.work.pool_survey import votes
from smr_client.work.step import Step
from smr_common.arrays import Arrays, Floats, Ints
from smr_common.formula.columns import ColumnKind
from smr_common.formula.evaluation import Evaluator
from smr_common.formula.layout import Levels
from smr_common.formula.parameters import operands
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Call
from smr_common.formula.values import Factor, plain
from smr_common.protocol.messages import Plan, Variable
from smr_common.refusals import Code, Refusal

_Part = TypeVar("_Part")
_FROM_ZERO, _FROM_ONE, _UNDECIDED = ("0", "1"), ("1", "2"), ("1",)


class EventWork(ModelWork):
    @property
    def response(self) -> str:
        return spell(self.task.formula.response)

    def describe(self, step: Step) -> DescriptionRelease:
        step.add_along("event codes", self._own_codes)
        release = super().describe(step)
        codes = Variable(ColumnKind.TEXT, self._codes(step))
        return replace(release, description=replace(release.description, response=codes))

    def own_plan(self, step: Step, min_block_rows: int) -> Plan:
        return replace(super().own_plan(step, min_block_rows), response=self.own_coding(step))

    def own_coding(self, step: Step) -> Levels:
        return _FROM_ONE if self._codes(step) == _FROM_ONE else _FROM_ZERO

    def plan_to_rehearse(self, step: Step, min_block_rows: int) -> Plan | None:
        return None if self._codes(step) == _UNDECIDED else super().plan_to_rehearse(step, min_block_rows)

    def event_code(self, step: Step, plan: Plan) -> float:
        if plan.response not in (_FROM_ZERO, _FROM_ONE) or self._codes(step) not in (plan.response, _UNDECIDED):
            raise bad_request("The aggregator's plan does not fit this site's codes of the event.")
        return float(plan.response[1])

    def from_frames(self, step: Step, extract: Callable[[Frame], _Part]) -> Iterator[_Part]:
        """Yield what `extract` takes from each piece that has rows in the model."""
        pieces = [piece for piece, kept in zip(self.pieces, self.survey(step).kept, strict=True) if kept]
        return self.table.executor.map(partial(_from_frame, self.model, extract), pieces)

    def _own_codes(self) -> Arrays:
        found = self.table.executor.map(partial(_codes_in, self.model), self.pieces)
        return votes(sum(found, np.zeros((2, 2))) > 0)

    def _codes(self, step: Step) -> Levels:
        """The rows in use decide. If they have nothing but 1, as a filter can arrange, then all rows do."""
        in_use, anywhere = step.total("event codes", self._own_codes, for_job=True)[0] > 0
        zero, two = in_use if in_use.any() else anywhere
        if zero and two:
            raise Refusal(Code.EVENT_CODES, self.response, "The event is 0 in some rows and 2 in others.")
        return _FROM_ZERO if zero else _FROM_ONE if two else _UNDECIDED


def count_people(person: Ints, group: Ints, size: int) -> Floats:
    """Return the distinct people in each of `size` groups. People are numbered from 0."""
    if np.bincount(person).max(initial=0) <= 1:
        return np.bincount(group, minlength=size).astype(np.float64)
    pairs = np.sort(person.astype(np.int64) * size + group)
    return np.bincount(pairs[np.diff(pairs, prepend=-1) > 0] % size, minlength=size).astype(np.float64)


def tag_of(plan: Plan) -> str:
    """Return what tells a pool's totals under this plan from those under another."""
    return hashlib.sha256(repr((plan.response, plan.variables)).encode()).hexdigest()[:16]


def _from_frame(model: Model, extract: Callable[[Frame], _Part], piece: Piece) -> _Part:
    return extract(frame_of(model, piece))


def _codes_in(model: Model, piece: Piece) -> Floats:
    """Return whether 0 and 2 occur, in the rows in use and in all. A logical event counts as having a 0."""
    surv, site = model.fit.formula.response, Factor(np.zeros(piece.rows, dtype=np.int8), (model.site,))
    assert isinstance(surv, Call)
    everywhere, _ = Evaluator(piece.columns().__getitem__, piece.rows, site).evaluate(operands(surv)[-1])
    logical = everywhere.kind is ColumnKind.BOOLEAN and not everywhere.missing().all()
    statuses = frame_of(model, piece).status, plain(everywhere)
    return np.array([[logical or np.any(status == 0), np.any(status == 2)] for status in statuses], dtype=np.float64)
