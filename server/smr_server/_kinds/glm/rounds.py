"""A GLM at the aggregator, from the first question to the result."""

from dataclasses import replace

from smr_common.choices import Method
from smr_common.errors import SmrError
from smr_common.protocol.fit import Fit
from smr_common.protocol.messages import Totals
from smr_server._kinds.glm.boundary import explained, require_valid_risks
from smr_server._kinds.glm.clusters import with_errors
from smr_server._kinds.glm.deviances import null_deviance, totals_at
from smr_server._kinds.glm.diagnostics import separation_warning
from smr_server._kinds.glm.inference import GlmSolution
from smr_server._kinds.glm.iteration import FitState, iterate, start
from smr_server._results.model_fit import ModelFit
from smr_server._rounds.dialogue import Dialogue, Parties
from smr_server._rounds.models import AgreedModel, agree_on_model


def run(fit: Fit, parties: Parties) -> Dialogue[ModelFit]:
    model = yield from agree_on_model(fit, parties)
    solution = yield from find(replace(model, fit=fit.plain_glm(fit.theta)), parties)
    return (yield from with_errors(fit, solution))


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
        totals = yield from totals_at(model.plan, last.estimate, parties)
    null = yield from null_deviance(fit, model.plan, state, model.most_rounds - 1, parties)
    return GlmSolution(model, parties, state, totals, null)
