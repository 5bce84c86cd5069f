"""A Cox model with --impute at a site. The sets share their risk sets, and every sum is their average."""

from collections.abc import Callable, Iterator

import numpy as np

from smr_client.design.rows import Rows
from smr_client.evidence import Evidence
from smr_client.executors import map_in_threads
from smr_client.kinds.cox.evidence import RiskCounts
from smr_client.kinds.cox.likelihood import PartialLikelihood
from smr_client.kinds.cox.sample import Sample
from smr_client.kinds.cox.site import CoxWork
from smr_client.reducer import Reduced
from smr_client.work.event_work import tag_of
from smr_client.work.imputed_sets import ImputedSets, Scorer
from smr_client.work.imputed_work import ImputedWork
from smr_client.work.step import Step
from smr_common.arrays import Floats
from smr_common.protocol.messages import Plan


class ImputedCoxWork(ImputedWork, CoxWork):
    _sets: ImputedSets | None = None

    def sample(self, step: Step, plan: Plan) -> Sample:
        """Return the rows as they were recorded, with gaps."""
        sample = super().sample(step, plan)
        if self._sets is None or self._sets.design is not sample.design:
            self._sets = None
            self._sets = self.new_sets(step, sample.design)[0]
        return sample

    def census(self, step: Step, plan: Plan) -> RiskCounts:
        census = super().census(step, plan)
        self.sets.check_donors(step, tag_of(plan))
        return census

    @property
    def sets(self) -> ImputedSets:
        assert self._sets  # Every question begins with `sample`.
        return self._sets

    def versions(self, sample: Sample) -> Iterator[Sample]:
        return (sample.with_covariates(self.sets.whole(rows)) for rows in self.sets)

    def reduced(self, sample: Sample, beta: Floats, of: Callable[[Sample, PartialLikelihood], Reduced]) -> Reduced:
        @np.errstate(all="ignore")
        def of_set(rows: Rows) -> Reduced:
            filled = sample.with_covariates(self.sets.whole(rows))
            return of(filled, PartialLikelihood(filled, beta))

        return Reduced.mean(map_in_threads(of_set, self.sets))

    def imputed(self, step: Step, plan: Plan) -> tuple[ImputedSets, Evidence]:
        with np.errstate(all="ignore"):
            evidence = self.census(step, plan).evidence(self.survey(step).people)
        return self.sets, evidence

    def scorer(self, step: Step, plan: Plan, beta: Floats) -> Scorer:
        def scores(rows: Rows) -> tuple[Floats, Floats]:
            parts = np.zeros((len(sample.all_event), len(beta)))
            filled = sample.with_covariates(self.sets.whole(rows))
            try:
                parts[sample.risk_sets.rows] = PartialLikelihood(filled, beta).score_residuals().T
            except FloatingPointError:
                parts[:] = np.nan
            return parts.sum(axis=0), parts[self.incomplete.incomplete]

        self.checked_sums(step, sample := self.sample(step, plan), self.census(step, plan), beta)
        return scores
