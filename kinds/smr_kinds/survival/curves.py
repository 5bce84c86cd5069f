"""From the last life table to the result."""

from collections.abc import Iterator, Sequence
from itertools import product
from math import sqrt

import numpy as np

from smr_common.arrays import Bools, Ints
from smr_common.formula.levels import level_names
from smr_common.formula.spelling import spell
from smr_common.protocol.agreement import order_warnings
from smr_common.protocol.messages import Description, Plan
from smr_kinds.survival.exchanges import settled
from smr_kinds.survival.grids import round_times
from smr_kinds.survival.life_table import LifeTable
from smr_kinds.survival.result import Curve, Point, SurvivalCurves
from smr_kinds.survival.task import Survival
from smr_server._inference.sites import contribution, listed, site_warnings
from smr_server._rounds.dialogue import Parties

_ACCURACY = 0.01
_MISPLACED = 2.0  # Events a party, under the default rules. Parties err independently.
_FEWEST_POINTS = 3
_STEP = 0.002
_YEAR = 365.0


def _accurate(table: LifeTable, parties: int) -> Bools:
    return table.displacement(_MISPLACED * sqrt(parties)) <= _ACCURACY


def _worth_showing(table: LifeTable, parties: int) -> Bools:
    """Where a curve is accurate. For one too small for that, where it is nearly as accurate as it ever is."""
    displacement = table.displacement(_MISPLACED * sqrt(parties))
    best = _MISPLACED * sqrt(parties) / np.maximum(table.at_risk.max(axis=1, keepdims=True), 1)
    populous = table.at_risk >= 0.1 * np.maximum(table.at_risk.max(axis=1, keepdims=True), 1)
    return np.asarray(populous & (displacement <= np.maximum(_ACCURACY, 1.5 * best)))


def default_times(table: LifeTable, parties: int) -> tuple[float, ...]:
    """Return round times over the part of the follow-up with enough rows at risk: years, if it looks like days."""
    usable = table.grid[_worth_showing(table, parties).any(axis=0)]
    if not len(usable):
        return (float(table.grid[-1]),)
    first, last = float(usable[0]), float(usable[-1])
    in_days = first < _YEAR and 3 * _YEAR <= last <= 30 * _YEAR
    times = _YEAR * round_times(0.0, max(10.0, last / _YEAR), 10) if in_days else round_times(first, last, 10)
    return tuple(times[(times > usable[0]) & (times <= usable[-1])].tolist()) or (float(usable[-1]),)


def curves_of(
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
    test, expected = table.log_rank()
    accurate, asked = _accurate(table, len(descriptions)), table.grid.searchsorted([*map(settled, times)])

    def point(group: int, index: int, time: float) -> Point:
        survival, conf_low, conf_high = (float(each[group, index]) for each in (table.survival, low, high))
        return Point(time, survival, conf_low, conf_high, round(table.at_risk[group, index]))

    curves, rough, worthy = [], [], _worth_showing(table, len(descriptions))
    for group in np.flatnonzero(table.rows).tolist():
        shown = np.ones(len(times), dtype=bool)
        if not task.times:
            good = worthy[group, asked]
            followed = table.at_risk[group, asked] > 0
            shown = good | (followed & (np.cumsum(followed) <= _FEWEST_POINTS))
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
                steps=tuple(point(group, index, settled(table.grid[index])) for index in _steps(table, group)),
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
        warnings=(
            *_warnings(curves, rough, len(sites)),
            *site_warnings(sites),
            *order_warnings(task.model, descriptions),
        ),
    )


def _steps(table: LifeTable, group: int) -> Ints:
    """Return the places in the grid that a plot needs: the ends of the follow-up, and each visible fall."""
    followed = np.flatnonzero(table.exposed[group] > 0)
    falls = np.flatnonzero(np.diff(np.floor(table.survival[group] / _STEP - 1e-6), prepend=np.floor(1 / _STEP - 1e-6)))
    return np.unique(np.concatenate([followed[:1], falls, followed[-1:]]))


def _warnings(curves: Sequence[Curve], rough: Sequence[str], parties: int) -> Iterator[str]:
    if rough:
        yield (
            f"Few rows are at risk for {listed(rough)}. Sites blur their times, so there the curve may be over "
            f"{_ACCURACY} from the pooled Kaplan-Meier estimate."
            + " A pool of the sites would blur less."
            * (parties > 2)
        )
    if ended := [curve.group for curve in curves if any(p.survival and not p.at_risk for p in curve.points)]:
        yield f"Nobody is at risk at some times for {listed(ended)}; the curve keeps its last value there."
