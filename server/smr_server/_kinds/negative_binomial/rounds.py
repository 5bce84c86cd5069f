"""At the aggregator: Newton's method on beta and 1 / theta, and then one round of the GLM at that estimate."""

from dataclasses import replace
from math import exp, sqrt

import numpy as np

from smr_common.arrays import Floats
from smr_common.choices import LinkName
from smr_common.errors import SmrError
from smr_common.protocol.fit import Fit
from smr_common.protocol.messages import Question, Represent, Total
from smr_common.refusals import Code
from smr_server._inference.likelihoods import Basis, first_round
from smr_server._inference.newton import Search, minimise
from smr_server._inference.variance_search import VarianceEvaluation, VarianceLikelihood
from smr_server._kinds.glm.inference import GlmSolution
from smr_server._kinds.glm.iteration import resume
from smr_server._kinds.glm.rounds import conclude, with_errors
from smr_server._kinds.glm.surrogate import out_of_domain
from smr_server._kinds.negative_binomial.result import NegativeBinomialFit
from smr_server._results.warning_codes import WarningCode
from smr_server._rounds.dialogue import Dialogue, Parties, advance
from smr_server._rounds.models import AgreedModel, agree_on_model

_FIRST_VARIANCE = 0.5
_LEAST_EXCESS = 1e-6  # theta stops where a typical count's variance is this share over the Poisson's.


def run(fit: Fit, parties: Parties) -> Dialogue[NegativeBinomialFit]:
    model = yield from agree_on_model(fit, parties)
    rounds = range(2, fit.planned_rounds or model.most_rounds)
    if not rounds:
        raise SmrError(Code.MAX_ROUNDS, "A site allows too few rounds a job to estimate theta. Give --theta.")
    basis = yield from first_round(model, parties)
    start, flat = (
        np.append(gamma, _first_variance(fit, basis)) for gamma in (_first_estimate(fit, basis), basis.flat())
    )
    least = _LEAST_EXCESS / _typical_count(fit, float(basis.centre[-1]))
    search = yield from minimise(
        VarianceLikelihood(model, basis, parties, flat, least), start, rounds, not fit.planned_rounds
    )
    if search is None:
        raise out_of_domain()
    point = search.best.estimate if search.converged else search.best.point
    theta, bounded = 1 / float(point[-1]), bool(point[-1] <= least)
    glm = replace(model, fit=fit.plain_glm(theta))
    solution = yield from _at_theta(_last_round(glm, search, basis.root @ point[:-1], parties), theta)
    result = yield from with_errors(fit, solution)
    information = float(search.best.hessian[-1, -1])
    error = theta**2 / sqrt(information) if information > 0 and not bounded else None
    unbounded = (
        "Theta runs towards infinity: the counts vary no more than a Poisson's, and these estimates are a Poisson "
        "model's. Use --family poisson."
    )
    result = replace(result, aic=result.aic and result.aic + 2)
    result = result.with_warnings(*WarningCode.INFINITE_THETA.each([unbounded] * bounded))
    return NegativeBinomialFit(**vars(result), theta_std_error=error)


def _first_estimate(fit: Fit, basis: Basis) -> Floats:
    """The mean of a skewed count's logarithm lies far under the logarithm of its mean, so raise the intercept."""
    gamma = basis.least_squares()
    if fit.link is LinkName.LOG and fit.formula.intercept and not fit.formula.offsets:
        weight = basis.total("weight")
        variance = gamma[1:] @ gamma[1:] / weight
        gamma[0] = max(gamma[0], basis.flat()[0] - sqrt(weight) * variance / 2)
    return gamma


def _first_variance(fit: Fit, basis: Basis) -> float:
    """The variance of a count's logarithm is about 1 / theta, if that is neither large nor under 1 / mu."""
    if fit.link is not LinkName.LOG or fit.formula.offsets:
        return _FIRST_VARIANCE
    explained = basis.gram[:-1, -1] @ basis.centred_root
    return max(1e-6, float(basis.gram[-1, -1] - explained @ explained) / basis.total("weight"))


def _typical_count(fit: Fit, centre: float) -> float:
    if fit.formula.offsets:
        return 1e3
    return max(1.0, exp(min(centre, 40.0)) if fit.link is LinkName.LOG else centre)


def _last_round(
    model: AgreedModel, search: Search[VarianceEvaluation], beta: Floats, parties: Parties
) -> Dialogue[GlmSolution]:
    # The search minimised -2 log-likelihood, which is not the deviance at any one theta.
    history = [replace(record, deviance=None) for record in search.history]
    state = yield from resume(model.fit, model.plan, beta, history, parties)
    state.converged = search.converged
    return (yield from conclude(model, state, parties))


def _at_theta(dialogue: Dialogue[GlmSolution], theta: float) -> Dialogue[GlmSolution]:
    """Put theta, which the job does not fix, into each of a GLM's questions."""
    outcome: Question | GlmSolution = advance(dialogue, None)
    while not isinstance(outcome, GlmSolution):
        assert isinstance(outcome, Represent | Total)
        outcome = advance(dialogue, (yield replace(outcome, theta=theta)))
    return outcome
