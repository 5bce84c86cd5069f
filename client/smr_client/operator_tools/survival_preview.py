"""The most that survival curves could tell of a site, for its operator to look at."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

from smr_client.disclosure.policy import Policy
from smr_client.kinds.survival.site import SurvivalWork
from smr_client.pipeline import Pipeline
from smr_client.work.step import Step
from smr_common.kinds.survival.exchanges import SPAN
from smr_common.protocol.messages import Describe, Plan, Query
from smr_common.runtime.display import printable, table

_WHAT = ("events", "censorings", "entries")


@dataclass(frozen=True)
class Count:
    group: str
    what: str
    time: float
    rows: int


@dataclass(frozen=True)
class SurvivalPreview:
    job: str
    rows: int
    rows_dropped: int
    counts: list[Count]

    def text(self) -> str:
        rows = [
            ["Group", "Of", "Time", "Count"],
            *([c.group, c.what, f"{c.time:.10g}", str(c.rows)] for c in self.counts),
        ]
        lines = [
            f"The {self.job} would send these counts, added up over the intervals of a grid.",
            "No grid can tell more. A time is about the mean of those that it stands for, or one that they all share.",
            f"Rows: {self.rows:,} used, {self.rows_dropped:,} dropped",
        ]
        return table(rows, "<<>>") + "\n\n" + "\n".join(map(printable, lines))


def survival_preview(pipeline: Pipeline, policy: Policy) -> SurvivalPreview:
    work, step = pipeline.work, Step(0, policy.rules, pipeline.party)
    assert isinstance(work, SurvivalWork)
    pipeline.offline(0, Describe(), policy)
    plan = work.own_plan(step, 0)
    pipeline.offline(1, Query(plan, 0, SPAN), policy)
    groups, survey = work.groups(step, plan), work.rows.survey(step)
    series = [*_series(plan, has_causes=work.task.cause is not None)]
    found = zip(groups.series.tolist(), groups.time.tolist(), groups.rows.tolist(), strict=True)
    counts = [Count(series[number][0], series[number][1], time, round(rows)) for number, time, rows in sorted(found)]
    return SurvivalPreview(work.task.describe(), survey.rows, survey.dropped, counts)


def _series(plan: Plan, has_causes: bool) -> Iterator[tuple[str, str]]:
    """Yield each one's group, and what it counts."""
    for what, levels in product(_WHAT, product(*plan.variables)):
        group = levels[: len(levels) - has_causes]
        yield ", ".join(group) or "all", f"cause {levels[-1]}" if has_causes and what == _WHAT[0] else what
