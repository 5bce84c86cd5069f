"""A model of a response in categories, at a site. The model itself gives only its predictors and each row's terms.

Round 1 tells the design's cross-products and each category's weight. Every later round hands the rows' terms to the
reducer, whose sums become representatives, or in a pool a masked share. Robust errors take one more exchange.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from smr_client.design.design_info import DesignInfo
from smr_client.design.matrix import Matrix
from smr_client.design.rows import Rows
from smr_client.disclosure.releases import Release, SumsRelease
from smr_client.evidence import Evidence, Load, SquaredLoad
from smr_client.work.base import bad_request
from smr_client.work.groups import scan
from smr_client.work.likelihood_work import LikelihoodWork, in_range
from smr_client.work.model_rows import ModelRows
from smr_client.work.pool_survey import votes
from smr_client.work.reducer import Reduced, RowTerms, TermsOfRows, group_scores, reduce_rows
from smr_client.work.step import Step
from smr_common.arrays import Floats
from smr_common.choices import Robust
from smr_common.formula.spelling import spell
from smr_common.limits import MOST_CATEGORIES
from smr_common.protocol.category_sums import CATEGORIES, CategorySums, Predictors, represent_shifted
from smr_common.protocol.messages import Plan, Planned, Query, Represent, Sums
from smr_common.protocol.score_representatives import SANDWICH, SandwichSums
from smr_common.refusals import Code, Refusal
from smr_common.statistics.scoring import inverse_root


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
                return self._categories(step, rows)
            case Represent(_, number, beta) if number > 1 and beta is not None:
                return self._round(step, rows, predictors, beta, may_decline=number > 2)
            case Query(_, 0, subject, (beta,)) if subject == SANDWICH and has_sandwich:
                return self._sandwich(step, rows, predictors, beta)
        raise bad_request(f"Round {question.round} is out of turn.")

    def shifted(self, design: DesignInfo, predictors: Predictors, beta: Floats) -> tuple[Floats, Floats]:
        """Return the slopes and the thresholds that suit the shifted design."""
        if beta.shape != (predictors.size,):
            raise bad_request("The request has the wrong number of coefficients.")
        return predictors.split(predictors.shifting(design.shift) @ beta)

    def reduced(
        self, step: Step, name: str, rows: ModelRows, predictors: Predictors, terms: TermsOfRows
    ) -> tuple[Reduced, Floats]:
        """Return the site's own sums, and the party's totals of their loads."""
        own = step.once(f"{name} {rows.tag}", lambda: reduce_rows(rows, predictors, terms))
        loads = own.people.totals[:, 0]
        valid = in_range(loads, own.score, own.information)
        # A vote, so that the aggregator does not learn at which member of a pool its coefficients fail.
        totals, invalid = step.total(
            f"loads of {name} {rows.tag}", lambda: (np.where(valid, loads, 0.0), *votes([not valid]))
        )
        if invalid.any():
            raise Refusal(Code.OUT_OF_DOMAIN)
        return own, totals

    def decline_if_dominated(self, step: Step, loads: Sequence[Load]) -> None:
        """An honest step can overshoot. This refusal lets the aggregator shorten it."""
        if step.total("dominated", lambda: votes([any(step.rules.dominated(load).any() for load in loads)]))[0].any():
            raise Refusal(Code.OUT_OF_DOMAIN, self.name, "One row would dominate at these coefficients.")

    @property
    def name(self) -> str:
        return spell(self.task.formula.response)

    def evidence(self, step: Step, rows: ModelRows, parameters: int, loads: Sequence[Load]) -> Evidence:
        cells, of_groups = self.group_evidence(step)
        evidence = rows.evidence(step, [*loads, *of_groups], cells)
        leverage = replace(rows.leverage(step), parameters=parameters)
        return replace(evidence, leverage=leverage, records=np.array([float(rows.survey.rows)]))

    def _categories(self, step: Step, rows: ModelRows) -> Release:
        design, count = rows.design, len(rows.design.plan.response)
        own = step.once(f"weights {rows.tag}", lambda: rows.by_person(partial(_weights, count), count + 1))
        (totals,) = step.total(f"weights {rows.tag}", lambda: (own.totals[:, 0],))
        largest = own.largest[:, 0]
        loads = [Load(self.name, totals[-1:], largest[-1:]), SquaredLoad(self.name, totals[:-1], largest[:-1])]
        sums = CategorySums(rows.gram(step), design.shift, totals[:-1])
        what = "the design's cross-products, and each category's weight"
        return SumsRelease(
            Sums(tuple(map(step.party.from_one, sums))),
            self.evidence(step, rows, design.p, loads),
            what,
            part=True,
        )

    def _round(self, step: Step, rows: ModelRows, predictors: Predictors, beta: Floats, may_decline: bool) -> Release:
        design, party = rows.design, step.party
        own, totals = self.reduced(
            step, "sums", rows, predictors, self.terms(design, *self.shifted(design, predictors, beta))
        )
        loads = own.loads(self.name, totals)
        if may_decline:
            self.decline_if_dominated(step, loads)
        counted = np.array([sum(rows.survey.kept), own.log_likelihood])
        sums = Sums((counted, own.score, own.information, party.from_one(design.shift)))
        evidence = self.evidence(step, rows, predictors.size, loads)
        if party.pooled:
            return SumsRelease(sums, evidence, "the log-likelihood, score and information", part=True)
        summary = represent_shifted(predictors, beta, sums)
        return SumsRelease(summary, evidence, f"{len(summary.representatives)} representatives of the whole site")

    def _sandwich(self, step: Step, rows: ModelRows, predictors: Predictors, beta: Floats) -> Release:
        """The middle is for the shifted design."""
        terms, clusters = self.terms(rows.design, *self.shifted(rows.design, predictors, beta)), 0
        own, totals = self.reduced(step, "sums", rows, predictors, terms)
        loads = own.loads(self.name, totals)
        if self.task.cluster:
            clusters = self.groups.census(step).groups
            meat, squares = self._cluster_squares(step, rows, predictors, terms, own.information)
        else:
            own, totals = self.reduced(step, "squares", rows, predictors, partial(_squared, terms))
            meat, squares = own.information, own.loads(self.name, totals, squares=True)
        sums = SandwichSums(step.party.from_one(np.array([float(clusters)])), meat)
        evidence = self.evidence(step, rows, predictors.size, [*loads, *squares])
        return SumsRelease(Sums(sums), evidence, "the squared scores, summed", part=True)

    def _cluster_squares(
        self, step: Step, rows: ModelRows, predictors: Predictors, terms: TermsOfRows, information: Floats
    ) -> tuple[Floats, list[Load]]:
        """A cluster's share of the squares is measured against the information, so that units do not matter."""
        visit, none = partial(group_scores, predictors, terms), np.zeros((0, predictors.size))
        scores = step.once("scores", lambda: scan(rows, self.groups, visit)[0] if rows.shards else none)
        root = inverse_root(step.total("information", lambda: (information,))[0])
        sizes = np.square(scores @ root).sum(axis=1) * (not self.is_one_cluster(step))
        (total,) = step.total("squares", lambda: (sizes.sum(keepdims=True),))
        assert self.task.cluster
        return scores.T @ scores, [SquaredLoad(spell(self.task.cluster), total, np.array([sizes.max(initial=0.0)]))]


def _weights(categories: int, rows: Rows) -> list[Floats]:
    return [*(rows.prior * (rows.y == category) for category in range(categories)), rows.prior]


def _squared(terms: TermsOfRows, matrix: Matrix, rows: Rows) -> RowTerms:
    return terms(matrix, rows).squared()
