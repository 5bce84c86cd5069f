"""Each row's cumulative link likelihood. It involves eta, and the thresholds on either side of the row's category."""

from functools import partial
from itertools import pairwise

import numpy as np

from smr_client.design.design_info import DesignInfo
from smr_client.design.matrix import Matrix
from smr_client.design.rows import Rows
from smr_client.disclosure.releases import Release
from smr_client.reducer import Reduced
from smr_client.work.category_work import CategoryWork
from smr_client.work.party_sums import PartySums
from smr_client.work.pool_survey import votes
from smr_client.work.row_terms import RowTerms, TermsOfRows, derivatives
from smr_client.work.step import Step
from smr_common.arrays import Floats
from smr_common.choices import LinkName
from smr_common.kinds.ordinal.latent import between, category_curves, flat_thresholds, latent_curve, with_ends
from smr_common.kinds.ordinal.releases import ODDS, ordinal_predictors
from smr_common.limits import MOST_CATEGORIES
from smr_common.protocol.category_sums import Predictors
from smr_common.protocol.messages import Plan, Planned, Query
from smr_common.refusals import Code, Refusal


class OrdinalWork(CategoryWork):
    def predictors(self, plan: Plan) -> Predictors:
        return ordinal_predictors(self.task, plan)

    def terms(self, design: DesignInfo, slopes: Floats, thresholds: Floats) -> TermsOfRows:
        return partial(_terms, *self._at(design, slopes, thresholds))

    def flat_start(self, plan: Plan, weights: Floats) -> Floats:
        return np.pad(flat_thresholds(self.task.link, weights), (self.predictors(plan).p - 1, 0))

    def answer(self, question: Planned, step: Step) -> Release:
        match question:
            case Query(plan, 0, subject, (beta,)) if subject == ODDS and 2 < len(plan.response) <= MOST_CATEGORIES:
                return self._odds(question, step, beta)
        return super().answer(question, step)

    def _at(self, design: DesignInfo, slopes: Floats, thresholds: Floats) -> tuple[LinkName, Floats, Floats]:
        if not (np.diff(thresholds) > 0).all():
            raise Refusal(Code.OUT_OF_DOMAIN, detail="The thresholds do not increase.")
        return self.task.link, np.append(slopes, 1.0), thresholds - design.shift[-1]

    def _odds(self, question: Planned, step: Step, beta: Floats) -> Release:
        """A party with too few rows for the larger model sends zeros."""
        rows = self.rows(step, question.plan)
        design, own = rows.design, self.predictors(rows.design.plan)
        rows.leverage(step)
        free = Predictors(own.p, own.thresholds)
        if step.total("too few", lambda: votes([step.rules.is_too_large(rows.survey.people, free.size)]))[0].any():
            return self.told(question, step, PartySums(Reduced(), self.name, {}), own.size, "zeros")
        terms = partial(_free_terms, *self._at(design, *self.shifted(design, own, beta)))
        sums = self.summed(step, "free sums", rows, partial(derivatives, free, terms))
        sums.decline_if_dominated(step)
        return self.told(question, step, sums, free.size, "two sums for the test of proportional odds")


def _terms(link: LinkName, beta: Floats, thresholds: Floats, matrix: Matrix, rows: Rows) -> RowTerms:
    y, prior, eta, ends = rows.y.astype(np.intp), rows.prior, matrix.times(beta), with_ends(thresholds)
    lower, upper = latent_curve(link, ends.take(y) - eta), latent_curve(link, ends[1:].take(y) - eta)
    share = between(lower, upper)
    down, up = -lower.density / share, upper.density / share  # The scores of the two thresholds.
    low, high, both = down**2 + lower.slope / share, up**2 - upper.slope / share, down * up
    in_category = prior * (y == np.arange(len(thresholds) + 1)[:, None])

    def of_thresholds(as_lower: Floats, as_upper: Floats) -> list[Floats]:
        return [above * as_lower + below * as_upper for below, above in pairwise(in_category)]

    information = {(0, 0): prior * (low + high + 2 * both)}
    crossed, own = of_thresholds(-(low + both), -(high + both)), of_thresholds(low, high)
    for k in range(len(thresholds)):
        information[0, k + 1], information[k + 1, k + 1] = crossed[k], own[k]
        if k + 1 < len(thresholds):
            information[k + 1, k + 2] = in_category[k + 1] * both
    return RowTerms(prior * np.log(share), np.array([-prior * (down + up), *of_thresholds(down, up)]), information)


def _free_terms(link: LinkName, beta: Floats, thresholds: Floats, matrix: Matrix, rows: Rows) -> RowTerms:
    """Each threshold has a predictor of its own. The observed information would give one category's X'X."""
    shares, densities = category_curves(link, thresholds, matrix.times(beta))
    inverse, weighted = 1 / np.maximum(shares, 1e-300), rows.prior * densities
    observed = (rows.y == np.arange(len(shares))[:, None]) * inverse
    information = {(k, k): weighted[k] * densities[k] * (inverse[k] + inverse[k + 1]) for k in range(len(thresholds))}
    information |= {(k - 1, k): -weighted[k] * densities[k - 1] * inverse[k] for k in range(1, len(thresholds))}
    return RowTerms(np.zeros(len(rows)), weighted * (observed[:-1] - observed[1:]), information)
