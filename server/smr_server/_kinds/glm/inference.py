"""From the last round to the result."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from smr_common.arrays import Floats
from smr_common.choices import FamilyName, Method, Robust
from smr_common.protocol.fit import Fit
from smr_common.protocol.messages import Totals
from smr_server._inference.diagnostics import aliased_terms, convergence_warning
from smr_server._inference.sandwich import small_sample_factor
from smr_server._inference.sites import contribution, site_warnings
from smr_server._inference.tables import Estimates, tabulate
from smr_server._inference.units import Spread, spreads_of, unit_warnings
from smr_server._kinds.glm import diagnostics
from smr_server._kinds.glm.boundary import boundary_warning
from smr_server._kinds.glm.iteration import FitState
from smr_server._kinds.glm.surrogate import Surrogate
from smr_server._results.model_fit import Contribution, ModelFit
from smr_server._results.warning_codes import Caution, WarningCode
from smr_server._rounds.dialogue import Parties
from smr_server._rounds.models import AgreedModel


@dataclass(frozen=True)
class GlmSolution:
    model: AgreedModel
    parties: Parties
    state: FitState
    totals: Totals | None  # At the estimate; None if a site would not give them.
    null_deviance: float | None


def _covariance(fit: Fit, state: FitState, dispersion: float) -> Floats:
    last = state.last
    # The curvature of smr's own representatives is far too large, so the paper's methods use the block centres.
    informed = last if fit.method is Method.SMR_EXACT else state.first
    root = informed.surrogate.covariance_root(last.estimate)
    if fit.robust is Robust.NONE:
        return np.asarray(dispersion * root @ root.T)
    tables = [summary.representatives for summary in last.summaries.values()]
    half = np.vstack([table.x[table.weight == 0] for table in tables]) @ root @ root.T
    return np.asarray(half.T @ half * small_sample_factor(fit, state.rows, state.df_residual, 0))


def _aic(state: FitState, deviance: float) -> float | None:
    glm, response = state.last.surrogate.glm, state.response
    if not glm.family.has_likelihood or (glm.family.estimates_dispersion and not deviance > 0):
        return None
    fitted = glm.family.minus_twice_likelihood(deviance, response.likelihood_constant, state.rows, response.weight)
    return fitted + 2 * (state.rows - state.df_residual + glm.family.estimates_dispersion)


def _sites(solution: GlmSolution, dispersion: float | None, pearson: float) -> tuple[Contribution, ...]:
    state = solution.state
    tests = {}
    if dispersion is not None:  # Overdispersion alone should not make every site look odd.
        overdispersed = diagnostics.overdispersion_warning(state, pearson)
        tests = diagnostics.site_tests(state, pearson / state.df_residual if overdispersed else dispersion)
    sites = []
    for name, description in solution.model.descriptions.items():
        site = contribution(name, description, state.last.summaries[name].representatives, solution.parties)
        share, disagreement = tests.get(name, (None, None))
        sites.append(replace(site, information_share=share, disagreement=disagreement))
    return tuple(sites)


def _unit_warnings(solution: GlmSolution) -> Iterator[str]:
    last, fit = solution.state.last, solution.model.fit
    if not fit.formula.intercept or fit.method is not Method.SMR_EXACT:
        return
    columns, responses = {}, {}
    for party, summary in last.summaries.items():
        own, response = Surrogate(last.surrogate.glm, summary.representatives), summary.response
        columns[party] = spreads_of((own.table.x.T * own.weights(last.beta)[0]) @ own.table.x)
        if fit.family is FamilyName.GAUSSIAN:
            responses[party] = Spread(response.mean, sqrt(max(0.0, response.deviance) / response.weight))
    yield from unit_warnings(solution.model, columns, responses)


def glm_fit(fit: Fit, solution: GlmSolution, covariance: Floats | None = None) -> ModelFit:
    """`fit` is the job's own. A `covariance` takes the place of the one that the representatives give."""
    state, layout = solution.state, solution.model.layout
    deviance, pearson = (solution.totals.deviance, solution.totals.pearson) if solution.totals else (np.nan, np.nan)
    dispersion = state.dispersion(pearson)
    exact = fit.method is Method.SMR_EXACT and state.converged
    uses_t = state.last.surrogate.glm.family.estimates_dispersion and fit.robust is Robust.NONE and not fit.cluster
    covariance = _covariance(fit, state, dispersion) if covariance is None else covariance
    estimable, df = state.first.surrogate.estimable, state.df_residual if uses_t else None
    estimates = Estimates(layout.names, layout.terms, state.last.estimate, covariance, estimable, df)
    sites = _sites(solution, dispersion if exact else None, pearson)
    if fit.cluster or fit.impute:  # That test takes the rows to be independent, and recorded.
        sites = tuple(replace(site, disagreement=None) for site in sites)
    result = tabulate(
        solution.model,
        solution.parties.job,
        estimates,
        sites,
        state.history,
        converged=state.converged,
        deviance=deviance,
        parameters=int(estimable.sum()),
    )
    return replace(
        result,
        null_deviance=solution.null_deviance,
        dispersion=dispersion,
        aic=_aic(state, deviance),
        approximate=not exact,
    ).with_warnings(*_warnings(fit, solution), *solution.model.warnings, *site_warnings(sites))


def _warnings(fit: Fit, solution: GlmSolution) -> Iterator[Caution]:
    state, layout, papers = solution.state, solution.model.layout, fit.method is not Method.SMR_EXACT
    if papers:
        yield WarningCode.APPROXIMATE.saying(
            f"Estimates and standard errors are approximate: {fit.method} does not carry the full information. "
            "smr-exact gives the pooled fit."
        )
    elif not state.converged:
        yield WarningCode.NOT_CONVERGED.saying(convergence_warning(state.history))
    yield from WarningCode.BOUNDARY.each([boundary_warning(fit, state)])
    yield from WarningCode.SEPARATION.each([diagnostics.separation_warning(state, layout)])
    yield from WarningCode.ALIASED.each([aliased_terms(layout, state.first.surrogate.estimable, papers)])
    if solution.totals is None:
        yield WarningCode.NO_DEVIANCE.saying("A site declined to give the deviance at these estimates.")
    elif not fit.cluster:
        text = diagnostics.overdispersion_warning(state, solution.totals.pearson, bool(fit.theta))
        yield from WarningCode.OVERDISPERSION.each([text])
    if solution.null_deviance is None:
        yield WarningCode.NO_DEVIANCE.saying("The null model could not be fitted, so there is no null deviance.")
    yield from WarningCode.UNITS.each(_unit_warnings(solution))
