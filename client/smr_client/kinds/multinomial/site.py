"""Each row's multinomial likelihood. Predictor k is the log odds of category k + 1 against the first."""

from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from smr_client.design.design_info import DesignInfo
from smr_client.design.matrix import Matrix
from smr_client.design.rows import Rows
from smr_client.work.category_work import CategoryWork
from smr_client.work.row_terms import RowTerms, TermsOfRows
from smr_common.arrays import Floats
from smr_common.kinds.multinomial.releases import multinomial_predictors
from smr_common.protocol.category_sums import Predictors
from smr_common.protocol.messages import Plan


class MultinomialWork(CategoryWork):
    def predictors(self, plan: Plan) -> Predictors:
        return multinomial_predictors(self.task, plan)

    def terms(self, design: DesignInfo, slopes: Floats, thresholds: Floats) -> TermsOfRows:
        return partial(_terms, slopes)

    def flat_start(self, plan: Plan, weights: Floats) -> Floats:
        odds = np.log(weights[1:] / weights[0]) * self.task.formula.intercept
        return np.outer(odds, np.eye(1, self.predictors(plan).p)).ravel()


def _terms(slopes: Floats, matrix: Matrix, rows: Rows) -> RowTerms:
    eta = np.array([np.zeros(len(rows)), *(matrix.times(np.append(beta, 0.0)) for beta in slopes)])
    eta -= eta.max(axis=0)
    shares, prior = np.exp(eta), rows.prior
    shares /= (total := shares.sum(axis=0))
    rest = (1 - np.eye(len(eta))) @ shares  # 1 - shares would cancel where one category is all but certain.
    observed = prior * (rows.y == np.arange(len(eta))[:, None])
    scores, weighted, negated = observed * rest - (prior - observed) * shares, prior * shares, -shares

    def weight(i: int, j: int) -> Floats:
        return np.asarray(weighted[i] * (rest[i] if i == j else negated[j]))

    pairs = combinations_with_replacement(range(len(slopes)), 2)
    return RowTerms(
        np.einsum("ij,ij->j", eta, observed) - prior * np.log(total),
        scores[1:],
        {(i, j): weight(i + 1, j + 1) for i, j in pairs},
        [scores[0], *(weight(0, j) for j in range(len(eta)))],
    )
