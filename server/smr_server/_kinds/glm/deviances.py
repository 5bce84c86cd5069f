"""Deviances that no round supplies. These exchanges carry four sums a site, and no representatives."""

import numpy as np

from smr_common.arrays import Floats
from smr_common.protocol.fit import Fit
from smr_common.protocol.messages import Plan, Total, Totals
from smr_server._kinds.glm.iteration import FitState
from smr_server._rounds.dialogue import Dialogue, Parties


def totals_at(plan: Plan, beta: Floats, parties: Parties) -> Dialogue[Totals | None]:
    _, answers = yield from parties.ask(Total(plan, beta), Totals)
    if answers is None:
        return None
    return Totals(*np.sum([list(vars(totals).values()) for totals in answers.values()], axis=0).tolist())


def null_deviance(fit: Fit, plan: Plan, state: FitState, most: int, parties: Parties) -> Dialogue[float | None]:
    """Return the deviance of the model with only the intercept and the offset, as far as it has them."""
    glm, response = state.first.surrogate.glm, state.response
    beta = np.zeros_like(state.first.beta)
    if not fit.formula.offsets:
        with np.errstate(all="ignore"):
            return response.deviance if fit.formula.intercept else glm.deviance_about(response, glm.mean(beta)[0][0])
    if not fit.formula.intercept:
        totals = yield from totals_at(plan, beta, parties)
        return totals.deviance if totals else None
    # With both, the null model needs its own fit: Fisher scoring on one number, with secants for curvature.
    intercept, step = state.first.beta[0], 0.0
    best: Totals | None = None
    for _ in range(most):
        beta = np.zeros_like(beta)
        beta[0] = intercept + step
        totals = yield from totals_at(plan, beta, parties)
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
