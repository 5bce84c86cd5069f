"""Survival curves at a site: counts of microaggregated times.

The times are first replaced by ones that several people share, once for the job. Every grid that the aggregator then
sends is answered from those. Only the log-rank test uses the true times, under the rules of a Cox model.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import prod

import numpy as np

from smr_client.design.frames import Frame
from smr_client.design.hashing import Hashes
from smr_client.disclosure.releases import Release, SumsRelease
from smr_client.disclosure.special_rules import check_curves
from smr_client.evidence import Cells, Evidence
from smr_client.kinds.cox.site import CoxWork
from smr_client.kinds.survival.microaggregation import LATEST, TimeGroups, Times, cell_rule, group_times
from smr_client.work.base import Work, bad_request
from smr_client.work.event_work import count_people, tag_of
from smr_client.work.step import Step
from smr_client.work.tables import Table
from smr_common.arrays import Floats, Ints
from smr_common.formula.layout import Levels
from smr_common.formula.values import as_factor, plain
from smr_common.kinds.registry import form_of
from smr_common.kinds.survival.exchanges import (
    CENSORING,
    COUNTS,
    ENTRY,
    EVENT,
    LOG_RANK,
    LONGEST_GRID,
    MOST_GROUPS,
    SPAN,
    group_count,
    log_rank_sums,
)
from smr_common.kinds.survival.task import Survival
from smr_common.protocol.messages import Plan, Planned, Query, Sums
from smr_common.refusals import Code, Refusal


class SurvivalWork(Work[Survival]):
    counts_people = True

    def __init__(self, task: Survival, site: str, table: Table, memory: str | None) -> None:
        super().__init__(task, site, table, memory)
        self.rows = CoxWork(task.test_model, site, table, memory)
        self._groups: tuple[object, TimeGroups] | None = None

    def describe(self, step: Step) -> Release:
        try:
            return self.rows.describe(step)
        except Refusal as refusal:
            if refusal.reason is Code.TOO_MANY_COEFFICIENTS:
                raise Refusal(Code.MAX_LEVELS, detail=f"There are over {MOST_GROUPS} groups.") from None
            raise

    def rehearse(self, step: Step, min_block_rows: int) -> Sequence[Release]:
        if self.rows.plan_to_rehearse(step, min_block_rows):
            self._checked_times(step, self.own_plan(step, min_block_rows))
        return ()

    def own_plan(self, step: Step, min_block_rows: int) -> Plan:
        levels = tuple(tuple(sorted(variable.counts)) for variable in self.rows.survey(step).variables)
        return Plan(self.rows.own_coding(step), levels, min_block_rows)

    def answer(self, question: Planned, step: Step) -> Release:
        match question:
            case Query(plan, 0, subject, ()) if subject == SPAN:
                groups = self.groups(step, plan)
                ends = np.array([min(0.0, groups.time.min()), max(0.0, groups.time.max())])
                sums, what = np.ldexp(np.sign(ends), np.frexp(ends)[1]), "a power of two beyond its times"
                cells = []
            case Query(plan, 0, subject, (grid,)) if subject == COUNTS and _is_grid(grid):
                groups = self.groups(step, plan)
                bins = groups.series * len(grid) + np.minimum(grid.searchsorted(groups.time), len(grid) - 1)
                counts = np.bincount(bins, groups.rows, 3 * group_count(plan) * len(grid))
                sums = counts.astype(np.float64).reshape(3, -1, len(grid))
                what, cells = f"counts on a grid of {len(grid)} times", [Cells(self.rows.response, sums)]
            case Query(plan, 0, subject, (_,)) if subject == LOG_RANK and self.task.exact_test:
                return self._log_rank(question, step)
            case _:
                raise bad_request("Survival curves have no such question.")
        cells.append(Cells(self.rows.response, groups.people))
        people = np.array([float(self.rows.survey(step).people)])
        return SumsRelease(Sums((sums,)), Evidence(rows=people, cells=cells, loads=(), leverage=None), what)

    def _log_rank(self, question: Planned, step: Step) -> Release:
        """The rules are those of a Cox model's first round. Where they are not met, only this test is declined."""
        self._checked_times(step, plan := question.plan)
        compared = plan.variables[: len(plan.variables) - self.task.strata]
        if (count := prod(map(len, compared))) < 2:
            raise bad_request("There are no groups to compare.")
        try:
            sample, sums, evidence = self.rows.at_zero(step, plan)
        except Refusal as refusal:
            raise Refusal(Code.OUT_OF_DOMAIN, detail=f"No exact log-rank test: {refusal}") from None
        sets, group = (
            sample.risk_sets,
            np.ravel_multi_index(tuple(sample.rows.codes[: len(compared)]), [*map(len, compared)]),
        )
        members = [(group == each).astype(np.float64) for each in range(count)]
        counts = np.array([*map(sets.failing, members)]), np.array([*map(sets.at_risk, members)])
        own = sums.own.derived(lambda _: log_rank_sums(*counts)._asdict())
        told = replace(sums, own=own).told(step, form_of(self.task, question))
        return SumsRelease(told, evidence, "the sums of a log-rank test", part=True)

    def groups(self, step: Step, plan: Plan) -> TimeGroups:
        tag = tag_of(plan)
        if self._groups is None or self._groups[0] != tag:
            times = self._checked_times(step, plan)
            self._groups = tag, group_times(step, tag, times, 3 * group_count(plan), self.task.scale)
        return self._groups[1]

    def _checked_times(self, step: Step, plan: Plan) -> Times:
        variables, name, count = self.rows.survey(step).variables, self.rows.response, group_count(plan)
        if len(plan.variables) != len(variables) or not all(
            variable.counts.keys() <= set(levels) for variable, levels in zip(variables, plan.variables, strict=True)
        ):
            raise bad_request("The aggregator's plan does not fit this site's description.")
        if count > MOST_GROUPS:
            raise Refusal(Code.MAX_LEVELS, variables[-1].name, f"There are {count} groups, of {MOST_GROUPS} allowed.")
        causes = len(plan.variables[-1]) if self.task.cause else 1
        extract = partial(_times_of, plan.variables, count, causes, self.rows.event_code(step, plan))
        series, times, person = step.once(
            f"times {tag_of(plan)}", lambda: _joined(list(self.rows.from_frames(step, extract)))
        )
        if np.abs(times).max(initial=0.0) > LATEST:
            raise Refusal(Code.NOT_FINITE, name, f"A time is over {LATEST:g}.")
        step.add_along("cell rule", partial(cell_rule, step))
        (people,) = step.total(
            f"series {tag_of(plan)}", lambda: (count_people(person, series, 3 * count),), for_job=True
        )
        events, *others = people.reshape(3, count)
        check_curves(step.rules, name, events, np.array(others))
        return series, times, person


def _is_grid(grid: Floats) -> bool:
    return grid.ndim == 1 and 0 < len(grid) <= LONGEST_GRID and bool((np.diff(grid) > 0).all())


def _times_of(
    levels: Sequence[Levels], count: int, causes: int, code: float, frame: Frame
) -> tuple[Ints, Floats, Hashes | None]:
    """Return each time's series, value and person."""
    group = np.zeros(frame.rows, dtype=np.intp)
    for values, own in zip(frame.variables, levels, strict=True):
        group = group * len(own) + as_factor(values).recode(own)
    series, exits = np.where(frame.status == code, EVENT, CENSORING) * count + group, plain(frame.response)
    if frame.entry is None:
        return series, exits, frame.units
    units = None if frame.units is None else np.tile(frame.units, 2)
    return np.append(series, ENTRY * count + group - group % causes), np.append(exits, frame.entry), units


def _joined(parts: Sequence[tuple[Ints, Floats, Hashes | None]]) -> Times:
    series = np.concatenate([np.zeros(0, dtype=np.intp), *(part[0] for part in parts)])
    times = np.concatenate([np.zeros(0), *(part[1] for part in parts)])
    units = [part[2] for part in parts if part[2] is not None]
    return series, times, np.unique(np.concatenate(units), return_inverse=True)[1] if units else np.arange(len(times))
