"""Round 1 of a Cox model, for a site's operator to look at."""

from dataclasses import dataclass

from smr_client.disclosure.policy import Policy
from smr_client.pipeline.pipeline import Pipeline
from smr_client.pipeline.step import Step
from smr_common.protocol.messages import SITE_WIDE, Describe, Represent, Summary
from smr_common.runtime.display import printable, table
from smr_kinds.cox.site import CoxWork


@dataclass(frozen=True)
class Point:
    block: int | None
    records: int
    weight: float
    y: float
    offset: float
    x: list[float]


@dataclass(frozen=True)
class CoxPreview:
    model: str
    rows: int
    rows_dropped: int
    events: int | None
    event_codes: tuple[str, ...]
    levels: dict[str, list[str]]
    log_likelihood: float
    rows_in_risk_sets: int
    largest_leverage: float
    terms: tuple[str, ...]
    representatives: list[Point]

    def text(self) -> str:
        rows: list[list[object]] = [["Block", "Records", "Weight", "y", "Offset", *self.terms]]
        for point in self.representatives:
            numbers = (point.weight, point.y, point.offset, *point.x)
            rows.append(["site" if point.block is None else point.block, point.records, *(f"{n:.5g}" for n in numbers)])
        lines = [
            f"Round 1 of {self.model} would send the representatives above, and:",
            f"  Rows: {self.rows:,} used, {self.rows_dropped:,} dropped",
            f"  Events: {'withheld' if self.events is None else self.events}, coded {self.event_codes[1]}",
            *(f"  Levels of {name}: {', '.join(levels)}" for name, levels in self.levels.items()),
            f"  Log partial likelihood: {self.log_likelihood:.6g}",
            "The points carry the score and information of the whole site. They resemble no row, and hold no time.",
            "For you alone:",
            f"  Rows, or people, that share a risk set: {self.rows_in_risk_sets:,}",
            f"  Largest leverage: {self.largest_leverage:.3g}",
        ]
        return table(rows, ">" * len(rows[0])) + "\n\n" + "\n".join(map(printable, lines))


def preview(pipeline: Pipeline, policy: Policy) -> CoxPreview:
    work, step = pipeline.work, Step(0, policy.rules, pipeline.party)
    assert isinstance(work, CoxWork)
    pipeline.offline(0, Describe(), policy)
    plan = work.own_plan(step, 0)
    _, summary = pipeline.offline(1, Represent(plan, 1, None), policy)
    assert isinstance(summary, Summary)
    survey, sample, sent = work.survey(step), work.sample(step, plan), summary.representatives
    census = work.census(step, plan)
    return CoxPreview(
        model=work.task.describe(),
        rows=survey.rows,
        rows_dropped=survey.dropped,
        events=None if census.events is None else round(census.events),
        event_codes=plan.response,
        levels={v.name: sorted(v.counts) for v in survey.variables if v.kind == "text"},
        log_likelihood=-summary.totals.deviance / 2,
        rows_in_risk_sets=round(census.compared),
        largest_leverage=census.leverage.largest,
        terms=sample.design.layout.names,
        representatives=[
            Point(None if block == SITE_WIDE else block, *rest)
            for block, *rest in zip(*(column.tolist() for column in vars(sent).values()), strict=True)
        ],
    )
