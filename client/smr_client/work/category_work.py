"""A model of a response in categories, at a site. The model itself gives only its predictors and each row's terms.

Round 1 tells the design's cross-products and each category's weight. Every later round hands the rows' terms to the
reducer, whose sums become representatives, or in a pool a masked share. Robust errors take one more exchange.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from smr_client.design.design_info import DesignInfo
from smr_client.design.rows import Rows
from smr_client.disclosure.releases import Release, SumsRelease
from smr_client.reducer import Reduced, Reducer
from smr_client.work.base import bad_request
from smr_client.work.groups import scan
from smr_client.work.likelihood_work import LikelihoodWork
from smr_client.work.model_rows import ModelRows
from smr_client.work.party_sums import PartySums
from smr_client.work.row_terms import TermsOfRows, derivatives, group_scores, squared_scores
from smr_client.work.step import Step
from smr_common.arrays import Floats
from smr_common.choices import Robust
from smr_common.kinds.registry import form_of
from smr_common.limits import MOST_CATEGORIES
from smr_common.protocol.category_sums import CATEGORIES, CategorySums, Predictors
from smr_common.protocol.messages import Plan, Planned, Query, Represent, Sums
from smr_common.protocol.score_representatives import SANDWICH


class CategoryWork(LikelihoodWork):
    @abstractmethod
    def predictors(self, plan: Plan) -> Predictors: ...

    @abstractmethod
    def terms(self, design: DesignInfo, slopes: Floats, thresholds: Floats) -> TermsOfRows:
        """`slopes` is (sloped predictors, p), for the shifted design."""

    @abstractmethod
    def flat_start(self, plan: Plan, weights: Floats) -> Floats:
        """Return parameters without slopes that suit these weights of the categories, for a preview."""

    def first_question(self, plan: Plan) -> Planned:
        return Query(plan, 1, CATEGORIES)

    def second_question(self, plan: Plan, first: Sums) -> Planned | None:
        weights = CategorySums(*first.arrays).weights
        return Represent(plan, 2, self.flat_start(plan, np.maximum(weights, weights.max() / 100)))

    def answer(self, question: Planned, step: Step) -> Release:
        if not 2 <= len(question.plan.response) <= MOST_CATEGORIES:
            raise bad_request(f"The response must have from 2 to {MOST_CATEGORIES} categories.")
        rows, predictors = self.rows(step, question.plan), self.predictors(question.plan)
        step.rules.check_design(rows.survey.people, predictors.size)
        rows.leverage(step)
        has_sandwich = self.task.cluster or self.task.robust is not Robust.NONE
        match question:
            case Query(_, 1, subject, ()) if subject == CATEGORIES:
                sums = self.summed(step, "weights", rows, _weights)
                what = "the design's cross-products, and each category's weight"
                return self.told(question, step, sums, rows.design.p, what, shift=rows.design.shift)
            case Represent(_, number, beta) if number > 1 and beta is not None:
                terms = self.terms(rows.design, *self.shifted(rows.design, predictors, beta))
                sums = self.summed(step, "sums", rows, partial(derivatives, predictors, terms))
                if number > 2:
                    sums.decline_if_dominated(step)
                what = "the log-likelihood, score and information"
                return self.told(question, step, sums, predictors.size, what, shift=rows.design.shift)
            case Query(_, 0, subject, (beta,)) if subject == SANDWICH and has_sandwich:
                count = np.array([float(self.groups.census(step).groups if self.task.cluster else 0)])
                sums = self._sandwich(step, rows, predictors, beta)
                return self.told(question, step, sums, predictors.size, "the squared scores, summed", clusters=count)
        raise bad_request(f"Round {question.round} is out of turn.")

    def shifted(self, design: DesignInfo, predictors: Predictors, beta: Floats) -> tuple[Floats, Floats]:
        """Return the slopes and the thresholds that suit the shifted design."""
        if beta.shape != (predictors.size,):
            raise bad_request("The request has the wrong number of coefficients.")
        return predictors.split(predictors.shifting(design.shift) @ beta)

    def summed(
        self, step: Step, name: str, rows: ModelRows, of_tile: Callable[[DesignInfo, Rows], Reduced]
    ) -> PartySums:
        own = step.once(f"{name} {rows.tag}", partial(rows.reduced, of_tile))
        return PartySums.of(step, f"loads of {name} {rows.tag}", own, self.name)

    def told(
        self, question: Planned, step: Step, sums: PartySums, parameters: int, what: str, **common: Floats
    ) -> Release:
        rows, (cells, loads) = self.rows(step, question.plan), self.group_evidence(step)
        leverage, records = replace(rows.leverage(step), parameters=parameters), np.array([float(rows.survey.rows)])
        evidence = replace(rows.evidence(step, loads, cells), leverage=leverage, records=records)
        return SumsRelease(sums.told(step, form_of(self.task, question), **common), evidence, what, part=True)

    def _sandwich(self, step: Step, rows: ModelRows, predictors: Predictors, beta: Floats) -> PartySums:
        """The middle is for the shifted design."""
        terms = self.terms(rows.design, *self.shifted(rows.design, predictors, beta))
        sums = self.summed(step, "sums", rows, partial(derivatives, predictors, terms))
        if not self.task.cluster:
            return sums | self.summed(step, "squares", rows, partial(squared_scores, predictors, terms))
        visit, none = partial(group_scores, predictors, terms), np.zeros((0, predictors.size))
        scores = step.once("scores", lambda: scan(rows, self.groups, visit)[0] if rows.shards else none)
        (information,) = step.total("information", lambda: (sums.own.sums["information"],))
        return sums | PartySums.of(step, "squares", self.with_meat(step, scores, Reduced(), information), self.name)


def _weights(design: DesignInfo, rows: Rows) -> Reduced:
    prior, categories = rows.prior, len(design.plan.response)
    sums = Reducer(rows.units, design.matrix(rows), {"weights": (categories,)})
    sums.watch("prior", prior)
    sums.add("gram", prior, 2)
    for category in range(categories):
        sums.add("weights", prior * (rows.y == category), 0, (category,))
    return sums.done()
