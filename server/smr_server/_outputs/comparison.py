"""Compare two fits of the same rows by likelihood ratio and AIC, or with robust errors by a Wald test."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from smr_common.errors import SmrError
from smr_common.formula.tree import Expr
from smr_common.kinds.models import model_of
from smr_common.protocol.fit import Fit
from smr_common.runtime.display import printable, table
from smr_common.statistics.scoring import inverse_root
from smr_server._results.model_fit import ModelFit
from smr_server._results.numbers import number, p_value

_WALD = "wald"


@dataclass(frozen=True)
class ComparedModel:
    job: str
    formula: str
    link: str
    df_residual: int
    deviance: float | None
    aic: float | None


@dataclass(frozen=True)
class Comparison:
    nested: bool
    df: int
    deviance: float
    test: str | None
    statistic: float | None
    p_value: float | None
    aic_difference: float | None
    models: tuple[ComparedModel, ...]

    def text(self) -> str:
        rows = [["Job", "Formula", "Resid. df", "Deviance", "AIC"]]
        rows += [[m.job, m.formula, f"{m.df_residual:,}", number(m.deviance, 6), number(m.aic, 6)] for m in self.models]
        lines = ["No test: it needs one model's terms to be among the other's."]
        if self.test:
            test = f"{self.test} = {number(self.statistic)} on {self.df} df"
            name = "Wald test, with the larger fit's covariance" if self.test == _WALD else "Likelihood-ratio test"
            lines = [f"{name}: {test.replace(_WALD, 'chi-squared')}, p = {p_value(self.p_value)}"]
        if (gap := self.aic_difference) is not None:
            lines.append(f"AIC favours job {self.models[gap < 0].job} by {number(abs(gap), 4)}.")
        return table(rows, "<<>>>") + "\n\n" + "\n".join(map(printable, lines))


def compare(one: tuple[Fit, ModelFit], other: tuple[Fit, ModelFit]) -> Comparison:
    """The test is that of R's `anova`: chi-squared, or F where the dispersion is estimated."""
    if one[0].epsilon or other[0].epsilon:
        raise SmrError("compare", "A fit with --epsilon has no deviance. Use its Wald tests and intervals instead.")
    if one[0].penalty or other[0].penalty:
        raise SmrError(
            "compare", "A penalised fit has no test. Check each with `evaluate`, at sites that took no part."
        )
    (small_fit, small), (large_fit, large) = sorted((one, other), key=lambda pair: pair[1].parameters)
    _require_comparable(small_fit, small, large_fit, large)
    if small.deviance is None or large.deviance is None:
        raise SmrError("compare", "One of the fits has no deviance. Compare their coefficients instead.")
    df, drop = large.parameters - small.parameters, small.deviance - large.deviance
    # Deviances at different thetas, or with and without a random intercept, have different origins.
    by_likelihood = any(model_of(fit).compares_by_aic for fit in (small_fit, large_fit))
    if by_likelihood and small.aic is not None and large.aic is not None:
        drop = small.aic - large.aic + 2 * df
    nested = df > 0 and _is_nested(small_fit, large_fit)
    test = statistic = p = None
    is_robust = not large_fit.formula.is_survival and bool(small.robust or large.robust)
    if nested and (is_robust or large.imputation):
        test, statistic = _WALD, _wald_statistic(small, large, df)
        within = large.df_of(_added(small, large)) if large.imputation else None
        p = float(special.chdtrc(df, statistic) if within is None else special.fdtrc(df, within, statistic / df))
    elif nested and large.dispersion:
        statistic = max(0.0, drop) / (1.0 if by_likelihood else large.dispersion)
        if by_likelihood or not large_fit.family.has_dispersion:
            test, p = "chi-squared", float(special.chdtrc(df, statistic))
        else:
            test, statistic = "F", statistic / df
            p = float(special.fdtrc(df, large.df_residual, statistic))
    gap = None if small.aic is None or large.aic is None or large_fit.cluster else large.aic - small.aic
    models = tuple(ComparedModel(m.job, m.formula, m.link, m.df_residual, m.deviance, m.aic) for m in (small, large))
    return Comparison(nested, df, drop, test, statistic, p, gap, models)


def _wald_statistic(small: ModelFit, large: ModelFit, df: int) -> float:
    """Test that the coefficients which only the larger fit has are zero, as R's lmtest::waldtest() does."""
    if small.robust and not large.robust:
        raise SmrError("compare", "Only the smaller fit has --cluster or --robust. Give the larger one the same.")
    added = _added(small, large)
    covariance = np.array(large.covariance, dtype=np.float64)[np.ix_([*added], [*added])]
    whitened = np.array([*added.values()]) @ inverse_root(covariance) if len(added) == df else np.zeros(0)
    if len(whitened) != df:
        advice = "Fit both with the same coding and theta, and with more clusters than added coefficients."
        raise SmrError("compare", f"The {df} added coefficient(s) have no Wald test. {advice}")
    return float(whitened @ whitened)


def _added(small: ModelFit, large: ModelFit) -> dict[int, float]:
    shared = {frozenset(row.term.split(":")) for row in small.coefficients}
    return {
        at: row.estimate
        for at, row in enumerate(large.coefficients)
        if row.estimate is not None and frozenset(row.term.split(":")) not in shared
    }


def _require_comparable(fit: Fit, result: ModelFit, other_fit: Fit, other: ModelFit) -> None:
    rows, other_rows = ({site.name: (site.rows, site.row_set) for site in r.sites} for r in (result, other))
    if differing := sorted({name for name, _ in rows.items() ^ other_rows.items()}):
        raise SmrError(
            "rows-differ",
            f"The jobs cover different rows at {', '.join(differing)}, so their deviances do not compare. Fit both to "
            "the same sites and rows, for example with --where '!is.na(x)'.",
        )
    for part in ("family", "theta", "weights"):
        if getattr(fit, part) != getattr(other_fit, part):
            raise SmrError("compare", f"The jobs differ in {part}. Fit both with the same.")
    if fit.integrates and other_fit.integrates and max(1, fit.quadrature) != max(1, other_fit.quadrature):
        raise SmrError("compare", "The jobs differ in --quadrature. Fit both with the same.")
    if fit.reml != other_fit.reml:
        raise SmrError(
            "compare", "Only one job has --reml, and its criterion is no likelihood of the rows. Fit both without it."
        )
    if fit.reml and (_terms(fit), {*result.parameter_names}) != (_terms(other_fit), {*other.parameter_names}):
        raise SmrError(
            "compare",
            "REML criteria do not compare between different fixed effects. Fit both without --reml, or use the "
            "larger fit's Wald tests.",
        )
    if set(fit.formula.strata) != set(other_fit.formula.strata):
        raise SmrError(
            "compare", "The jobs have different strata, so their likelihoods differ. Fit both with the same."
        )
    if (
        fit.formula.is_survival
        and not other_fit.impute
        and any(each.cluster or (each.weights and done.robust) for each, done in ((fit, result), (other_fit, other)))
    ):
        raise SmrError(
            "compare",
            "A partial likelihood ratio needs independent rows, without --cluster or sampling weights. "
            "Use the larger fit's Wald tests.",
        )
    if fit.formula.response != other_fit.formula.response:
        raise SmrError("compare", "The jobs have different responses. Fit both to the same.")
    if result.approximate or other.approximate:
        raise SmrError("compare", "One of the fits is approximate. Fit both with smr-exact, until they converge.")


def _terms(fit: Fit) -> set[frozenset[Expr]]:
    formula = fit.formula
    found = {frozenset(formula.variables[index] for index in term) for term in formula.terms}
    return found | ({frozenset()} if formula.intercept else set())


def _is_nested(small: Fit, large: Fit) -> bool:
    same_offsets = set(small.formula.offsets) == set(large.formula.offsets)
    same_groups = set(small.formula.groups) <= set(large.formula.groups)
    return small.link is large.link and same_offsets and same_groups and _terms(small) <= _terms(large)
