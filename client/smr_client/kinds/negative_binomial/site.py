"""At a site: the likelihood's derivatives in beta and 1 / theta, and then the rounds of a GLM at the theta found."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from smr_client.design.design_info import DesignInfo
from smr_client.design.rows import Rows
from smr_client.disclosure.releases import Release
from smr_client.kinds.glm.extended import ExtendedGlmWork
from smr_client.reducer import Reduced, Reducer
from smr_client.work.base import bad_request
from smr_client.work.likelihood_work import LikelihoodWork, parameters_of
from smr_client.work.model_work import Fact
from smr_client.work.step import Step
from smr_common.arrays import Floats
from smr_common.choices import LinkName
from smr_common.protocol.likelihood_sums import DERIVATIVES, START, derivative_shapes
from smr_common.protocol.messages import Plan, Planned, Query, Summary
from smr_common.refusals import Code, Refusal
from smr_common.statistics.links import LINKS


class NegativeBinomialWork(ExtendedGlmWork):
    def rehearse(self, step: Step, min_block_rows: int) -> Sequence[Release]:
        return LikelihoodWork.rehearse(self, step, min_block_rows)

    def answer(self, question: Planned, step: Step) -> Release:
        if not isinstance(question, Query) or not question.round or question.subject == START:
            return super().answer(question, step)
        if question.subject != DERIVATIVES:
            raise bad_request(f"Round {question.round} is out of turn.")
        rows = self.rows(step, question.plan)
        beta, (v,) = parameters_of(question, rows.design.p, 1)
        theta = 1 / _positive(float(v))

        def own() -> Reduced:  # Only by now has the design been centred.
            return rows.reduced(partial(_sums, rows.design.shifted(beta), theta)) if rows.shards else Reduced()

        return self.release(question, step, own, "derivatives of the likelihood")

    def first_question(self, plan: Plan) -> Planned:
        return LikelihoodWork.first_question(self, plan)

    def facts(self, step: Step, plan: Plan, sent: Summary | None) -> Iterator[Fact]:
        last = "The last round sends a GLM's representatives, which a preview with --theta shows."
        yield from (*super().facts(step, plan, sent), Fact("afterwards", last, last), Fact("groups", None))

    def theta_for(self, asked: float) -> float:
        return _positive(asked)


def _positive(number: float) -> float:
    if not 1e-30 < number < 1e30:
        raise bad_request("theta must be positive.")
    return number


def _sums(shifted: Floats, theta: float, design: DesignInfo, rows: Rows) -> Reduced:
    matrix, y, prior, link = design.matrix(rows), rows.y, rows.prior, LINKS[design.model.fit.link]
    mu, slope = link.inverse(matrix.times(shifted))
    if not (mu.min() > 0 and mu.max() < np.inf):
        raise Refusal(Code.OUT_OF_DOMAIN)
    inflation = 1 + mu / theta
    r = prior * (y - mu) * slope / (mu * inflation)
    if design.model.fit.link is LinkName.LOG:
        h = prior * mu * (1 + y / theta) / np.square(inflation)
    else:
        h = prior * (y / np.square(mu) - (1 + y / theta) / (theta * np.square(inflation)))
    log_inflation, gap = np.log1p(mu / theta), (y - mu) / (theta + mu)
    ways, first, second = _gamma_terms(y, theta)
    score, curve = first - log_inflation - gap, second + (mu / theta + gap) / (theta + mu)  # In theta.
    precision, x = mu / inflation, slice(-1)

    sums = Reducer(rows.units, matrix, derivative_shapes(design.p), columns=x)
    sums.watch("weights", h)
    sums.watch("residuals", minus_r := -r)
    sums.add("value", prior * ((y + theta) * log_inflation - y * np.log(mu / theta) - ways))
    sums.add("gradient", minus_r, 1, (x,))
    sums.add("gradient", theta**2 * prior * score, 0, (-1,))
    sums.add("hessian", h, 2, (x, x))
    sums.add("hessian", r * precision, 1, (x, -1))
    sums.add("hessian", -(theta**3) * prior * (2 * score + theta * curve), 0, (-1, -1))
    for power in (1, 2):
        sums.add("precisions", prior * precision**power, 0, (power - 1,))
    return sums.done()


def _gamma_terms(y: Floats, theta: float) -> tuple[Floats, Floats, Floats]:
    """Return log(gamma(y + theta) / (gamma(theta) y!)), and its two derivatives in theta."""
    from scipy import special  # SciPy is slow to import.

    counts, places = np.unique(y, return_inverse=True)
    both = counts + theta
    if theta < 100:
        ways = special.gammaln(both) - special.gammaln(theta)
        first, second = (special.polygamma(order, both) - special.polygamma(order, theta) for order in (0, 1))
    else:  # Stirling's series, in differences that do not cancel.
        ratio = np.log1p(counts / theta)
        d1, d2, d3, d4, d5 = (np.expm1(-power * ratio) / theta**power for power in range(1, 6))
        ways = (both - 0.5) * ratio + counts * (np.log(theta) - 1) + d1 / 12 - d3 / 360 + d5 / 1260
        first, second = ratio - d1 / 2 - d2 / 12 + d4 / 120, d1 + d2 / 2 + d3 / 6 - d5 / 30
    return (ways - special.gammaln(counts + 1))[places], first[places], second[places]
