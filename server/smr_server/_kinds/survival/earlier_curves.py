"""Curves straight from the blurred counts, which is what the `verify` of an analyst before revision 3 demands."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from smr_common.formula.levels import level_names
from smr_common.formula.spelling import spell
from smr_common.kinds.survival.exchanges import settled
from smr_common.kinds.survival.task import Survival
from smr_common.protocol.agreement import order_warnings
from smr_common.protocol.messages import Description, Plan
from smr_server._inference.sites import contribution, listed, site_warnings
from smr_server._kinds.survival.grids import ACCURACY, FEWEST_POINTS, is_accurate, steps_of, worth_showing
from smr_server._kinds.survival.life_table import LifeTable, test_of
from smr_server._kinds.survival.result import Curve, Point, SurvivalCurves
from smr_server._results.warning_codes import Caution, WarningCode
from smr_server._rounds.dialogue import Parties

_UPGRADE = (
    "This release's curves can be far off where few are at risk. Upgrade smr: a later one leaves such points out."
)


def earlier_curves_of(
    task: Survival,
    plan: Plan,
    descriptions: dict[str, Description],
    parties: Parties,
    table: LifeTable,
    times: Sequence[float],
) -> SurvivalCurves:
    labels = map(level_names, task.model.formula.variables, plan.variables)
    names = [", ".join(levels) or "all" for levels in product(*labels)]
    low, high = table.interval(task.level)
    test, expected = test_of(table.log_rank()), table.expected()
    accurate, asked = is_accurate(table, len(descriptions)), table.grid.searchsorted([*map(settled, times)])

    def point(group: int, index: int, time: float) -> Point:
        survival, conf_low, conf_high = (float(each[group, index]) for each in (table.survival, low, high))
        return Point(time, survival, conf_low, conf_high, round(table.at_risk[group, index]))

    curves, rough, worthy = [], [], worth_showing(table, len(descriptions))
    for group in np.flatnonzero(table.rows).tolist():
        shown = np.ones(len(times), dtype=bool)
        if not task.times:
            good = worthy[group, asked]
            followed = table.at_risk[group, asked] > 0
            shown = good | (followed & (np.cumsum(followed) <= FEWEST_POINTS))
        if doubtful := [f"{times[place]:g}" for place in np.flatnonzero(shown & ~accurate[group, asked]).tolist()]:
            rough.append(f"{names[group]} (at {listed(doubtful)})")
        halved = np.flatnonzero(table.survival[group] <= 0.5 + 1e-12)
        curves.append(
            Curve(
                group=names[group],
                rows=round(table.rows[group]),
                events=round(table.events[group].sum()),
                expected=float(expected[group]),
                median=settled(table.grid[halved[0]]) if len(halved) else None,
                points=tuple(point(group, asked[place], times[place]) for place in np.flatnonzero(shown).tolist()),
                steps=tuple(
                    point(group, index, settled(table.grid[index]))
                    for index in steps_of(table.survival[group], table.exposed[group] > 0)
                ),
            )
        )
    sites = tuple(contribution(name, description, None, parties) for name, description in descriptions.items())
    return SurvivalCurves(
        job=parties.job,
        formula=task.formula(),
        where=spell(task.where) if task.where else None,
        level=task.level,
        rows=sum(curve.rows for curve in curves),
        response_levels=plan.response,
        curves=tuple(curves),
        log_rank_test=test,
        sites=sites,
    ).with_warnings(
        *_warnings(curves, rough, len(sites)),
        *[WarningCode.UPGRADE.saying(_UPGRADE)] * bool(rough),
        *site_warnings(sites),
        *WarningCode.LEVEL_ORDER.each(order_warnings(task.model, descriptions)),
    )


def _warnings(curves: Sequence[Curve], rough: Sequence[str], parties: int) -> Iterator[Caution]:
    if rough:
        yield (
            WarningCode.BLURRED_CURVE.saying(
                f"Few rows are at risk for {listed(rough)}. Sites blur their times, so there the curve may be over "
                f"{ACCURACY} from the pooled Kaplan-Meier estimate."
                + " A pool of the sites would blur less."
                * (parties > 2)
            )
        )
    if ended := [curve.group for curve in curves if any(p.survival and not p.at_risk for p in curve.points)]:
        yield WarningCode.NOBODY_AT_RISK.saying(
            f"Nobody is at risk at some times for {listed(ended)}; the curve keeps its last value there."
        )
