"""The first two rounds of a model with a variance parameter, for a site's operator to look at."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from smr_client.disclosure.policy import Policy
from smr_client.pipeline.likelihood_work import LikelihoodWork
from smr_client.pipeline.pipeline import Pipeline
from smr_client.pipeline.step import Step
from smr_common.arrays import Floats
from smr_common.formula.columns import Kind
from smr_common.protocol.likelihood_sums import CROSS_PRODUCTS, START, CrossProducts, Derivatives, StartSums
from smr_common.protocol.messages import Describe, Query, Sums
from smr_common.runtime.display import printable
from smr_common.statistics.scoring import inverse_root

_VARIANCE = 0.5


@dataclass(frozen=True)
class GroupFacts:
    groups: int
    smallest: int
    largest: int
    people_in_lone_groups: int  # Hardly anyone else is in a group of their size.

    def line(self) -> str:
        return (
            f"  Groups: {self.groups:,} of {self.smallest:,} to {self.largest:,} rows. People in a small group of a "
            f"rare size, whose sums may be told apart: {self.people_in_lone_groups:,}"
        )


@dataclass(frozen=True)
class LikelihoodPreview:
    model: str
    rows: int
    rows_dropped: int
    levels: dict[str, list[str]]
    terms: tuple[str, ...]
    first_round: dict[str, list[Any]]
    later_rounds: dict[str, list[Any]]
    afterwards: str
    largest_leverage: float
    groups: GroupFacts | None

    def text(self) -> str:
        lines = [
            f"{self.model} would send only sums over the whole site.",
            f"  Rows: {self.rows:,} used, {self.rows_dropped:,} dropped",
            *(f"  Levels of {name}: {', '.join(levels)}" for name, levels in self.levels.items()),
            f"  Terms: {', '.join(self.terms)}",
            "Round 1:",
            *_shown(self.first_round),
            "Each later round, here at this site's own first estimate:",
            *_shown(self.later_rounds),
            self.afterwards,
            "For you alone:",
            f"  Largest leverage: at most {self.largest_leverage:.3g}",
            *([self.groups.line()] if self.groups else []),
        ]
        return "\n".join(map(printable, lines))


def _shown(sums: Mapping[str, Sequence[Any]]) -> list[str]:
    lines = []
    for name, values in sums.items():
        rows = np.reshape(values, (-1, np.shape(values)[-1]))
        lines += [
            f"  {name.replace('_', ' ') * (n == 0):20}" + "".join(f"{v:12.5g}" for v in row)
            for n, row in enumerate(rows)
        ]
    return lines


def preview_sums(pipeline: Pipeline, policy: Policy, subject: str, afterwards: str) -> LikelihoodPreview:
    work, step = pipeline.work, Step(0, policy.rules, pipeline.party)
    assert isinstance(work, LikelihoodWork)
    pipeline.offline(0, Describe(), policy)
    plan, survey = work.own_plan(step, 0), work.survey(step)

    def ask(query: Query, layout: Callable[..., Any]) -> Any:
        _, answer = pipeline.offline(query.round, query, policy)
        assert isinstance(answer, Sums)
        return layout(*answer.arrays)

    start, linear = ask(Query(plan, 1, START), StartSums), subject == CROSS_PRODUCTS
    arrays = np.zeros(0) if linear else _least_squares(start), np.array([_VARIANCE])
    later = ask(Query(plan, 2, subject, arrays), CrossProducts if linear else Derivatives)
    rows, groups = work.rows(step, plan), None
    if work.task.formula.groups:
        sizes, lone = work.groups.rows, work.groups.census(step).lone_people(policy.rules)
        groups = GroupFacts(len(sizes), int(sizes.min()), int(sizes.max()), lone)
    return LikelihoodPreview(
        model=work.task.describe(),
        rows=survey.rows,
        rows_dropped=survey.dropped,
        levels={v.name: sorted(v.counts) for v in (survey.response, *survey.variables) if v.kind is Kind.TEXT},
        terms=rows.design.layout.names,
        first_round={name: array.tolist() for name, array in start._asdict().items()},
        later_rounds={name: array.tolist() for name, array in later._asdict().items()},
        afterwards=afterwards,
        largest_leverage=rows.leverage(step).largest,
        groups=groups,
    )


def _least_squares(start: StartSums) -> Floats:
    root = inverse_root(start.gram[:-1, :-1])
    beta: Floats = root @ (start.gram[:-1, -1] @ root)
    beta[0] += start.shift[-1] - start.shift[:-1] @ beta
    return beta
