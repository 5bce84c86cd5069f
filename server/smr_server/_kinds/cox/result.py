"""A fitted Cox model. docs/cox.md explains each field."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from smr_common.errors import SmrError
from smr_common.protocol.fit import Fit
from smr_common.protocol.job import Task
from smr_server._kinds.kind import Rounds, model_kind
from smr_server._results.model_fit import ModelFit, Test, WaldTest, rows_of_tests
from smr_server._results.numbers import number, p_value

if TYPE_CHECKING:
    from smr_common.arrays import Floats

_NOT_ZPH = (
    "The test of proportional hazards is not R's cox.zph(): it takes time from each site's own Kaplan-Meier curve."
)


@dataclass(frozen=True, kw_only=True)
class CoxFit(ModelFit):
    ties: str
    strata: tuple[str, ...]
    events: int | None
    events_by_site: dict[str, int | None]
    cluster: str | None = None
    clusters: int | None = None
    log_likelihood: float
    null_log_likelihood: float
    likelihood_ratio_test: Test
    score_test: Test
    proportional_hazards: tuple[WaldTest, ...]  # Each term's score test, then that of all, named GLOBAL.

    def check(self, task: Task) -> None:
        if not self.converged and isinstance(task, Fit) and not task.planned_rounds:
            raise SmrError("not-converged", "The fit did not converge. Simplify the model, or transform a skewed term.")

    def further_tables(self) -> dict[str, list[list[str]]]:
        tests = self.proportional_hazards
        return {"Test of proportional hazards": rows_of_tests("Proportional hazards", tests)} if tests else {}

    def predicted(self, eta: "Floats") -> "dict[str, Floats]":
        """The hazard, relative to that of a row with zeros and reference levels."""
        import numpy as np

        return {"prediction": np.exp(eta[0])}

    def model_lines(self) -> list[str]:
        lines = [f"Cox regression with Efron's ties, stratified by {' and '.join(self.strata)}."]
        lines += [f"{name}: {value}" for name, value in (("Weights", self.weights), ("Where", self.where)) if value]
        if self.response_levels[1] == "2":
            lines.append("The event is coded 2, and censoring 1.")
        if self.robust:
            clusters = f", over {self.clusters:,} clusters of {self.cluster}" if self.cluster else ""
            lines.append(f"Standard errors are robust (Lin and Wei){clusters}.")
        return lines + ["Estimates and standard errors are approximate."] * self.approximate

    def statistic_lines(self) -> list[str]:
        events = "withheld" if self.events is None else f"{self.events:,}"
        tests = {"Likelihood-ratio": self.likelihood_ratio_test, "Score (log-rank)": self.score_test}
        return [
            f"Events: {events}, log partial likelihood: {number(self.log_likelihood, 6)}, AIC: {number(self.aic, 6)}",
            *(
                f"{name} test: {number(t.statistic)} on {t.df} df, p = {p_value(t.p_value)}"
                for name, t in tests.items()
            ),
            *["These two tests assume independent rows; the Wald tests do not."] * bool(self.robust),
            *[_NOT_ZPH] * bool(self.proportional_hazards),
            self.closing_line(),
        ]

    def site_rows(self) -> list[list[str]]:
        counts = (self.events_by_site[site.name] for site in self.sites)
        events = ["Events", *("NA" if count is None else f"{count:,}" for count in counts)]
        return [[*row[:2], cell, *row[2:]] for row, cell in zip(super().site_rows(), events, strict=True)]


def _rounds() -> "Rounds[Fit, CoxFit]":
    from smr_server._kinds.cox.rounds import run

    return run


KIND = model_kind(CoxFit, _rounds)
