"""From the last round to the result."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from smr_common.arrays import Floats
from smr_common.choices import FamilyName, LinkName, Method, Robust
from smr_common.formula.spelling import spell, spell_formula
from smr_common.protocol.fit import Fit
from smr_common.protocol.messages import Totals
from smr_kinds.glm import diagnostics
from smr_kinds.glm.boundary import boundary_warning
from smr_kinds.glm.iteration import FitState
from smr_kinds.glm.surrogate import Surrogate
from smr_server._inference.sites import contribution, site_warnings
from smr_server._inference.tables import Estimates, coefficient_table, wald_tests
from smr_server._inference.units import Spread, spreads_of, unit_warnings
from smr_server._results.model_fit import Contribution, ModelFit
from smr_server._rounds.dialogue import Parties
from smr_server._rounds.models import AgreedModel


@dataclass(frozen=True)
class Findings:
    model: AgreedModel
    parties: Parties
    state: FitState
    totals: Totals | None  # At the estimate; None if a site would not give them.
    null_deviance: float | None


def fitted_model(findings: Findings, covariance: Floats | None = None) -> ModelFit:
    """A `covariance` takes the place of the one that the representatives give."""
    fit, state, layout = findings.model.fit, findings.state, findings.model.layout
    family = state.last.surrogate.glm.family
    deviance, pearson = (findings.totals.deviance, findings.totals.pearson) if findings.totals else (np.nan, np.nan)
    dispersion = state.dispersion(pearson)
    exact = fit.method is Method.SMR_EXACT and state.converged
    uses_t = family.estimates_dispersion and fit.robust is Robust.NONE
    estimable = state.first.surrogate.estimable
    covariance = _covariance(fit, state, dispersion) if covariance is None else covariance
    estimates = Estimates(state.last.estimate, covariance, estimable, state.df_residual if uses_t else None)
    ratio = ratio_name(fit)
    sites = _sites(findings, dispersion if exact else None, pearson)
    return ModelFit(
        job=findings.parties.job,
        converged=state.converged,
        rounds=len(state.history),
        rows=state.rows,
        deviance=deviance,
        null_deviance=findings.null_deviance,
        dispersion=dispersion,
        aic=_aic(state, deviance),
        df_residual=state.df_residual,
        coefficients=coefficient_table(layout, estimates, fit.level, ratios=ratio is not None),
        sites=sites,
        warnings=_warnings(findings, sites, pearson),
        df_null=state.rows - fit.formula.intercept,
        formula=spell_formula(fit.formula),
        family=fit.family,
        link=fit.link,
        theta=fit.theta or None,
        weights=spell(fit.weights) if fit.weights else None,
        where=spell(fit.where) if fit.where else None,
        method=fit.method,
        approximate=not exact,
        robust=None if fit.robust is Robust.NONE else fit.robust,
        distribution="t" if uses_t else "z",
        level=fit.level,
        ratio=ratio,
        response_levels=findings.model.plan.response,
        levels={spell(v): levels for v, levels in zip(fit.formula.variables, layout.levels, strict=True) if levels},
        covariance=estimates.covariance_rows(),
        wald_tests=wald_tests(layout, estimates),
        history=tuple(state.history),
    )


def _covariance(fit: Fit, state: FitState, dispersion: float) -> Floats:
    last = state.last
    # The curvature of smr's own representatives is far too large, so the paper's methods use the block centres.
    informed = last if fit.method is Method.SMR_EXACT else state.first
    root = informed.surrogate.covariance_root(last.estimate)
    if fit.robust is Robust.NONE:
        return np.asarray(dispersion * root @ root.T)
    tables = [summary.representatives for summary in last.summaries.values()]
    half = np.vstack([table.x[table.weight == 0] for table in tables]) @ root @ root.T
    return np.asarray(half.T @ half * (state.rows / max(1, state.df_residual) if fit.robust is Robust.HC1 else 1))


def _aic(state: FitState, deviance: float) -> float | None:
    glm, response = state.last.surrogate.glm, state.response
    if not glm.family.has_likelihood or (glm.family.estimates_dispersion and not deviance > 0):
        return None
    fitted = glm.family.minus_twice_likelihood(deviance, response.likelihood_constant, state.rows, response.weight)
    return fitted + 2 * (state.rows - state.df_residual + glm.family.estimates_dispersion)


def ratio_name(fit: Fit) -> str | None:
    if fit.link is LinkName.LOGIT:
        return "odds ratio"
    if fit.link is not LinkName.LOG:
        return None
    counts = fit.family in (FamilyName.POISSON, FamilyName.QUASIPOISSON, FamilyName.NEGATIVE_BINOMIAL)
    return "risk ratio" if fit.family.is_binomial else "rate ratio" if counts else "ratio of means"


def _sites(findings: Findings, dispersion: float | None, pearson: float) -> tuple[Contribution, ...]:
    state = findings.state
    tests = {}
    if dispersion is not None:  # Overdispersion alone should not make every site look odd.
        overdispersed = diagnostics.overdispersion_warning(state, pearson)
        tests = diagnostics.site_tests(state, pearson / state.df_residual if overdispersed else dispersion)
    sites = []
    for name, description in findings.model.descriptions.items():
        site = contribution(name, description, state.last.summaries[name].representatives, findings.parties)
        share, disagreement = tests.get(name, (None, None))
        sites.append(replace(site, information_share=share, disagreement=disagreement))
    return tuple(sites)


def _unit_warnings(findings: Findings) -> Iterator[str]:
    last, fit = findings.state.last, findings.model.fit
    if not fit.formula.intercept or fit.method is not Method.SMR_EXACT:
        return
    columns, responses = {}, {}
    for party, summary in last.summaries.items():
        own, response = Surrogate(last.surrogate.glm, summary.representatives), summary.response
        columns[party] = spreads_of((own.table.x.T * own.weights(last.beta)[0]) @ own.table.x)
        if fit.family is FamilyName.GAUSSIAN:
            responses[party] = Spread(response.mean, sqrt(max(0.0, response.deviance) / response.weight))
    yield from unit_warnings(findings.model, columns, responses)


def _warnings(findings: Findings, sites: tuple[Contribution, ...], pearson: float) -> tuple[str, ...]:
    fit, state = findings.model.fit, findings.state
    papers = fit.method is not Method.SMR_EXACT
    found = [
        f"Estimates and standard errors are approximate: {fit.method} does not carry the full information. "
        "smr-exact gives the pooled fit."
        if papers
        else None,
        None if papers or state.converged else diagnostics.convergence_warning(state.history),
        boundary_warning(fit, state),
        diagnostics.separation_warning(state, findings.model.layout),
        diagnostics.aliasing_warning(state, findings.model.layout, papers),
        diagnostics.overdispersion_warning(state, pearson) if findings.totals else None,
        None if findings.totals else "A site declined to give the deviance at these estimates.",
        "The null model could not be fitted, so there is no null deviance." if findings.null_deviance is None else None,
        *_unit_warnings(findings),
        *findings.model.warnings,
        *site_warnings(sites),
    ]
    return tuple(filter(None, found))
