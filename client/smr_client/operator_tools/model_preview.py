"""The first rounds of any model, for a site's operator to look at."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from smr_client.disclosure.policy import Policy
from smr_client.disclosure.releases import SumsRelease
from smr_client.pipeline import Pipeline
from smr_client.work.model_work import Fact, ModelWork
from smr_client.work.step import Step
from smr_common.formula.columns import ColumnKind
from smr_common.formula.layout import lay_out
from smr_common.kinds.registry import form_of
from smr_common.protocol.messages import SITE_WIDE, Describe, Planned, Representatives, Summary, Sums
from smr_common.runtime.display import printable, table
from smr_common.runtime.documents import only_when_set


@dataclass(frozen=True)
class Representative:
    block: int | None
    records: int
    weight: float
    y: float
    offset: float
    x: list[float]
    nearest_row: float | None = only_when_set()  # In standard deviations.


@dataclass(frozen=True)
class ModelPreview:
    model: str
    rows: int
    rows_dropped: int
    levels: dict[str, list[str]]
    terms: tuple[str, ...]
    largest_leverage: float
    representatives: list[Representative] | None = only_when_set()
    sums: dict[str, float] | None = only_when_set()  # Those that go with representatives.
    first_round: dict[str, list[Any]] | None = only_when_set()
    later_rounds: dict[str, list[Any]] | None = only_when_set()
    facts: tuple[Fact, ...] = ()

    def text(self) -> str:
        lines = [
            f"{self.model} would send{' the representatives above, and' * bool(self.representatives)}:",
            f"  Rows: {self.rows:,} used, {self.rows_dropped:,} dropped",
            *(f"  Levels of {name}: {', '.join(levels)}" for name, levels in self.levels.items()),
            f"  Terms: {', '.join(self.terms)}",
        ]
        if self.sums:
            lines.append("  Sums: " + ", ".join(f"{name} {value:.6g}" for name, value in self.sums.items()))
        for title, arrays in (("Round 1:", self.first_round), ("Each later round, as here:", self.later_rounds)):
            lines += [title, *_shown(arrays)] if arrays else []
        lines += ["For you alone:", f"  Largest leverage: at most {self.largest_leverage:.3g}"]
        lines += [f"  {fact.line}" for fact in self.facts if fact.line]
        lines += _nearness([p.nearest_row for p in self.representatives or () if p.nearest_row is not None])
        return "\n\n".join([*self._points(), "\n".join(map(printable, lines))])

    def _points(self) -> list[str]:
        if not self.representatives:
            return []
        width, near = len(self.representatives[0].x), self.representatives[0].nearest_row is not None
        names = self.terms if width == len(self.terms) else [f"x{number + 1}" for number in range(width)]
        rows: list[list[object]] = [["Block", "Records", *["Nearest row"] * near, "Weight", "y", "Offset", *names]]
        for point in self.representatives:
            numbers = (*[point.nearest_row] * near, point.weight, point.y, point.offset, *point.x)
            rows.append(["site" if point.block is None else point.block, point.records, *(f"{n:.5g}" for n in numbers)])
        return [table(rows, ">" * len(rows[0]))]


def _shown(arrays: Mapping[str, Sequence[Any]]) -> Iterator[str]:
    for name, values in arrays.items():
        for number, row in enumerate(np.reshape(values, (-1, np.shape(values)[-1]))):
            yield f"  {name.replace('_', ' ') * (number == 0):20}" + "".join(f"{value:12.5g}" for value in row)


def _nearness(distances: Sequence[float]) -> Iterator[str]:
    if distances:
        figures = f"least {min(distances):.3g}, median {np.median(distances):.3g}"
        yield f"  Distance to the nearest real row, in standard deviations: {figures}"
        if min(distances) < 1e-9:
            yield "  A distance of 0 means that a row has these very values, as when a whole block shares them."


def model_preview(pipeline: Pipeline, policy: Policy) -> ModelPreview:
    work, step = pipeline.work, Step(0, policy.rules, pipeline.party)
    assert isinstance(work, ModelWork)
    pipeline.offline(0, Describe(), policy)
    plan, survey = work.own_plan(step, 0), work.survey(step)
    levels = {v.name: sorted(v.counts) for v in (survey.response, *survey.variables) if v.kind is ColumnKind.TEXT}
    terms = lay_out(work.task.formula, plan.variables).names
    shown = ModelPreview(work.task.describe(), survey.rows, survey.dropped, levels, terms, 0.0)
    question: Planned | None = work.first_question(plan)
    while question:
        release, answer = pipeline.offline(question.round, question, policy)
        assert isinstance(release, SumsRelease) and release.evidence.leverage
        shown = replace(shown, largest_leverage=release.evidence.leverage.largest)
        if isinstance(answer, Summary):
            sums = asdict(answer.totals) | {f"response_{name}": v for name, v in asdict(answer.response).items()}
            return replace(
                shown,
                representatives=_points(work, answer.representatives),
                sums=sums,
                facts=tuple(work.facts(step, plan, answer)),
            )
        assert isinstance(answer, Sums)
        slots = form_of(work.task, question).slots
        arrays = {slot.array.name: array.tolist() for slot, array in zip(slots, answer.arrays, strict=True)}
        shown = replace(shown, first_round=arrays) if question.round == 1 else replace(shown, later_rounds=arrays)
        question = work.second_question(plan, answer) if question.round == 1 else None
    return replace(shown, facts=tuple(work.facts(step, plan, None)))


def _points(work: ModelWork, sent: Representatives) -> list[Representative]:
    columns = [*vars(sent).values(), *work.nearness(sent)]
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return [Representative(None if block == SITE_WIDE else block, *rest) for block, *rest in rows]
