"""Survival curves at the aggregator: agree on the groups, then ask for counts on finer and finer grids."""

import numpy as np

from smr_common.arrays import Floats
from smr_common.errors import SmrError
from smr_common.kinds.survival.exchanges import (
    COUNTS,
    ENTRY,
    LOG_RANK,
    MOST_GROUPS,
    SPAN,
    LogRankSums,
    group_count,
    stratum_count,
)
from smr_common.kinds.survival.task import Survival
from smr_common.protocol.agreement import agree
from smr_common.protocol.messages import Describe, Description, Plan, Query, Sums
from smr_common.protocol.wire.envelopes import rejected
from smr_common.refusals import Code
from smr_server._kinds.survival.curves import Counted, curves_of, incidence_of
from smr_server._kinds.survival.earlier_curves import earlier_curves_of
from smr_server._kinds.survival.grids import default_times, finer_grid, first_grid, with_times
from smr_server._kinds.survival.incidence import Causes
from smr_server._kinds.survival.life_table import LifeTable
from smr_server._kinds.survival.result import SurvivalCurves
from smr_server._rounds.dialogue import Dialogue, Parties, add_up

_REFINEMENTS = 3
_OTHER_EXCHANGES = 3
_ESTIMATES_REVISION = 3


def run(task: Survival, parties: Parties) -> Dialogue[SurvivalCurves]:
    descriptions = yield from parties.require(Describe(), Description)
    if any(len(description.variables) != len(task.variables) for description in descriptions.values()):
        raise rejected(f"wrong shape: expected {len(task.variables)} variables")
    plan = agree(task.model, descriptions, parties.min_block_rows)
    if group_count(plan) > MOST_GROUPS:
        raise SmrError(
            Code.MAX_LEVELS,
            f"There are {group_count(plan):,} groups, and at most {MOST_GROUPS} get curves. Group a number with cut().",
        )
    causes = Causes.of(task.cause, plan.variables[-1]) if task.cause else None
    by_curve = causes.table if causes else lambda counted: counted
    spans = yield from parties.require(Query(plan, 0, SPAN), Sums)
    ends = np.clip(np.concatenate([sums.arrays[0] for sums in spans.values()]), -1e40, 1e40)
    table, _ = yield from _counted(first_grid(float(ends.min()), float(ends.max())), plan, descriptions, parties)
    spare = min(description.max_rounds for description in descriptions.values()) - _OTHER_EXCHANGES
    is_tested = task.exact_test and _compared(task, plan) > 1 and spare > 0
    for _ in range(min(_REFINEMENTS, spare - is_tested)):
        if (grid := finer_grid(by_curve(table))) is None:
            break
        table, _ = yield from _counted(grid, plan, descriptions, parties)
    times = task.times or default_times(by_curve(table), len(descriptions))
    table, counts = yield from _counted(with_times(table.grid, times), plan, descriptions, parties)
    if causes:
        return incidence_of(task, Counted(plan, descriptions, table.grid, counts, times, None, causes), parties)
    if parties.revision < _ESTIMATES_REVISION:
        return earlier_curves_of(task, plan, descriptions, parties, table, times)
    answers = (yield from parties.ask(Query(plan, 0, LOG_RANK, (np.zeros(1),)), Sums))[1] if is_tested else None
    log_rank = LogRankSums(*add_up(answers)) if answers else None
    return curves_of(task, Counted(plan, descriptions, table.grid, counts, times, log_rank), parties)


def _compared(task: Survival, plan: Plan) -> int:
    return group_count(plan) // stratum_count(plan, task.strata)


def _counted(
    grid: Floats, plan: Plan, descriptions: dict[str, Description], parties: Parties
) -> Dialogue[tuple[LifeTable, list[Floats]]]:
    """Return the counts of all parties, and those of each."""
    answers = yield from parties.require(Query(plan, 0, COUNTS, (grid,)), Sums)
    for name, sums in answers.items():
        own = LifeTable(grid, sums.arrays[0])
        if own.counts.min() < 0 or own.rows.sum() != descriptions[name].rows:
            raise rejected(f"the counts of {name} are not those of the {descriptions[name].rows} rows it described")
        if own.counts[ENTRY].sum() > descriptions[name].rows:
            raise rejected(f"{name} counts more entries than rows")
    return LifeTable(grid, add_up(answers)[0]), [sums.arrays[0] for sums in answers.values()]
