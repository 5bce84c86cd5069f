"""The result of a fit as the JSON object that users get."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from math import isfinite
from typing import Any

import numpy as np

from smr_common.arrays import Floats
from smr_common.choices import FamilyName, LinkName, Method, Robust
from smr_common.formula.layout import Layout
from smr_common.formula.spelling import spell, spell_formula
from smr_common.protocol.job import Fit
from smr_common.protocol.messages import Description, Plan, Totals
from smr_server._inference import diagnostics
from smr_server._inference.tables import Estimates, coefficient_table, wald_tests
from smr_server._rounds.iteration import FitState


@dataclass(frozen=True)
class Findings:
    fit: Fit
    plan: Plan
    layout: Layout
    descriptions: Mapping[str, Description]
    state: FitState
    totals: Totals | None  # At the estimate; None if a site would not give them.
    null_deviance: float | None
    bytes_sent: Mapping[str, int]


def result_document(findings: Findings) -> dict[str, Any]:
    fit, state, layout = findings.fit, findings.state, findings.layout
    family = state.last.surrogate.glm.family
    deviance, pearson = (findings.totals.deviance, findings.totals.pearson) if findings.totals else (np.nan, np.nan)
    dispersion = state.dispersion(pearson)
    exact = fit.method is Method.SMR_EXACT and state.converged
    uses_t = family.estimates_dispersion and fit.robust is Robust.NONE
    estimable = state.first.surrogate.estimable
    covariance = _covariance(fit, state, dispersion)
    estimates = Estimates(state.last.estimate, covariance, estimable, state.df_residual if uses_t else None)
    ratio = _ratio_name(fit)
    sites = _sites(findings, dispersion if exact else None, pearson)
    document = {
        "converged": state.converged,
        "rounds": len(state.history),
        "rows": state.rows,
        "deviance": deviance,
        "null_deviance": findings.null_deviance,
        "dispersion": dispersion,
        "aic": _aic(state, deviance),
        "df_residual": state.df_residual,
        "coefficients": coefficient_table(layout, estimates, fit.level, ratios=ratio is not None),
        "sites": sites,
        "warnings": _warnings(findings, sites, pearson),
        "df_null": state.rows - fit.formula.intercept,
        "formula": spell_formula(fit.formula),
        "family": fit.family,
        "link": fit.link,
        "theta": fit.theta or None,
        "weights": fit.weights and spell(fit.weights),
        "where": fit.where and spell(fit.where),
        "method": fit.method,
        "approximate": not exact,
        "robust": None if fit.robust is Robust.NONE else fit.robust,
        "distribution": "t" if uses_t else "z",
        "level": fit.level,
        "ratio": ratio,
        "response_levels": findings.plan.response,
        "levels": {spell(v): levels for v, levels in zip(fit.formula.variables, layout.levels, strict=True) if levels},
        "covariance": np.where(np.outer(estimable, estimable), covariance, np.nan).tolist(),
        "wald_tests": wald_tests(layout, estimates),
        "history": [asdict(step) for step in state.history],
    }
    return {name: _without_nan(value) for name, value in document.items()}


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


def _ratio_name(fit: Fit) -> str | None:
    if fit.link is LinkName.LOGIT:
        return "odds ratio"
    if fit.link is not LinkName.LOG:
        return None
    counts = fit.family in (FamilyName.POISSON, FamilyName.QUASIPOISSON, FamilyName.NEGATIVE_BINOMIAL)
    return "risk ratio" if fit.family.is_binomial else "rate ratio" if counts else "ratio of means"


def _sites(findings: Findings, dispersion: float | None, pearson: float) -> list[dict[str, Any]]:
    state = findings.state
    tests = {}
    if dispersion is not None:  # Overdispersion alone should not make every site look odd.
        overdispersed = diagnostics.overdispersion_warning(state, pearson)
        tests = diagnostics.site_tests(state, pearson / state.df_residual if overdispersed else dispersion)
    sites = []
    for name, description in findings.descriptions.items():
        table = state.last.summaries[name].representatives
        blocks = table.records_in_blocks()
        site = {
            "name": name,
            "rows": description.rows,
            "rows_dropped": description.rows_dropped,
            "representatives": len(table),
            "bytes_sent": findings.bytes_sent[name],
            "blocks": len(blocks),
            "smallest_block": int(blocks.min()),
            "row_set": description.row_set,
        }
        sites.append(site | tests.get(name, {"information_share": None, "disagreement": None}))
    return sites


def _warnings(findings: Findings, sites: list[dict[str, Any]], pearson: float) -> list[str]:
    fit, state = findings.fit, findings.state
    papers = fit.method is not Method.SMR_EXACT
    found = [
        f"Estimates and standard errors are approximate: {fit.method} does not carry the full information. "
        "smr-exact gives the pooled fit."
        if papers
        else None,
        None if papers or state.converged else diagnostics.convergence_warning(state),
        diagnostics.separation_warning(state, findings.layout),
        diagnostics.aliasing_warning(state, findings.layout, papers),
        diagnostics.overdispersion_warning(state, pearson) if findings.totals else None,
        None if findings.totals else "A site declined to give the deviance at these estimates.",
        "The null model could not be fitted, so there is no null deviance." if findings.null_deviance is None else None,
        *diagnostics.site_warnings(sites),
    ]
    return [warning for warning in found if warning]


def _without_nan(value: Any) -> Any:
    """JSON has no NaN or infinity; they become null."""
    if isinstance(value, dict):
        return {name: _without_nan(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(item) for item in value]
    if isinstance(value, float):
        return float(value) if isfinite(value) else None
    return value
