"""The rounds of a fit: fit the representatives, broadcast beta, and repeat.

Round 1 has each site's representatives at its own rough fit, and fitting them gives a close first estimate. Each later
round has them at the common beta. A round that raises the deviance is set aside, and its step is shortened.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from smr_common.arrays import Floats
from smr_common.choices import Method
from smr_common.protocol.fit import Fit
from smr_common.protocol.messages import Plan, Represent, Representatives, Summary
from smr_common.statistics.glm import Glm, ResponseSums
from smr_server._inference.newton import TOLERANCE
from smr_server._kinds.glm.stepping import Stepper, first_estimate
from smr_server._kinds.glm.surrogate import Surrogate, out_of_domain
from smr_server._results.model_fit import RoundRecord
from smr_server._rounds.dialogue import Dialogue, Parties


@dataclass(frozen=True)
class Round:
    """What one round showed. `beta` is where its representatives were made, or the flat start in round 1."""

    number: int
    summaries: dict[str, Summary]
    surrogate: Surrogate
    beta: Floats
    estimate: Floats

    @property
    def deviance(self) -> float:
        return sum(summary.totals.deviance for summary in self.summaries.values())

    @property
    def pearson(self) -> float:
        return sum(summary.totals.pearson for summary in self.summaries.values())


@dataclass
class FitState:
    """The state of a fit. `last` is the best round so far."""

    first: Round
    last: Round
    response: ResponseSums
    history: list[RoundRecord] = field(default_factory=list)
    converged: bool = False

    @property
    def rows(self) -> int:
        return sum(int(s.representatives.records_in_blocks().sum()) for s in self.first.summaries.values())

    @property
    def df_residual(self) -> int:
        return self.rows - int(self.first.surrogate.estimable.sum())

    def dispersion(self, pearson: float) -> float:
        if not self.first.surrogate.glm.family.estimates_dispersion:
            return 1.0
        return pearson / self.df_residual if self.df_residual > 0 else np.nan


def start(fit: Fit, plan: Plan, parties: Parties) -> Dialogue[FitState]:
    summaries = yield from parties.require(Represent(plan, 1, None), Summary)
    response, surrogate, flat = _first_look(fit, summaries)
    estimate = first_estimate(surrogate, flat) if fit.method is Method.SMR_EXACT else surrogate.solve(flat)[0]
    first = Round(1, summaries, surrogate, flat, estimate)
    return FitState(first, first, response, [RoundRecord(1, None, None)])


def resume(fit: Fit, plan: Plan, beta: Floats, history: list[RoundRecord], parties: Parties) -> Dialogue[FitState]:
    """Run one round at an estimate that the rounds of `history` found in another way."""
    number = len(history) + 1
    summaries = yield from parties.require(Represent(plan, number, beta), Summary)
    response, surrogate, flat = _first_look(fit, summaries, beta)
    root = surrogate.covariance_root(beta)
    last = Round(number, summaries, surrogate, beta, beta + root @ (surrogate.score(beta) @ root))
    state = FitState(Round(1, summaries, surrogate, flat, beta), last, response, history)
    history.append(RoundRecord(number, last.deviance, _step_size(state, last)))
    return state


def _first_look(
    fit: Fit, summaries: dict[str, Summary], beta: Floats | None = None
) -> tuple[ResponseSums, Surrogate, Floats]:
    """Return the response's sums, the surrogate without its aliased columns, and the flat start."""
    glm = Glm(fit.family, fit.link, fit.theta)
    response = glm.pool([summary.response for summary in summaries.values()])
    surrogate = Surrogate(glm, _pooled(summaries))
    surrogate.drop_aliased(
        surrogate.flat_beta(fit.formula.intercept, response.mean) if beta is None else beta, fit.formula.intercept
    )
    flat = surrogate.flat_beta(fit.formula.intercept, response.mean)
    return response, surrogate, flat


def iterate(fit: Fit, plan: Plan, state: FitState, most: int, parties: Parties) -> Dialogue[None]:
    """Run rounds until the fit converges, or exactly as many as it fixes."""
    glm, estimable = state.first.surrogate.glm, state.first.surrogate.estimable
    exact = fit.method is Method.SMR_EXACT
    beta = state.last.estimate
    stepper = Stepper(starts_far=bool(parties.pools or fit.impute))
    for number in range(2, (fit.planned_rounds or most) + 1):
        question, summaries = yield from parties.ask(Represent(plan, number, beta), Summary)
        assert question.beta is not None
        beta, best = question.beta, state.last
        if summaries is None:  # Some row has no valid mean there.
            state.history.append(RoundRecord(number, None, None, shortened=True))
            beta = (beta + best.beta) / 2
            continue
        surrogate = Surrogate(glm, _pooled(summaries), estimable)
        latest = Round(number, summaries, surrogate, beta, beta)
        if exact and best.number > 1 and _rose(latest.deviance, best, state):
            state.history.append(RoundRecord(number, latest.deviance, None, shortened=True))
            beta = stepper.shorten(surrogate, beta, best.beta)
            continue
        estimate = (
            stepper.advance(surrogate, beta, state.dispersion(latest.pearson)) if exact else surrogate.solve(beta)[0]
        )
        state.last = replace(latest, estimate=estimate)
        step = _step_size(state, state.last if exact else state.first)
        state.history.append(RoundRecord(number, latest.deviance, step))
        state.converged = step < TOLERANCE
        if state.converged and not fit.planned_rounds:
            return
        beta = estimate
    if state.last.number == 1 < len(state.history):
        raise out_of_domain()


def _pooled(summaries: dict[str, Summary]) -> Representatives:
    return Representatives.join([summary.representatives for summary in summaries.values()])


def _rose(deviance: float, best: Round, state: FitState) -> bool:
    noise = 1e-12 * (best.deviance + state.response.deviance) + 1e-9 * state.dispersion(best.pearson)
    return deviance > best.deviance + noise


def _step_size(state: FitState, informed: Round) -> float:
    """Return the last step in the standard errors that `informed` gives."""
    last = state.last
    root = informed.surrogate.covariance_root(informed.beta if informed is last else informed.estimate)
    # A perfect fit has standard errors of nothing but rounding, which no step can get under.
    floor = 1e-18 * (state.response.deviance + state.response.weight * state.response.mean**2 * 1e-2)
    dispersion = max(floor, 1e-100, np.nan_to_num(state.dispersion(last.pearson)))
    errors = np.sqrt(dispersion * np.square(root).sum(axis=1))
    kept = informed.surrogate.estimable
    return float((np.abs(last.estimate - last.beta)[kept] / errors[kept]).max())
