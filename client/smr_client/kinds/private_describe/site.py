"""A site's counts and sums for a table with noise."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from smr_client.design.pieces import MemoryPiece
from smr_client.design.single_rows import RowEvaluator
from smr_client.disclosure.bounded_sums import People, cell_sums
from smr_client.work.base import bad_request
from smr_client.work.noisy_work import NoisyWork, Summer, Sums
from smr_common.arrays import Floats, Ints
from smr_common.formula.values import Values, as_factor, plain
from smr_common.kinds.private_describe.releases import BINS, group_count, table_slots
from smr_common.kinds.private_describe.task import HISTOGRAMS, PrivateDescribe
from smr_common.protocol.messages import Plan, Query
from smr_common.protocol.noise_options import bound_of


class PrivateDescribeWork(NoisyWork[PrivateDescribe]):
    def summer(self, query: Query) -> Summer:
        if len(query.plan.variables) != len(self.task.variables) or not group_count(self.task, query.plan):
            raise bad_request("The aggregator's plan does not fit the job.")
        table_slots(self.task, query.plan)
        if query.subject != HISTOGRAMS:
            return partial(_table, self.task, self.site, query.plan)
        if [array.shape for array in query.arrays] != [(BINS - 1,)] * len(self.task.numbers):
            raise bad_request("The round's arrays have the wrong shapes.")
        return partial(_histograms, self.task, self.site, query.plan, [*map(np.sort, query.arrays)])


def _rows(task: PrivateDescribe, site: str, plan: Plan, piece: MemoryPiece) -> tuple[list[Values], Ints, People]:
    """Return the columns of the rows that pass the filter, and each row's group."""
    evaluator, groups = RowEvaluator(piece, site), group_count(task, plan)
    kept = np.flatnonzero(evaluator.passing(task.where))
    people = People(None if piece.people is None else piece.people[kept], len(kept))
    variables = [evaluator.values(expr).take(kept) for expr in task.variables]
    group = np.zeros(len(kept), dtype=np.intp)
    if task.table.by:
        codes = as_factor(variables.pop()).recode(plan.variables[-1]).astype(np.intp)
        group = np.where(codes < 0, groups, codes)  # Every cell of that last group lies beyond the arrays below.
    return variables, group, people


def _histograms(task: PrivateDescribe, site: str, plan: Plan, edges: Sequence[Floats], piece: MemoryPiece) -> Sums:
    (variables, group, people), groups, sums = _rows(task, site, plan, piece), group_count(task, plan), []
    for index, inner in zip(task.numbers, edges, strict=True):
        data = plain(variables[index])
        cells = np.where(np.isfinite(data), group, groups) * BINS + inner.searchsorted(data, "right")
        sums.append(cell_sums(cells, groups * BINS, people))
    return sums


def _table(task: PrivateDescribe, site: str, plan: Plan, piece: MemoryPiece) -> Sums:
    (variables, group, people), groups = _rows(task, site, plan, piece), group_count(task, plan)
    sums = [cell_sums(group, groups + 1, people)]
    for index, (values, levels) in enumerate(zip(variables, plan.variables, strict=False)):
        if not task.is_number(index):
            codes, width = as_factor(values).recode(levels, other=len(levels)).astype(np.intp), len(levels) + 2
            sums.append(cell_sums(group * width + np.where(codes < 0, width - 1, codes), groups * width, people))
            continue
        bound, data = bound_of(task.variables[index], task.bounds), plain(values)
        assert bound
        present = np.isfinite(data)
        unit = np.where(present, np.clip((data - bound.low) / (bound.high - bound.low), 0.0, 1.0), 0.5)
        own, bins = np.where(present, group, groups), np.minimum(unit * BINS, BINS - 1).astype(np.intp)
        sums += [
            cell_sums(2 * group + ~present, 2 * groups, people),
            cell_sums(own, groups, people, 2 * unit - 1),
            cell_sums(own, groups, people, 2 * np.square(2 * unit - 1) - 1),
            cell_sums(own * BINS + bins, groups * BINS, people),
        ]
    return sums
