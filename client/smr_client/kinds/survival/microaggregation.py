"""Replace each time by one that at least `min_cell_rows` people share.

This is done once, before any grid is looked at, and every count that leaves is a count of the replaced times. So no
grid, and no number of grids, can tell apart the members of a group or learn more than the group's own time.
"""

from bisect import bisect
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smr_client.kinds.survival.cells import AddUp, TimeCells, group_sizes, own_cells, pool_cells
from smr_client.work.event_work import count_people
from smr_client.work.pool_survey import votes
from smr_client.work.step import Step
from smr_common.arrays import Arrays, Bools, Floats, Ints
from smr_common.kinds.survival.exchanges import settled
from smr_common.kinds.survival.landmarks import COSTS, EDGES, LANDMARKS
from smr_common.kinds.survival.time_scale import TimeScale

Times = tuple[Ints, Floats, Ints]  # Each time's series, value and person.
LATEST = 1e20
_STRICTEST = 256  # A member that asks for more refuses the groups.


@dataclass(frozen=True)
class TimeGroups:
    """The party's groups of times. Every member of a pool has the same."""

    series: Ints
    time: Floats
    rows: Floats
    people: Floats
    of_time: Ints  # The group of each of the site's own times.


def group_times(step: Step, tag: str, own: Times, series_count: int, scale: TimeScale) -> TimeGroups:
    """The times are in the unit of the data, and those of the groups in the analyst's."""

    def add_up(name: str, array: NDArray[Any]) -> NDArray[Any]:
        return step.total(f"{name} {tag} {least}", lambda: (array,), for_job=True)[0] if step.party.pooled else array

    (series, times, person), least = own, strictest_cell_rule(step)
    cells = pool_cells(add_up, least, series, times, series_count) if step.party.pooled else own_cells(series, times)
    groups = microaggregate(add_up, least, cells, times, person, scale.recorded)
    return replace(groups, time=np.array([settled(time * scale.factor) for time in groups.time.tolist()]))


def cell_rule(step: Step) -> Arrays:
    return votes(np.arange(_STRICTEST) < step.rules.min_cell_rows)


def strictest_cell_rule(step: Step) -> int:
    """Return the largest `min_cell_rows` in the party, so that all members form the same groups."""
    if not step.party.pooled:
        return step.rules.min_cell_rows
    return int(np.count_nonzero(step.total("cell rule", partial(cell_rule, step), for_job=True)[0]))


def microaggregate(
    add_up: AddUp, least: int, cells: TimeCells, times: Floats, person: Ints, landmarks: bool
) -> TimeGroups:
    """Every series that has any times must have enough people for one group."""
    size = len(cells.series)
    group: Ints = np.arange(size)  # Of each cell. A group has the number of one of its cells.
    moved = np.zeros(size, dtype=bool)
    for number in range(size + 1):
        people = add_up(f"people {number}", count_people(person, group[cells.of_time], size).astype(np.uint64))
        if not ((people > 0) & (people < least)).any():
            break
        # A person's times may be in several of the cells that are joined, so the people are counted again.
        counts = people.astype(np.intp)
        segments = _segments(cells, counts, least) if landmarks and not number else cells.series
        target, left_over = _join(counts, group_sizes(counts, cells.series, least), segments, least)
        group, moved = target[group], moved | np.isin(group, left_over)

    kept, own_group = np.flatnonzero(people), (np.cumsum(people > 0) - 1)[group][cells.of_time]
    stays, times = ~moved[cells.of_time], np.minimum(times, _ceilings(cells, group, moved)[group][cells.of_time])

    own = np.array(
        [
            *(np.bincount(own_group, w, len(kept)) for w in (None, stays)),
            _sums(own_group[stays], times[stays], len(kept)),
        ],
        dtype=np.float64,
    )
    rows, staying, total = add_up("sums", own)
    means, series = total / staying, cells.series[kept]
    exact = cells.tied[kept] & (np.bincount(group[~moved], minlength=size)[kept] == 1)
    placed = np.where(exact, means, _rounded(means, series))
    return TimeGroups(series, placed, rows, people[kept].astype(np.float64), own_group)


def _ceilings(cells: TimeCells, group: Ints, moved: Bools) -> Floats:
    """Return twice each group's last time but one. Beyond that, an outlier would show in the group's mean."""
    last, previous = np.full((2, len(group)), -1)
    staying = np.flatnonzero(~moved)
    np.maximum.at(last, group[staying], staying)
    earlier = staying[staying < last[group[staying]]]
    np.maximum.at(previous, group[earlier], earlier)
    return np.where((previous >= 0) & (cells.upper[previous] > 0), 2 * cells.upper[previous], np.inf)


def _sums(group: Ints, values: Floats, size: int) -> Floats:
    """Add up twice, the second time only the differences from the mean, so that many equal times stay exact."""
    counts = np.bincount(group, minlength=size)
    means = np.bincount(group, values, size) / np.maximum(counts, 1)
    return np.asarray(means * counts + np.bincount(group, values - means[group], size))


def _segments(cells: TimeCells, people: Ints, least: int) -> Ints:
    """Number the runs of cells between landmarks. The best go first, and none may leave a run too few people."""
    through, begins = np.concatenate([[0], np.cumsum(people)]), np.zeros(len(people) + 1, dtype=bool)
    edges = EDGES[np.argsort(COSTS, kind="stable")]
    for start, stop in pairwise([*np.flatnonzero(np.diff(cells.series, prepend=-1)).tolist(), len(people)]):
        walls = [start, stop]
        for wall in dict.fromkeys((start + cells.upper[start:stop].searchsorted(edges, "right")).tolist()):
            at = bisect(walls, wall)
            if wall < stop and min(through[wall] - through[walls[at - 1]], through[walls[at]] - through[wall]) >= least:
                walls.insert(at, wall)
        begins[walls] = True
    return np.cumsum(begins[:-1])


def _join(people: Ints, wanted: Ints, segments: Ints, least: int) -> tuple[Ints, Ints]:
    """Join the groups that are too small, within segments. Return each group's new one, and those that only move.

    A group that is large enough keeps its time, so that a heavily tied time stays exact. The others join one another.
    If a segment has too few of them for that, they move to a neighbour's time.
    """
    target, short, moved = np.arange(len(people)), (people > 0) & (people < least), []
    for each in np.unique(segments[short]):
        members = np.arange(*segments.searchsorted([each, each + 1]))
        waiting = members[short[members]]
        through = np.concatenate([[0], np.cumsum(people[waiting])])
        if through[-1] < least:
            others = members[people[members] >= least]
            target[waiting] = others[np.minimum(others.searchsorted(waiting), len(others) - 1)]
            moved += waiting.tolist()
            continue
        start = 0
        while start < len(waiting):
            stop = min(len(waiting), int(through.searchsorted(through[start] + wanted[waiting[start]])))
            stop = stop if through[-1] - through[stop] >= least else len(waiting)
            target[waiting[start:stop]] = waiting[start]
            start = stop
    return target, np.array(moved, dtype=np.intp)


def _rounded(means: Floats, series: Ints) -> Floats:
    """Round to about a third of the way to the neighbours, but not across a landmark.

    Exact means, from jobs whose filters shift the groups, could be solved for single times.
    """
    order = np.lexsort((means, series))
    gaps = np.where(np.diff(series[order]) == 0, np.diff(means[order]), np.nan)
    before, after = np.append(np.nan, gaps), np.append(gaps, np.nan)
    room = np.empty(len(means))
    room[order] = np.where(np.isnan(before + after), np.fmax(before, after), (before + after) / 2)[: len(means)]
    room = np.fmin(np.where(room > 0, room, np.nan), np.abs(means))
    unit = np.ldexp(1.0, np.frexp(room / 4)[1])
    ends, place = np.concatenate([[-np.inf], LANDMARKS, [np.inf]]), EDGES.searchsorted(means)
    low, high = ends[place], ends[place + 1]
    margin = np.minimum(unit, high - low) / 3
    return np.where(means == 0, 0.0, np.clip(np.round(means / unit) * unit, low + margin, high - margin))
