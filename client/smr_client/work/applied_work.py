"""What the jobs share that apply a fitted model to a party's rows. The aggregator chooses nothing in them."""

from functools import cached_property
from typing import TypeVar

from smr_client.disclosure.releases import Release
from smr_client.work.base import Work, bad_request
from smr_client.work.model_rows import ModelRows
from smr_client.work.model_work import ModelWork
from smr_client.work.step import Step
from smr_common.protocol.applied_model import AppliedModel
from smr_common.protocol.messages import Planned, Query
from smr_common.refusals import Code, Refusal

_Applied = TypeVar("_Applied", bound=AppliedModel, covariant=True)


class AppliedWork(Work[_Applied]):
    counts_people = True

    @cached_property
    def model(self) -> ModelWork:
        return ModelWork(self.task.fit, self.site, self.table, None)

    def describe(self, step: Step) -> Release:
        return self.model.describe(step)

    def suits_model(self, step: Step, min_block_rows: int) -> bool:
        """If not, a level or a kind is not the fit's, and the aggregator will say which."""
        try:
            rows = self.model.rows(step, self.task.plan(min_block_rows))
        except Refusal as refusal:
            if refusal.reason is not Code.BAD_REQUEST:
                raise
            return False
        rows.leverage(step)
        return True

    def rows_for(self, question: Planned, subject: str, step: Step) -> ModelRows:
        self.check_question(question, subject, step)
        (rows := self.model.rows(step, question.plan)).leverage(step)
        return rows

    def check_question(self, question: Planned, subject: str, step: Step) -> None:
        if not isinstance(question, Query) or (question.round, question.subject, question.arrays) != (1, subject, ()):
            raise bad_request("The job has one round, and the aggregator chooses nothing in it.")
        if question.plan != self.task.plan(question.plan.min_block_rows):
            raise bad_request("The plan's levels are not those that the analyst signed.")
        step.rules.check_survey(self.model.survey(step))
