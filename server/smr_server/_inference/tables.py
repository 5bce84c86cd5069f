"""The coefficient table and Wald tests, as R's `summary(glm())` defines them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy import special

from smr_common.arrays import Bools, Floats
from smr_common.choices import FamilyName, LinkName, Robust
from smr_common.formula.spelling import spell, spell_formula
from smr_common.protocol.fit import Fit
from smr_common.statistics.scoring import inverse_root
from smr_server._results.effects import Effect
from smr_server._results.model_fit import Coefficient, Contribution, ModelFit, RoundRecord, WaldTest
from smr_server._rounds.models import AgreedModel


@dataclass(frozen=True)
class Estimates:
    names: Sequence[str]
    terms: Mapping[str, Sequence[int]]  # The places of each term's coefficients.
    beta: Floats
    covariance: Floats
    estimable: Bools
    df: float | Floats | None = None  # Of the t distribution, for all or for each; None for the normal.

    def covariance_rows(self) -> list[list[float | None]]:
        rows: list[list[float | None]] = np.where(
            np.outer(self.estimable, self.estimable), self.covariance, np.nan
        ).tolist()
        return rows


def coefficient_table(estimates: Estimates, level: float, ratios: bool) -> tuple[Coefficient, ...]:
    beta, df = np.where(estimates.estimable, estimates.beta, np.nan), estimates.df
    error = np.where(estimates.estimable, np.sqrt(np.diag(estimates.covariance)), np.nan)
    quantile = special.ndtri((1 + level) / 2) if df is None else special.stdtrit(df, (1 + level) / 2)
    with np.errstate(all="ignore"):
        statistic = beta / error
        tail = special.ndtr(-np.abs(statistic)) if df is None else special.stdtr(df, -np.abs(statistic))
        low, high = beta - quantile * error, beta + quantile * error
        columns = {"estimate": beta, "std_error": error, "statistic": statistic, "p_value": 2 * tail}
        columns |= {"conf_low": low, "conf_high": high}
        if ratios:
            columns |= {"ratio": np.exp(beta), "ratio_low": np.exp(low), "ratio_high": np.exp(high)}
    return tuple(
        Coefficient(term, **{name: float(values[index]) for name, values in columns.items()})
        for index, term in enumerate(estimates.names)
    )


def effect_figures(estimate: float, variance: float, level: float, df: float | None, ratios: bool) -> dict[str, Any]:
    """Return the fields of an `Effect`, as for a coefficient."""
    one = Estimates([""], {}, np.array([estimate]), np.array([[max(variance, 0.0)]]), np.array([True]), df)
    (row,) = coefficient_table(one, level, ratios)
    return {field.name: getattr(row, field.name) for field in fields(Effect)}


def wald_tests(estimates: Estimates, least: int = 2) -> tuple[WaldTest, ...]:
    """Test each term of `least` columns or more. With an estimated dispersion, p comes from F = statistic / df."""
    tests = []
    for term, span in estimates.terms.items():
        columns = [column for column in span if estimates.estimable[column]]
        covariance = estimates.covariance[np.ix_(columns, columns)]
        if len(span) < least or not columns or not np.isfinite(covariance).all():
            continue
        whitened = estimates.beta[columns] @ inverse_root(covariance)
        statistic, df = float(whitened @ whitened), len(whitened)
        if df:
            p = (
                special.chdtrc(df, statistic)
                if estimates.df is None
                else special.fdtrc(
                    df, np.broadcast_to(estimates.df, len(estimates.beta))[columns].min(), statistic / df
                )
            )
            tests.append(WaldTest(term, df, statistic, float(p)))
    return tuple(tests)


def ratio_name(fit: Fit) -> str | None:
    if fit.formula.is_survival:
        return "hazard ratio"
    if fit.link is LinkName.LOGIT:
        return "odds ratio"
    if fit.link is not LinkName.LOG:
        return None
    counts = fit.family in (FamilyName.POISSON, FamilyName.QUASIPOISSON, FamilyName.NEGATIVE_BINOMIAL)
    return "risk ratio" if fit.family.is_binomial else "rate ratio" if counts else "ratio of means"


def tabulate(
    model: AgreedModel,
    job: str,
    estimates: Estimates,
    sites: tuple[Contribution, ...],
    history: Sequence[RoundRecord],
    *,
    converged: bool,
    deviance: float | None,
    parameters: int,
) -> ModelFit:
    """Return the result of a maximum likelihood fit. A model replaces the fields that it defines otherwise."""
    fit, rows, ratio = model.fit, sum(site.rows for site in sites), ratio_name(model.fit)
    return ModelFit(
        job=job,
        converged=converged,
        rounds=len(history),
        rows=rows,
        deviance=deviance,
        null_deviance=None,
        dispersion=1.0,
        aic=None if deviance is None else deviance + 2 * parameters,
        df_residual=rows - parameters,
        coefficients=coefficient_table(estimates, fit.level, ratios=ratio is not None),
        sites=sites,
        df_null=rows - fit.formula.intercept,
        formula=spell_formula(fit.formula),
        family=fit.family,
        link=fit.link,
        theta=fit.theta or None,
        weights=spell(fit.weights) if fit.weights else None,
        where=spell(fit.where) if fit.where else None,
        method=fit.method,
        approximate=not converged,
        robust=None if fit.robust is Robust.NONE else fit.robust,
        distribution="z" if estimates.df is None else "t",
        level=fit.level,
        ratio=ratio,
        response_levels=model.plan.response,
        levels={spell(v): own for v, own in zip(fit.formula.variables, model.layout.levels, strict=True) if own},
        covariance=estimates.covariance_rows(),
        wald_tests=wald_tests(estimates),
        history=tuple(history),
    )
