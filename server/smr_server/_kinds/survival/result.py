"""Survival curves. docs/survival.md explains each field. What is unknown is None, or NaN."""

from dataclasses import dataclass
from typing import Any

from smr_common.kinds.survival.task import Survival
from smr_common.runtime.display import printable, table
from smr_common.runtime.documents import only_when_set
from smr_server._kinds.kind import Page, Rounds, job_kind
from smr_server._results.model_fit import Contribution, Test
from smr_server._results.numbers import number, p_value
from smr_server._results.result import WarnedResult


@dataclass(frozen=True)
class Point:
    time: float
    survival: float | None
    conf_low: float | None
    conf_high: float | None
    at_risk: int
    incidence: float | None = only_when_set()  # With competing risks, in place of `survival`. The interval is its.

    @property
    def height(self) -> float | None:
        return self.survival if self.incidence is None else self.incidence


@dataclass(frozen=True)
class Curve:
    group: str
    rows: int
    events: int
    expected: float
    median: float | None
    points: tuple[Point, ...]
    steps: tuple[Point, ...]  # The curve as far as it can be relied on, for a plot.
    median_conf_low: float | None = only_when_set()
    median_conf_high: float | None = only_when_set()
    cause: str | None = only_when_set()

    @property
    def name(self) -> str:
        return self.group if self.cause is None else f"{self.group}, cause {self.cause}"


@dataclass(frozen=True)
class ExactTest(Test):
    strata: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class SurvivalCurves(WarnedResult):
    formula: str
    where: str | None
    level: float
    rows: int
    response_levels: tuple[str, ...]
    curves: tuple[Curve, ...]
    log_rank_test: Test | None
    stratified_log_rank_test: ExactTest | None = only_when_set()
    sites: tuple[Contribution, ...]

    @property
    def has_causes(self) -> bool:
        return self.curves[0].cause is not None

    @property
    def measure(self) -> str:
        return "Cumulative incidence" if self.has_causes else "Survival"

    def printed(self) -> Any:
        content = super().printed()
        for curve in content["curves"]:
            del curve["steps"]
            if self.has_causes:
                del curve["expected"], curve["median"]
                for point in curve["points"]:
                    del point["survival"]
        return content

    def point_rows(self) -> list[list[str]]:
        tail = 50 * (1 - self.level)
        rows = [["Group", "Time", "At risk", self.measure, f"{tail:g}%", f"{100 - tail:g}%"]]
        for curve in self.curves:
            for point in curve.points:
                shares = (point.height, point.conf_low, point.conf_high)
                cells = ("NA" if share is None or share != share else f"{share:.3f}" for share in shares)
                rows.append([curve.name, f"{point.time:.10g}", f"{point.at_risk:,}", *cells])
        return rows

    def group_rows(self) -> list[list[str]]:
        if self.has_causes:
            return [["Group", "Rows", "Events"], *([c.name, f"{c.rows:,}", f"{c.events:,}"] for c in self.curves)]
        tail = 50 * (1 - self.level)
        rows = [["Group", "Rows", "Events", "Expected", "Median", f"{tail:g}%", f"{100 - tail:g}%"]]
        for c in self.curves:
            times = (c.median, c.median_conf_low, c.median_conf_high)
            cells = ("NA" if time is None or time != time else f"{float(f'{time:.4g}'):g}" for time in times)
            rows.append([c.group, f"{c.rows:,}", f"{c.events:,}", f"{c.expected:,.1f}", *cells])
        return rows

    def head_lines(self) -> list[str]:
        method = "Kaplan-Meier curves with Greenwood intervals"
        coding = ["The event is coded 2, and censoring 1."] * (self.response_levels[1] == "2")
        if self.has_causes:
            method, coding = "Aalen-Johansen curves", [f"The level {self.response_levels[0]!r} is censoring."]
        return [
            f"{method}, from times that each site has blurred.",
            *[f"Where: {self.where}"] * bool(self.where),
            *coding,
        ]

    def foot_lines(self) -> list[str]:
        sites = sum(len(site.members) if site.members else 1 for site in self.sites)
        exact, tests = self.stratified_log_rank_test, dict[str, Test]()
        if exact:
            tests[f"Log-rank test, exact, stratified by {' and '.join(exact.strata)}"] = exact
        if self.log_rank_test and not (exact and exact.statistic == self.log_rank_test.statistic):
            tests["Log-rank test over all sites, from blurred times"] = self.log_rank_test
        lines = [
            f"{name}: {number(t.statistic, 4)} on {t.df} df, p = {p_value(t.p_value)}" for name, t in tests.items()
        ]
        return [*lines, f"{self.rows:,} rows at {sites} site(s). Job {self.job}."]

    def text(self) -> str:
        head, foot = (
            "\n".join(map(printable, part)) for part in ([self.formula, *self.head_lines()], self.foot_lines())
        )
        return "\n\n".join([head, table(self.point_rows(), "<>>>>>"), table(self.group_rows(), "<>>>>>>"), foot])


def _rounds() -> "Rounds[Survival, SurvivalCurves]":
    from smr_server._kinds.survival.rounds import run

    return run


def _report() -> "Page[Survival, SurvivalCurves]":
    from smr_server._kinds.survival.report import report_html

    return report_html


KIND = job_kind(Survival, SurvivalCurves, _rounds, _report)
