"""Survival curves at the aggregator: agree on the groups, then ask for counts on finer and finer grids."""

import numpy as np

from smr_common.arrays import Floats
from smr_common.errors import SmrError
from smr_common.protocol.agreement import agree
from smr_common.protocol.messages import Describe, Description, Plan, Planned, Query, Sums
from smr_common.protocol.wire.envelopes import rejected
from smr_common.refusals import Code
from smr_kinds.survival.curves import curves_of, default_times
from smr_kinds.survival.exchanges import COUNTS, MOST_GROUPS, SPAN, group_count
from smr_kinds.survival.grids import finer_grid, first_grid, with_times
from smr_kinds.survival.life_table import LifeTable
from smr_kinds.survival.result import SurvivalCurves
from smr_kinds.survival.task import Survival
from smr_server._rounds.dialogue import Dialogue, Parties, add_up

ANSWERS = {Describe: Description, Query: Sums}
_REFINEMENTS = 3
_OTHER_EXCHANGES = 3


def run(task: Survival, parties: Parties) -> Dialogue[SurvivalCurves]:
    descriptions = yield from parties.require(Describe(), Description)
    if any(len(description.variables) != len(task.groups) for description in descriptions.values()):
        raise rejected(f"wrong shape: expected {len(task.groups)} variables")
    plan = agree(task.model, descriptions, parties.min_block_rows)
    if group_count(plan) > MOST_GROUPS:
        raise SmrError(
            Code.MAX_LEVELS,
            f"There are {group_count(plan):,} groups, and at most {MOST_GROUPS} get curves. Group a number with cut().",
        )
    spans = yield from parties.require(Query(plan, 0, SPAN), Sums)
    ends = np.clip(np.concatenate([sums.arrays[0] for sums in spans.values()]), -1e40, 1e40)
    table = yield from _counted(first_grid(float(ends.min()), float(ends.max())), plan, descriptions, parties)
    spare = min(description.max_rounds for description in descriptions.values()) - _OTHER_EXCHANGES
    for _ in range(min(_REFINEMENTS, spare)):
        if (grid := finer_grid(table)) is None:
            break
        table = yield from _counted(grid, plan, descriptions, parties)
    times = task.times or default_times(table, len(descriptions))
    table = yield from _counted(with_times(table.grid, times), plan, descriptions, parties)
    return curves_of(task, plan, descriptions, parties, table, times)


def _counted(grid: Floats, plan: Plan, descriptions: dict[str, Description], parties: Parties) -> Dialogue[LifeTable]:
    answers = yield from parties.require(Query(plan, 0, COUNTS, (grid,)), Sums)
    for name, sums in answers.items():
        own = LifeTable(grid, sums.arrays[0])
        if own.counts.min() < 0 or own.rows.sum() != descriptions[name].rows:
            raise rejected(f"the counts of {name} are not those of the {descriptions[name].rows} rows it described")
    return LifeTable(grid, add_up(answers)[0])


def shapes(task: Survival, question: Planned) -> list[tuple[int, ...]]:
    return [(3, group_count(question.plan), len(question.arrays[0])) if question.arrays else (2,)]
