"""The coefficient table and Wald tests, as R's `summary(glm())` defines them."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from smr_common.arrays import Bools, Floats
from smr_common.formula.layout import Layout
from smr_common.statistics.scoring import inverse_root
from smr_server._results.model_fit import Coefficient, WaldTest


@dataclass(frozen=True)
class Estimates:
    beta: Floats
    covariance: Floats
    estimable: Bools
    df: int | None  # Of the t distribution; None for the normal.

    def covariance_rows(self) -> list[list[float | None]]:
        rows: list[list[float | None]] = np.where(
            np.outer(self.estimable, self.estimable), self.covariance, np.nan
        ).tolist()
        return rows


def coefficient_table(layout: Layout, estimates: Estimates, level: float, ratios: bool) -> tuple[Coefficient, ...]:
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
        for index, term in enumerate(layout.names)
    )


def wald_tests(layout: Layout, estimates: Estimates) -> tuple[WaldTest, ...]:
    """Test each term of several columns. With an estimated dispersion, p comes from F = statistic / df."""
    tests = []
    for term, span in layout.terms.items():
        columns = [column for column in span if estimates.estimable[column]]
        covariance = estimates.covariance[np.ix_(columns, columns)]
        if len(span) < 2 or not columns or not np.isfinite(covariance).all():
            continue
        whitened = estimates.beta[columns] @ inverse_root(covariance)
        statistic, df = float(whitened @ whitened), len(whitened)
        if df:
            p = (
                special.chdtrc(df, statistic)
                if estimates.df is None
                else special.fdtrc(df, estimates.df, statistic / df)
            )
            tests.append(WaldTest(term, df, statistic, float(p)))
    return tuple(tests)
