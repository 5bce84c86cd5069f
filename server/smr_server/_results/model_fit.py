"""The result of fitting a model. docs/reference.md explains each field. What is unknown is None, or NaN."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from math import isnan
from typing import TYPE_CHECKING, Self

from smr_common.choices import FamilyName, LinkName
from smr_common.errors import SmrError
from smr_common.formula.remarks import differences_from_r, pooled_constants
from smr_common.protocol.fit import Fit
from smr_common.protocol.job import Task
from smr_common.runtime.display import listed, printable, table
from smr_common.runtime.documents import only_when_set
from smr_server._results.effects import MetaAnalysis, Subgroups, meta_analysis_rows, subgroup_rows
from smr_server._results.imputation import Imputation
from smr_server._results.numbers import digits_apart, number, p_value
from smr_server._results.result import WarnedResult
from smr_server._results.warning_codes import WarningCode

if TYPE_CHECKING:
    from smr_common.arrays import Floats


@dataclass(frozen=True)
class Coefficient:
    term: str
    estimate: float | None
    std_error: float | None
    statistic: float | None
    p_value: float | None
    conf_low: float | None
    conf_high: float | None
    ratio: float | None = only_when_set()
    ratio_low: float | None = only_when_set()
    ratio_high: float | None = only_when_set()
    missing_information: float | None = only_when_set()  # With --impute, as is its own `df`.
    df: float | None = only_when_set()


@dataclass(frozen=True)
class Test:
    statistic: float
    df: int
    p_value: float


@dataclass(frozen=True)
class WaldTest:
    term: str
    df: int
    statistic: float
    p_value: float


@dataclass(frozen=True)
class Contribution:
    """What a site, or a pool of them, gave to the fit."""

    name: str
    rows: int
    rows_dropped: int
    representatives: int
    bytes_sent: int
    blocks: int
    smallest_block: int
    row_set: int
    information_share: float | None = None
    disagreement: Test | None = None
    members: tuple[str, ...] | None = only_when_set()
    rows_filtered: int | None = only_when_set()  # If the job has a filter, and the party told.


@dataclass(frozen=True)
class RoundRecord:
    round: int
    deviance: float | None
    step: float | None  # The largest change of a coefficient, in standard errors.
    shortened: bool = False


@dataclass(frozen=True)
class PathPoint:
    """The fit under one penalty."""

    penalty: float
    df: float
    deviance: float
    bic: float
    standardised: tuple[float, ...]  # Each coefficient but the intercept, times its column's standard deviation.


@dataclass(frozen=True, kw_only=True)
class ModelFit(WarnedResult):
    """A kind of model with more to say extends this, and its lines of text."""

    converged: bool
    rounds: int
    rows: int
    deviance: float | None
    null_deviance: float | None
    dispersion: float | None
    aic: float | None
    df_residual: int
    coefficients: tuple[Coefficient, ...]
    sites: tuple[Contribution, ...]
    df_null: int
    formula: str
    family: str
    link: str
    theta: float | None
    weights: str | None
    where: str | None
    method: str
    approximate: bool
    robust: str | None
    distribution: str
    level: float
    ratio: str | None
    response_levels: tuple[str, ...]
    levels: dict[str, tuple[str, ...]]
    covariance: list[list[float | None]]
    wald_tests: tuple[WaldTest, ...]
    history: tuple[RoundRecord, ...]
    constants: dict[str, dict[str, tuple[float, ...]]] | None = only_when_set()
    cluster: str | None = only_when_set()
    clusters: int | None = only_when_set()
    imputation: Imputation | None = only_when_set()
    penalty: float | None = only_when_set()
    l1_ratio: float | None = only_when_set()
    penalty_path: tuple[PathPoint, ...] | None = only_when_set()
    subgroups: tuple[Subgroups, ...] | None = only_when_set()  # The analyst's end adds these two, from further jobs.
    meta_analysis: tuple[MetaAnalysis, ...] | None = only_when_set()

    @property
    def parameters(self) -> int:
        """Those that are estimated, but for a dispersion."""
        return sum(row.estimate is not None for row in self.coefficients)

    @property
    def site_names(self) -> list[str]:
        """With the members of each pool."""
        return [name for party in self.sites for name in party.members or (party.name,)]

    def df_of(self, places: Iterable[int]) -> float | None:
        """Return the degrees of freedom for a combination of these coefficients, or None for the normal."""
        if not self.imputation:
            return self.df_residual if self.distribution == "t" else None
        known = (df for at in places if (df := self.coefficients[at].df) and not isnan(df))
        return min(known, default=self.df_residual)

    def joint_estimates(self) -> tuple[tuple[Coefficient, ...], list[list[float | None]]]:
        """Return the coefficients and then all else that a contrast may combine, with their covariance."""
        return self.coefficients, self.covariance

    def with_remarks(self, task: Task) -> Self:
        expressions = list(task.expressions())
        remarks = WarningCode.DIFFERS_FROM_R.each(differences_from_r(expressions, self.levels))
        result = replace(self, constants=pooled_constants(expressions) or None)
        return result.with_warnings(*remarks, last=True) if remarks else result

    def check(self, task: Task) -> None:
        if not self.converged and isinstance(task, Fit) and not task.planned_rounds:
            raise SmrError("not-converged", "The fit did not converge. Simplify the model, or try another link.")

    def coefficient_rows(self) -> list[list[str]]:
        """Return the header, then one row a coefficient."""
        if self.penalty is not None:
            return self._penalised_rows()
        test, tail = self.distribution, 50 * (1 - self.level)
        ends = [f"{tail:g}%", f"{100 - tail:g}%"]
        rows = [["Term", "Estimate", "Std. error", f"{test} value", f"Pr(>|{test}|)", *ends]]
        if self.ratio:
            rows[0] += [self.ratio.capitalize(), *ends]
        for row in self.coefficients:
            cells = [row.term, number(row.estimate), number(row.std_error), number(row.statistic, 4)]
            ratios = (row.ratio, row.ratio_low, row.ratio_high) if self.ratio else ()
            cells += [p_value(row.p_value), number(row.conf_low, 4), number(row.conf_high, 4)]
            rows.append([*cells, *(number(ratio, digits_apart(row.ratio_low, row.ratio_high)) for ratio in ratios)])
        return self.with_missing_information(rows)

    def with_missing_information(self, rows: list[list[str]]) -> list[list[str]]:
        """Add its column to a table of coefficients, if they have it."""
        shares = [row.missing_information for row in self.coefficients]
        if None in shares:
            return rows
        cells = ["Missing info.", *("NA" if isnan(share or 0.0) else f"{share:.1%}" for share in shares)]
        return [[*row, cell] for row, cell in zip(rows, cells, strict=True)]

    def _penalised_rows(self) -> list[list[str]]:
        rows = [["Term", "Estimate", *[(self.ratio or "").capitalize()] * bool(self.ratio)]]
        for row in self.coefficients:
            cells = [number(row.estimate), number(row.ratio)] if row.estimate else ["0", "1"]
            rows.append([row.term, *cells[: len(rows[0]) - 1]])
        return rows

    def wald_rows(self) -> list[list[str]]:
        return rows_of_tests("Wald test", self.wald_tests) if self.wald_tests else []

    @property
    def parameter_names(self) -> list[str]:
        """The columns of the representatives."""
        return [row.term for row in self.coefficients]

    @property
    def predictor_names(self) -> tuple[str, ...]:
        return ("prediction",)

    def slopes(self) -> list[float]:
        """Return each linear predictor's coefficient for each column of the design. An aliased one counts as 0."""
        return [row.estimate or 0.0 for row in self.coefficients]

    def predicted(self, eta: "Floats") -> "dict[str, Floats]":
        """Return what the model predicts, by name, from linear predictors of the shape (predictors, rows)."""
        from smr_common.statistics.glm import Glm  # It loads NumPy.

        return {"prediction": Glm(FamilyName(self.family), LinkName(self.link), self.theta or 0.0).mean(eta[0])[0]}

    def further_tables(self) -> dict[str, list[list[str]]]:
        """Return the kind's own tables by title, each with its header first."""
        return {"Imputed values": self.imputation.rows()} if self.imputation else {}

    def effect_tables(self) -> dict[str, list[list[str]]]:
        """Return those of the further fits likewise."""
        tables = {}
        if self.subgroups:
            terms = listed(dict.fromkeys(effect.term for own in self.subgroups for effect in own.effects))
            tables[f"Effect of {terms} in subgroups"] = subgroup_rows(self.subgroups, self.ratio, self.level)
        if self.meta_analysis:
            title = "Random-effects meta-analysis of each site's own estimate"
            tables[title] = meta_analysis_rows(self.meta_analysis, self.ratio, self.level)
        return tables

    def model_lines(self) -> list[str]:
        lines = [f"Family: {self.family}, link: {self.link}, method: {self.method}"]
        options = {"Theta": self.theta_text(), "Weights": self.weights, "Where": self.where}
        lines += [f"{name}: {value}" for name, value in options.items() if value]
        lines += self.response_lines()
        if self.robust:
            lines.append(f"Standard errors are robust ({self.robust}).")
        if self.cluster:
            lines.append(f"They allow for {self.clusters:,} clusters of {self.cluster}, within sites.")
        return lines + self.estimation_lines()

    def estimation_lines(self) -> list[str]:
        lines = (
            [f"Missing covariates were imputed {self.imputation.sets} times at each site."] if self.imputation else []
        )
        if self.penalty is not None:
            chosen = ", chosen by BIC" * bool(self.penalty_path)
            lines.append(f"Penalty: {self.penalty_name()}, lambda {self.penalty:.6g}{chosen}. No standard errors.")
        return lines + ["Estimates and standard errors are approximate."] * self.approximate

    def penalty_name(self) -> str:
        return {1.0: "lasso", 0.0: "ridge"}.get(self.l1_ratio or 0.0, f"elastic net with l1 ratio {self.l1_ratio:g}")

    def theta_text(self) -> str:
        return str(self.theta or "")

    def response_lines(self) -> list[str]:
        if self.response_levels:
            return ["The event is {1!r}, against {0!r}.".format(*self.response_levels)]
        event = "what the first column counts" if self.formula.startswith("cbind(") else "TRUE or 1, against FALSE or 0"
        return [f"The event is {event}."] * (self.family in (FamilyName.BINOMIAL, FamilyName.QUASIBINOMIAL))

    def statistic_lines(self) -> list[str]:
        return [
            f"Null deviance: {number(self.null_deviance, 6)} on {self.df_null:,} degrees of freedom",
            f"Residual deviance: {number(self.deviance, 6)} on {self.df_residual:,} degrees of freedom",
            f"Dispersion: {number(self.dispersion)}, AIC: {number(self.aic, 6)}",
            self.closing_line(),
        ]

    def closing_line(self) -> str:
        state = "converged in" if self.converged else "stopped after"
        sites = sum(len(site.members) if site.members else 1 for site in self.sites)
        return f"{self.rows:,} rows at {sites} site(s); {state} {self.rounds} round(s). Job {self.job}."

    def site_rows(self) -> list[list[str]]:
        return [["Site", "Rows", "Dropped", "Representatives", "Bytes sent"]] + [
            [
                f"{s.name} (a pool of {len(s.members)})" if s.members else s.name,
                *(f"{count:,}" for count in (s.rows, s.rows_dropped, s.representatives, s.bytes_sent)),
            ]
            for s in self.sites
        ]

    def text(self) -> str:
        *tables, sites = (
            table(rows, "<" + ">" * 10) if rows else ""
            for rows in (self.coefficient_rows(), self.wald_rows(), *self.further_tables().values(), self.site_rows())
        )
        head, foot = (
            "\n".join(map(printable, lines)) for lines in ([self.formula, *self.model_lines()], self.statistic_lines())
        )
        effects = (f"{printable(title)}\n{table(rows, '<' + '>' * 7)}" for title, rows in self.effect_tables().items())
        return "\n\n".join(filter(None, [head, *tables, foot, sites, *effects]))


def rows_of_tests(title: str, tests: Sequence[WaldTest]) -> list[list[str]]:
    rows = [[test.term, str(test.df), number(test.statistic, 4), p_value(test.p_value)] for test in tests]
    return [[title, "Df", "Chi-squared", "p"], *rows]
