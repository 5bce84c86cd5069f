"""Each row's multinomial likelihood. Predictor k is the log odds of category k + 1 against the first."""

from functools import partial
from itertools import combinations_with_replacement

import numpy as np
from scipy import special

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
    log_shares, observed = special.log_softmax(eta, axis=0), rows.y == np.arange(len(eta))[:, None]
    shares, rest, prior = np.exp(log_shares), -np.expm1(log_shares), rows.prior
    scores, weighted = prior * np.where(observed, rest, -shares), prior * shares

    def weight(i: int, j: int) -> Floats:
        return np.asarray(weighted[i] * (rest[i] if i == j else -shares[j]))

    pairs = combinations_with_replacement(range(len(slopes)), 2)
    return RowTerms(
        prior * (log_shares * observed).sum(axis=0),
        scores[1:],
        {(i, j): weight(i + 1, j + 1) for i, j in pairs},
        [scores[0], *(weight(0, j) for j in range(len(eta)))],
    )
