"""A fitted Cox model. docs/cox.md explains each field."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from smr_common.errors import SmrError
from smr_common.protocol.fit import Fit
from smr_common.protocol.job import Task
from smr_common.runtime.display import listed
from smr_common.runtime.documents import only_when_set
from smr_server._kinds.kind import Rounds, model_kind
from smr_server._results.model_fit import ModelFit, Test, WaldTest, rows_of_tests
from smr_server._results.numbers import number, p_value

if TYPE_CHECKING:
    from smr_common.arrays import Floats

_NOT_ZPH = (
    "The test of proportional hazards is not R's cox.zph(): it takes time from each site's own Kaplan-Meier curve."
)


@dataclass(frozen=True)
class BaselineHazard:
    site: str
    time: float
    cumulative_hazard: float | None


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
    likelihood_ratio_test: Test | None  # Neither holds for imputed rows.
    score_test: Test | None
    proportional_hazards: tuple[WaldTest, ...]  # Each term's score test, then that of all, named GLOBAL.
    baseline: tuple[BaselineHazard, ...] | None = only_when_set()

    def check(self, task: Task) -> None:
        if not self.converged and isinstance(task, Fit) and not task.planned_rounds:
            raise SmrError("not-converged", "The fit did not converge. Simplify the model, or transform a skewed term.")

    def further_tables(self) -> dict[str, list[list[str]]]:
        tests = self.proportional_hazards
        tables = {"Test of proportional hazards": rows_of_tests("Proportional hazards", tests)} if tests else {}
        if self.baseline:
            tables["Cumulative baseline hazard, at zeros and reference levels"] = self._baseline_rows(self.baseline)
        return tables | super().further_tables()

    def _baseline_rows(self, hazards: tuple[BaselineHazard, ...]) -> list[list[str]]:
        rows = [["Baseline hazard by", *dict.fromkeys(f"{own.time:.12g}" for own in hazards)]]
        for site in self.sites:
            rows.append([site.name, *(number(own.cumulative_hazard, 3) for own in hazards if own.site == site.name)])
        return rows

    def survival(self, eta: "Floats", site: str | None, warn: Callable[[str], None]) -> "dict[str, Floats]":
        """Return the chance of no event by each time of the baseline, at a site or its pool."""
        import numpy as np

        parties = [own.name for own in self.sites if site in (None, own.name, *(own.members or ()))]
        if len(parties) > 1:
            advice = f"Say whose to use, with --site and one of: {listed(parties)}. Or ask for --linear."
            raise SmrError("predict", f"Each site has a baseline hazard of its own. {advice}")
        hazards = {f"{own.time:.12g}": own.cumulative_hazard for own in self.baseline or () if own.site in parties}
        if withheld := [time for time, hazard in hazards.items() if hazard is None]:
            warn(f"{parties[0]} withheld its baseline hazard at {listed(withheld)}, so that survival is left empty.")
        logs = np.log(np.array([*hazards.values()], dtype=np.float64))
        return {f"survival_{time}": np.exp(-np.exp(own + eta)) for time, own in zip(hazards, logs, strict=True)}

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
        return lines + self.estimation_lines()

    def statistic_lines(self) -> list[str]:
        events = "withheld" if self.events is None else f"{self.events:,}"
        tests = {"Likelihood-ratio": self.likelihood_ratio_test, "Score (log-rank)": self.score_test}
        return [
            f"Events: {events}, log partial likelihood: {number(self.log_likelihood, 6)}, AIC: {number(self.aic, 6)}",
            *(
                f"{name} test: {number(t.statistic)} on {t.df} df, p = {p_value(t.p_value)}"
                for name, t in tests.items()
                if t
            ),
            *["These two tests assume independent rows; the Wald tests do not."]
            * bool(self.robust and self.score_test),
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
