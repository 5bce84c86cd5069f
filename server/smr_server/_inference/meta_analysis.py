"""A random-effects meta-analysis of the parties' own fits, term by term, as `metafor::rma` gives it by default.

The variance between parties is estimated by restricted maximum likelihood (REML), and the test is a z test.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise
from math import prod

import numpy as np
from scipy import optimize, special

from smr_common.arrays import Floats
from smr_common.choices import FamilyName
from smr_common.formula.layout import lay_out
from smr_common.formula.spelling import spell
from smr_common.protocol.fit import Fit
from smr_common.runtime.display import listed
from smr_server._inference.further_fits import FurtherResult, obstacle_of
from smr_server._inference.tables import effect_figures
from smr_server._results.effects import MetaAnalysis, OwnEstimate, rounded
from smr_server._results.model_fit import Coefficient, ModelFit
from smr_server._results.warning_codes import Caution, WarningCode

_NO_ESTIMATE = (WarningCode.NOT_CONVERGED, WarningCode.SEPARATION, WarningCode.BOUNDARY)


def with_meta_analysis(fit: Fit, result: ModelFit, own_fits: Mapping[str, FurtherResult]) -> ModelFit:
    """`own_fits` has each party's, or why it has none."""
    cautions: list[Caution] = []
    entries: dict[str, dict[str, tuple[ModelFit, Coefficient]]] = {}
    for party, own in own_fits.items():
        obstacle = obstacle_of(own, _NO_ESTIMATE)
        if isinstance(own, ModelFit) and own.response_levels != result.response_levels:
            obstacle = obstacle or "Its response has other levels."
        if obstacle or not isinstance(own, ModelFit):
            text = f"{party} has no fit of its own, and is left out of the meta-analysis. {obstacle}"
            cautions.append(WarningCode.LEFT_OUT.saying(text))
            continue
        comparable = {row.term: row for row in _comparable(fit, result, own)}
        for term, row in comparable.items():
            entries.setdefault(term, {})[party] = own, row
        if lacking := [row.term for row in result.coefficients if _is_known(row) and row.term not in comparable]:
            cautions.append(
                WarningCode.LEFT_OUT.saying(
                    f"{party} is left out of the meta-analysis of {listed(lacking)}: it lacks a level, or a term does "
                    "not vary there, so its own coefficients of those are missing or mean something else."
                )
            )
    terms = [row.term for row in result.coefficients if _is_known(row) and row.term in entries]
    found = tuple(_of_term(result, term, entries[term]) for term in dict.fromkeys(terms))
    return replace(result, meta_analysis=found).with_warnings(*cautions, last=True)


def _is_known(row: Coefficient) -> bool:
    return row.std_error is not None and 0 < row.std_error < np.inf


def _comparable(fit: Fit, pooled: ModelFit, own: ModelFit) -> Iterator[Coefficient]:
    """A coefficient is an effect at the reference of all that its term is crossed with, and so changes with those."""
    formula, names = fit.formula, [row.term for row in own.coefficients]
    levels = [own.levels.get(spell(expr), ()) for expr in formula.variables]
    moved = {
        at for at, expr in enumerate(formula.variables) if pooled.levels.get(spell(expr), ())[:1] != levels[at][:1]
    }
    layout = lay_out(formula, levels)
    terms = [set[int]()] * (layout.intercept and fit.family is not FamilyName.ORDINAL)  # That has thresholds instead.
    whole: list[set[int]] = []  # Terms with a coefficient for every cell, which stand in for the intercept.
    for term, span in zip(map(set, formula.terms), layout.terms.values(), strict=True):
        terms += [term] * len(span)
        whole += [term] * (len(span) == prod(len(levels[at]) for at in term))
    rows = [*zip(own.coefficients, terms * len(own.predictor_names), strict=True)]
    known = {row.term for row in pooled.coefficients if _is_known(row)}
    changed = [term for row, term in rows if term & moved or (row.term in known and not _is_known(row))]
    for row, term in rows:
        has_moved = any(term <= other or term in whole for other in changed)
        if _is_known(row) and names.count(row.term) == 1 and not has_moved:
            yield row


def _of_term(result: ModelFit, term: str, entries: Mapping[str, tuple[ModelFit, Coefficient]]) -> MetaAnalysis:
    y, errors = np.array([(row.estimate, row.std_error) for _, row in entries.values()], dtype=np.float64).T
    variances, df, ratios = errors**2, len(y) - 1, result.ratio is not None
    tau2 = between_variance(y, variances)
    fixed, weights = 1 / variances, 1 / (variances + tau2)
    q = float(fixed @ np.square(y - np.average(y, weights=fixed)))
    typical = df / (fixed.sum() - fixed @ fixed / fixed.sum()) if df else 1.0  # Higgins and Thompson (2002).
    sites = tuple(
        OwnEstimate(
            **rounded(effect_figures(estimate, variance, result.level, None, ratios) | {"weight": share}),
            name=party,
            rows=own.rows,
            job=own.job,
        )
        for (party, (own, _)), estimate, variance, share in zip(
            entries.items(), y, variances, weights / weights.sum(), strict=True
        )
    )
    figures = effect_figures(np.average(y, weights=weights), 1 / weights.sum(), result.level, None, ratios)
    figures |= {"tau2": tau2, "i2": 100 * tau2 / (tau2 + typical), "q": q}
    return MetaAnalysis(
        **rounded(figures | {"q_p_value": special.chdtrc(df, q) if df else 1.0}), term=term, sites=sites
    )


def between_variance(y: Floats, variances: Floats) -> float:
    """Return the tau² with the highest restricted likelihood. That can have several peaks, so all are found."""

    def at(tau2: float) -> tuple[float, float]:
        """Return twice the log-likelihood, and its slope."""
        w = 1 / (variances + tau2)
        residuals = y - np.average(y, weights=w)
        likelihood = np.log(w).sum() - np.log(w.sum()) - w @ residuals**2
        return float(likelihood), float(np.square(w * residuals).sum() - w.sum() + w @ w / w.sum())

    if len(y) < 2:
        return 0.0
    grid = [0.0, *np.geomspace(1e-4 * variances.min(), 4 * (np.ptp(y) ** 2 + variances.max()), 200).tolist()]
    peaks = [
        optimize.brentq(lambda tau2: at(tau2)[1], low, high, xtol=1e-15 * high)
        for (low, before), (high, after) in pairwise((tau2, at(tau2)[1]) for tau2 in grid)
        if before > 0 >= after
    ]
    return float(max([0.0, *peaks], key=lambda tau2: at(tau2)[0]))
