"""A GLM at the aggregator, from the first question to the result."""

from dataclasses import fields

from smr_common.choices import Method
from smr_common.errors import SmrError
from smr_common.formula.layout import lay_out
from smr_common.protocol.fit import Fit
from smr_common.protocol.messages import Describe, Description, Plan, Question, Represent, Summary, Sums, Total, Totals
from smr_common.statistics.glm import Glm
from smr_kinds.glm.boundary import explained, require_valid_risks
from smr_kinds.glm.deviances import null_deviance, totals_at
from smr_kinds.glm.diagnostics import separation_warning
from smr_kinds.glm.inference import Findings, fitted_model
from smr_kinds.glm.iteration import FitState, iterate, start
from smr_kinds.glm.pool_sums import RoundSums, round_shapes, summary_of
from smr_server._results.model_fit import ModelFit
from smr_server._rounds.dialogue import Dialogue, Parties
from smr_server._rounds.models import AgreedModel, agree_on_model

ANSWERS = {Describe: Description, Represent: Summary, Total: Totals}


def run(fit: Fit, parties: Parties) -> Dialogue[ModelFit]:
    model = yield from agree_on_model(fit, parties)
    return fitted_model((yield from find(model, parties)))


def find(model: AgreedModel, parties: Parties) -> Dialogue[Findings]:
    fit, state = model.fit, None
    try:
        state = yield from start(fit, model.plan, parties)
        return (yield from _from_first_estimate(model, state, parties))
    except SmrError as error:
        raise explained(fit, state, error) from None


def _from_first_estimate(model: AgreedModel, state: FitState, parties: Parties) -> Dialogue[Findings]:
    fit = model.fit
    try:
        yield from iterate(fit, model.plan, state, model.most_rounds, parties)
    except SmrError as error:
        separation = separation_warning(state, model.layout)
        raise SmrError(error.code, f"{error}\n{separation}" if separation else error.message) from None
    require_valid_risks(fit, state)
    return (yield from conclude(model, state, parties))


def conclude(model: AgreedModel, state: FitState, parties: Parties) -> Dialogue[Findings]:
    """Find the deviances at the estimate and of the null model."""
    fit, last = model.fit, state.last
    if fit.method is Method.SMR_EXACT and state.converged:
        # The last step lowers the deviance by the score times the step.
        fall = float(last.surrogate.score(last.beta) @ (last.estimate - last.beta))
        totals: Totals | None = Totals(max(0.0, last.deviance - fall), last.pearson, 0.0, 0.0)
    else:
        totals = yield from totals_at(model.plan, last.estimate, parties)
    null = yield from null_deviance(fit, model.plan, state, model.most_rounds - 1, parties)
    return Findings(model, parties, state, totals, null)


def width(fit: Fit, plan: Plan) -> int:
    return len(lay_out(fit.formula, plan.variables).names)


def shapes(fit: Fit, question: Question) -> list[tuple[int, ...]]:
    """Only a pool answers with sums."""
    if isinstance(question, Represent):
        return round_shapes(fit, width(fit, question.plan))
    return [(len(fields(Totals)),)]


def from_pool(fit: Fit, question: Question, total: Sums) -> Summary | Totals:
    if isinstance(question, Represent):
        return summary_of(Glm(fit.family, fit.link, fit.theta), fit.formula.intercept, RoundSums(*total.arrays))
    return Totals(*total.arrays[0].tolist())
