"""What a model with --impute does beside its rounds: count what is missing, and tell how its score varies."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from smr_client.design.design_info import DesignInfo
from smr_client.design.shards import ShardStore
from smr_client.design.sketches import Coverage
from smr_client.design.survey import Survey
from smr_client.disclosure.releases import DescriptionRelease, Release, SumsRelease
from smr_client.evidence import Evidence
from smr_client.imputation.incomplete_rows import IncompleteRows
from smr_client.work.base import bad_request
from smr_client.work.imputed_sets import ImputedSets, Scorer, require_donors, take_census
from smr_client.work.model_work import Fact, ModelWork
from smr_client.work.party_sums import PartySums
from smr_client.work.step import Step
from smr_common.arrays import Floats
from smr_common.formula.spelling import spell
from smr_common.kinds.registry import form_of
from smr_common.protocol.imputed_sums import BETWEEN, MISSING
from smr_common.protocol.messages import Plan, Planned, Query, Summary, Sums


class ImputedWork(ModelWork):
    """Put it before the model's own class among the bases."""

    @abstractmethod
    def imputed(self, step: Step, plan: Plan) -> tuple[ImputedSets, Evidence]:
        """Return the checked sets, with the evidence of the model's rows."""

    @abstractmethod
    def scorer(self, step: Step, plan: Plan, beta: Floats) -> Scorer: ...

    @cached_property
    def incomplete(self) -> IncompleteRows:
        return IncompleteRows(self.model, self.pieces)

    def _own_survey(self, step: Step) -> tuple[Survey, Coverage]:
        survey, coverage = super()._own_survey(step)
        if not survey.fault and (step.party.pooled or survey.people >= step.rules.min_block_rows):
            require_donors(self.incomplete, step)
        return survey, coverage

    def describe(self, step: Step) -> DescriptionRelease:
        release = super().describe(step)
        take_census(self.incomplete, step)
        return release

    def new_sets(self, step: Step, design: DesignInfo) -> tuple[ImputedSets, ShardStore]:
        """Return the sets, and the job's store, which has room for them twice."""
        own = self.incomplete
        census = take_census(own, step)
        store = self.table.shard_store((len(own.kept) + 2 * self.task.impute * len(own.incomplete)) * design.row_bytes)
        return ImputedSets(own, census, design, store, step), store

    def answer(self, question: Planned, step: Step) -> Release:
        match question:
            case Query(plan, 0, subject, ()) if subject == MISSING:
                census, evidence = take_census(self.incomplete, step), self.imputed(step, plan)[1]
                evidence = replace(evidence, cells=[*evidence.cells, census.cells])
                return SumsRelease(Sums(census.told), evidence, "the counts of missing values")
            case Query(_, 0, subject, (beta,)) if subject == BETWEEN:
                with np.errstate(all="ignore"):
                    return self._between(question, step, beta)
        return super().answer(question, step)

    def facts(self, step: Step, plan: Plan, sent: Summary | None) -> Iterator[Fact]:
        yield from super().facts(step, plan, sent)
        counts = {name: int(rows.sum()) for name, rows in self.incomplete.lacks.items() if rows.any()}
        listed = ", ".join(f"{count:,} of {name}" for name, count in counts.items()) or "none"
        yield Fact("imputed", counts, f"Imputed values: {listed}. Only averages over the sets leave.")

    def _between(self, question: Planned, step: Step, beta: Floats) -> Release:
        (sets, evidence), form = self.imputed(step, question.plan), form_of(self.task, question)
        if beta.shape != (sets.design.p,):
            raise bad_request("The request has the wrong number of coefficients.")
        own = sets.variation(step, self.scorer(step, question.plan, beta))
        if own is None:
            return SumsRelease(Sums(form.zeros()), evidence, "zeros", part=True)
        sums = PartySums.of(step, "loads between sets", own, spell(self.task.formula.response))
        told = sums.told(step, form, told=np.ones(1), shift=sets.design.shift[:-1])
        return SumsRelease(told, evidence, "the covariance of the score over the imputed sets", part=True)
