"""A log or identity link does not keep a risk within 0 and 1, so a binomial's estimate can lie on that boundary."""

from itertools import pairwise

from smr_common.choices import LinkName, Method
from smr_common.errors import SmrError
from smr_common.protocol.fit import Fit
from smr_common.protocol.messages import SITE_WIDE
from smr_common.refusals import Code
from smr_server._kinds.glm.iteration import FitState

_NEAR = 0.25  # In standard errors.
_CERTAIN = 0.999


def _can_reach_boundary(fit: Fit) -> bool:
    return fit.family.is_binomial and fit.link in (LinkName.LOG, LinkName.IDENTITY)


def _cause(fit: Fit, verb: str = "lies") -> str:
    if fit.link is LinkName.LOG:
        return (
            f"The log-binomial estimate {verb} on or near the boundary, where a row's fitted risk reaches 1. "
            "For risk ratios, fit a Poisson model to a 0/1 response: --family poisson --robust."
        )
    return (
        f"The binomial estimate {verb} on or near the boundary, where a row's fitted risk reaches 0 or 1. "
        "For risk differences, fit a linear model to a 0/1 response: --family gaussian --robust."
    )


def explained(fit: Fit, state: FitState | None, error: SmrError) -> SmrError:
    """A row's weight grows without limit at the boundary, so a site that passed round 1 finds that it dominates."""
    if not _can_reach_boundary(fit) or error.code not in (Code.MAX_ROW_SHARE, Code.OUT_OF_DOMAIN, "singular"):
        return error
    left_range = error.code == Code.OUT_OF_DOMAIN
    if state is None:  # With an intercept and no offset the start is sound, so round 1's own fit is at fault.
        certain = left_range and fit.formula.intercept and not fit.formula.offsets
        return SmrError(Code.OUT_OF_DOMAIN, _cause(fit)) if certain else error
    if left_range or any(step.deviance is None for step in state.history[1:]):
        return SmrError(Code.OUT_OF_DOMAIN, _cause(fit))
    return SmrError(error.code, f"{_cause(fit, 'probably lies')}\n{error}")


def require_valid_risks(fit: Fit, state: FitState) -> None:
    """No site has seen the last step, which can still leave the range."""
    if _can_reach_boundary(fit):
        informed = state.last if fit.method is Method.SMR_EXACT else state.first
        informed.surrogate.weights(state.last.estimate)


def boundary_warning(fit: Fit, state: FitState) -> str | None:
    """Even a short step left the range, or such steps used up the rounds, or some block's risk is all but 1."""
    if not _can_reach_boundary(fit):
        return None
    before_leaving = [one.step for one, other in pairwise(state.history) if other.deviance is None]
    stalled = before_leaving and not (state.converged or fit.planned_rounds)
    if stalled or any(step is not None and step < _NEAR for step in before_leaving) or _highest_risk(state) > _CERTAIN:
        return f"{_cause(fit)} These standard errors are not valid."
    return None


def _highest_risk(state: FitState) -> float:
    surrogate = state.last.surrogate
    points = surrogate.table.select(surrogate.table.block != SITE_WIDE)
    return float(surrogate.glm.mean(points.x @ state.last.estimate + points.offset)[0].max())
