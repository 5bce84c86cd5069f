"""What every kind of model does first: survey its rows, and describe them."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from smr_client.design.frames import Model, frame_of
from smr_client.design.pieces import Piece
from smr_client.design.sketches import Coverage, Sketch
from smr_client.design.survey import PartSurvey, Survey, join_surveys, survey_frame
from smr_client.disclosure.releases import DescriptionRelease
from smr_client.work.base import Work
from smr_client.work.level_orders import with_declared_orders
from smr_client.work.model_rows import ModelRows
from smr_client.work.pool_survey import party_coverage, pool_survey
from smr_client.work.step import Step
from smr_common.arrays import Arrays
from smr_common.errors import SmrError
from smr_common.formula.columns import ColumnKind
from smr_common.formula.labels import LOGICAL_LEVELS, look_alikes
from smr_common.formula.layout import lay_out
from smr_common.formula.signatures import columns_of
from smr_common.protocol.agreement import agree
from smr_common.protocol.fit import Fit
from smr_common.protocol.messages import Plan, Planned, Represent, Representatives, Summary, Sums
from smr_common.refusals import Code, Refusal

_ELSEWHERE = "~other sites"
_REHEARSED_ROWS = 200_000


class ModelWork(Work[Fit]):
    _surveyed: tuple[Survey, Coverage] | None = None
    _rows: ModelRows | None = None

    @cached_property
    def model(self) -> Model:
        return Model(self.task, self.site)

    @cached_property
    def pieces(self) -> list[Piece]:
        return list(self.table.pieces(self.task.columns()))

    def survey(self, step: Step) -> Survey:
        """Return the party's survey. Its `kept` are always the site's own."""
        return self._survey(step)[0]

    def describe(self, step: Step) -> DescriptionRelease:
        survey, coverage = self._survey(step)
        step.rules.check_survey(survey)
        self._least_coefficients(survey)
        return DescriptionRelease(survey.description(0, 0), survey, coverage)

    def first_question(self, plan: Plan) -> Planned:
        return Represent(plan, 1, None)

    def second_question(self, plan: Plan, first: Sums) -> Planned | None:
        """Return a question that could follow, for a preview."""
        return None

    def facts(self, step: Step, plan: Plan, sent: Summary | None) -> Iterator["Fact"]:
        yield from ()

    def nearness(self, sent: Representatives) -> Arrays:
        """Return each representative's distance to the nearest row, if they stand for rows."""
        return ()

    def _least_coefficients(self, survey: Survey) -> int:
        """Other parties can only add levels. Any other fault of the design is the aggregator's to name."""
        levels = [
            LOGICAL_LEVELS if v.kind is ColumnKind.BOOLEAN else v.levels() * (v.kind is ColumnKind.TEXT)
            for v in survey.variables
        ]
        try:
            return len(lay_out(self.task.formula, levels).names)
        except SmrError as error:
            if error.code == "limit":
                raise Refusal(Code.TOO_MANY_COEFFICIENTS, detail=error.message) from None
            return len(survey.variables)

    def own_plan(self, step: Step, min_block_rows: int) -> Plan:
        """Return the plan as it would be if no other party added a level, or raise `SmrError`."""
        description = self.survey(step).description(1, 0)
        # A factor that is constant here needs a second level, which some other party would have.
        response, *variables = (
            replace(variable, levels=(*variable.levels, _ELSEWHERE), ordered=True)
            if len(variable.levels) == 1
            else variable
            for variable in (description.response, *description.variables)
        )
        alone = replace(description, response=response, variables=tuple(variables))
        return agree(self.task, {self.site: alone}, min_block_rows)

    def plan_to_rehearse(self, step: Step, min_block_rows: int) -> Plan | None:
        try:
            return self.own_plan(step, min_block_rows)
        except Refusal:
            raise
        except SmrError:  # Such as a reference level that only others have.
            return None

    def is_worth_rehearsing(self, step: Step, plan: Plan) -> bool:
        """A rehearsal is wasted if other sites add a level. It then only pays where refusals happen: at small sites."""
        return not any(plan.variables) or self.survey(step).rows * max(1, self.task.impute) <= _REHEARSED_ROWS

    def rows(self, step: Step, plan: Plan) -> ModelRows:
        """Return all of the site's rows as one block, made on the first call."""
        if self._rows is None or self._rows.design.plan != plan:
            self._rows = ModelRows(self.model, plan, self.survey(step), self.pieces, self.table, step)
        return self._rows

    def _survey(self, step: Step) -> tuple[Survey, Coverage]:
        if self._surveyed is None:
            survey, coverage = step.once("survey", partial(self._own_survey, step))
            step.party.own_people = survey.people
            covered = party_coverage(coverage, step)
            survey = with_declared_orders(pool_survey(survey, step, self.table), self.task, self.table, step)
            self._reject_what_only_all_rows_show(survey)
            if survey.fault:  # Rules on counts come first, or many terms on a few rows could ask of their values.
                step.rules.check_survey(survey)
                step.rules.check_design(survey.people, self._least_coefficients(survey))
                raise survey.fault
            self._surveyed = survey, covered()
        return self._surveyed

    def _own_survey(self, step: Step) -> tuple[Survey, Coverage]:
        found = self.table.executor.map(partial(_survey_piece, self.model, step.rules.max_levels), self.pieces)
        sketches = []

        def surveys() -> Iterator[PartSurvey]:  # They are joined as they come, since each may hold its people.
            for survey, *own in found:
                sketches.append(own)
                yield survey

        survey = join_surveys(surveys())
        whole, covered = np.sum(sketches, axis=0)
        return survey, Coverage(covered, whole)

    def _reject_what_only_all_rows_show(self, survey: Survey) -> None:
        for column in self.task.columns() if survey.rows == 0 else ():
            if self.table.kind(column) is ColumnKind.EMPTY:
                raise Refusal(Code.MIN_BLOCK_ROWS, column, "The column has no value in any row.")
        for expr, variable in zip(self.task.formula.variables, survey.variables, strict=True):
            codes = [label for label in variable.counts if label.isdecimal()]
            for one, other in () if any(map(self.table.keeps_case, columns_of(expr))) else look_alikes(codes):
                advice = "A file has probably lost its leading zeros. Set `kind: number` or `codes` in dataset.yaml."
                raise Refusal(Code.AMBIGUOUS_LEVELS, variable.name, f"It has both {one!r} and {other!r}. {advice}")


def _survey_piece(model: Model, max_levels: int, piece: Piece) -> tuple[PartSurvey, Sketch, Sketch]:
    frame = frame_of(model, piece, strict=False)
    return survey_frame(model, frame, max_levels), *piece.sketches(frame.excluded)


class Fact(NamedTuple):
    """Something that only a preview shows. `name` is its field in the JSON, and `line` its text, if it has one."""

    name: str
    value: object
    line: str = ""
