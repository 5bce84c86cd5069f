"""A GLM at the aggregator, from the first question to the result.

After the rounds come exchanges without representatives: for deviances that no round supplies, and for clusters.
"""

from dataclasses import replace

import numpy as np

from smr_common.arrays import Floats
from smr_common.choices import Method
from smr_common.errors import SmrError
from smr_common.protocol.fit import Fit
from smr_common.protocol.likelihood_sums import CLUSTERS, ClusterSums
from smr_common.protocol.messages import Plan, Query, Sums, Total, Totals
from smr_server._inference.imputation import with_rubins_rules
from smr_server._inference.sandwich import small_sample_factor, with_clusters
from smr_server._inference.shifted_sums import whitened_total
from smr_server._kinds.glm.boundary import explained, require_valid_risks
from smr_server._kinds.glm.diagnostics import separation_warning
from smr_server._kinds.glm.inference import GlmSolution, glm_fit
from smr_server._kinds.glm.iteration import FitState, iterate, start
from smr_server._kinds.glm.penalised import penalised_fit
from smr_server._results.model_fit import ModelFit
from smr_server._rounds.dialogue import Dialogue, Parties
from smr_server._rounds.models import AgreedModel, agree_on_model


def run(fit: Fit, parties: Parties) -> Dialogue[ModelFit]:
    model = yield from agree_on_model(fit, parties)
    if fit.penalty:
        return (yield from penalised_fit(model, parties))
    solution = yield from find(replace(model, fit=fit.plain_glm(fit.theta)), parties)
    result, last = (yield from with_errors(fit, solution)), solution.state.last
    if not fit.impute:
        return result
    root = last.surrogate.covariance_root(last.estimate)
    return (yield from with_rubins_rules(result, model, parties, last.estimate, root, result.df_residual))


def find(model: AgreedModel, parties: Parties) -> Dialogue[GlmSolution]:
    fit, state = model.fit, None
    try:
        state = yield from start(fit, model.plan, parties)
        return (yield from _from_first_estimate(model, state, parties))
    except SmrError as error:
        raise explained(fit, state, error) from None


def _from_first_estimate(model: AgreedModel, state: FitState, parties: Parties) -> Dialogue[GlmSolution]:
    fit = model.fit
    try:
        yield from iterate(fit, model.plan, state, model.most_rounds, parties)
    except SmrError as error:
        separation = separation_warning(state, model.layout)
        raise error.followed_by(separation) if separation else error from None
    require_valid_risks(fit, state)
    return (yield from conclude(model, state, parties))


def conclude(model: AgreedModel, state: FitState, parties: Parties) -> Dialogue[GlmSolution]:
    """Find the deviances at the estimate and of the null model."""
    fit, last = model.fit, state.last
    if fit.method is Method.SMR_EXACT and state.converged:
        # The last step lowers the deviance by the score times the step.
        fall = float(last.surrogate.score(last.beta) @ (last.estimate - last.beta))
        totals: Totals | None = Totals(max(0.0, last.deviance - fall), last.pearson, 0.0, 0.0)
    else:
        totals = yield from _totals_at(model.plan, last.estimate, parties)
    null = yield from _null_deviance(fit, model.plan, state, model.most_rounds - 1, parties)
    return GlmSolution(model, parties, state, totals, null)


def _totals_at(plan: Plan, beta: Floats, parties: Parties) -> Dialogue[Totals | None]:
    _, answers = yield from parties.ask(Total(plan, beta), Totals)
    if answers is None:
        return None
    return Totals(*np.sum([list(vars(totals).values()) for totals in answers.values()], axis=0).tolist())


def _null_deviance(fit: Fit, plan: Plan, state: FitState, most: int, parties: Parties) -> Dialogue[float | None]:
    """Return the deviance of the model with only the intercept and the offset, as far as it has them."""
    glm, response = state.first.surrogate.glm, state.response
    beta = np.zeros_like(state.first.beta)
    if not fit.formula.offsets:
        with np.errstate(all="ignore"):
            return response.deviance if fit.formula.intercept else glm.deviance_about(response, glm.mean(beta)[0][0])
    if not fit.formula.intercept:
        totals = yield from _totals_at(plan, beta, parties)
        return totals.deviance if totals else None
    # With both, the null model needs its own fit: Fisher scoring on one number, with secants for curvature.
    intercept, step = state.first.beta[0], 0.0
    best: Totals | None = None
    for _ in range(most):
        beta = np.zeros_like(beta)
        beta[0] = intercept + step
        totals = yield from _totals_at(plan, beta, parties)
        if totals is None or (best and totals.deviance > best.deviance):
            if best is None:
                return None
            step /= 2
            continue
        secant = (best.score - totals.score) / step if best else 0.0
        near = best is not None and abs(totals.information / best.information - 1) < 0.2
        curvature = secant if near and secant > 0 else totals.information
        intercept, step, best = intercept + step, totals.score / curvature, totals
        if totals.score * step <= 1e-8 * totals.deviance:
            return totals.deviance - totals.score * step
    return None


def with_errors(fit: Fit, solution: GlmSolution) -> Dialogue[ModelFit]:
    """`fit` is the job's own, and the solution that of its plain GLM. The covariance is that of `sandwich::vcovCL`."""
    if not fit.has_later_sandwich:
        return glm_fit(fit, solution)
    state, last = solution.state, solution.state.last
    query = Query(solution.model.plan, 0, CLUSTERS, (last.estimate, np.array([last.surrogate.glm.theta])))
    answers = yield from solution.parties.require(query, Sums)
    parts = [ClusterSums(*sums.arrays) for sums in answers.values()]
    clusters = round(sum(float(part.clusters[0]) for part in parts))
    factor = small_sample_factor(fit, state.rows, state.df_residual, clusters)
    root = last.surrogate.covariance_root(last.estimate)
    meat = whitened_total(root, ((part.shift, part.meat) for part in parts))
    result = glm_fit(fit, solution, factor * root @ meat @ root.T)
    return with_clusters(result if fit.cluster else replace(result, robust=fit.robust), fit, clusters, root.shape[1])
