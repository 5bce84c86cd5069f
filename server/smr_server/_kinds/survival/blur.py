"""What the blurred times may have been. docs/method.md has the reasons, and how well this predicts the error.

The aggregator has each party's counts on a grid. A small count stands for a run of different times, which lie between
the runs before and after it. So it draws such times again and again. The mean of the tables that result is a better
estimate than the counts themselves, and their spread says how far off that may be.
"""

from bisect import bisect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from smr_common.arrays import Bools, Floats, Ints
from smr_common.kinds.survival.exchanges import ENTRY, EVENT
from smr_common.kinds.survival.landmarks import COSTS, LANDMARKS
from smr_common.kinds.survival.time_scale import TimeScale
from smr_server._kinds.survival.life_table import LifeTable

DRAWS = 200
_USUAL_RUN = 3
_REACH = 0.95  # Of the way to the next run.
_CENTRING = 0.7  # A run's time is nearly the mean of those that it stands for.
_STRAY = 0.15  # The chance that a party's first event was moved from far back.
_SURE, _LIKELY = 0.99, 0.75  # That no run straddles a landmark, with several runs on both sides of it, or with one.


@dataclass(frozen=True)
class _Runs:
    """Each array has an entry for each run. The last axis of the others is for before and after."""

    series: Ints
    cell: Ints
    rows: Ints
    time: Floats
    origin: Floats  # None of its times is earlier.
    gaps: Floats
    walls: Floats  # The landmarks beside it, or infinity.
    chances: Floats  # That it keeps within those.


def possible_tables(grid: Floats, counts: Sequence[Floats], scale: TimeScale) -> Iterator[LifeTable]:
    """`counts` has each party's. The same counts always give the same tables."""
    total = np.sum(counts, axis=0)
    whole = _whole_times(grid, total, scale.factor)
    found = [runs for own in counts for runs in _runs_of(grid, own, _run_length(own, total), whole, scale)]
    groups, entries, events = _first_events(grid, counts)
    runs = _Runs(*(np.concatenate([getattr(each, name) for each in found]) for name in _Runs.__annotations__))
    of = np.arange(len(runs.rows)).repeat(runs.rows)
    start, gaps = runs.series[of] * len(grid), runs.gaps[of]
    fixed = total.ravel() - np.bincount(start + runs.cell[of], minlength=total.size)
    random = np.random.RandomState(0)  # Its stream never changes, and `verify` must draw the same.
    for _ in range(DRAWS if len(of) + len(groups) else 1):
        later = random.random_sample(len(of)) * gaps.sum(axis=1) < gaps[:, 0]
        distance = _REACH * (1 - np.sqrt(random.random_sample(len(of))))
        shift = distance * np.where(later, gaps[:, 1], -gaps[:, 0])
        shift -= _CENTRING * (np.bincount(of, shift, len(runs.rows)) / runs.rows)[of]
        time = np.where(runs.time[of] + shift > runs.origin[of], runs.time[of] + shift, runs.time[of])
        walls = np.where(random.random_sample(runs.walls.shape) < runs.chances, runs.walls, [-np.inf, np.inf])[of]
        time = np.where((time <= walls[:, 0]) | (time > walls[:, 1]), runs.time[of], time)
        if whole.any():
            time = (np.rint(time / scale.factor) - 1e-9) * scale.factor
        drawn = np.bincount(start + np.minimum(grid.searchsorted(time), len(grid) - 1), minlength=total.size)
        table = (fixed + drawn).reshape(total.shape)
        # A first event may have been moved from a time at which hardly anyone had entered.
        chance = random.random_sample(len(groups)) / _STRAY
        for at in np.flatnonzero(chance < 1).tolist():
            own = table[EVENT, groups[at]]
            if len(after := np.flatnonzero(own * (grid >= events[at]))):
                own[after[0]] -= 1
                own[
                    min(after[0], grid.searchsorted(entries[at] + chance[at] * (events[at] - entries[at]), "right"))
                ] += 1
        yield LifeTable(grid, table)


def _whole_times(grid: Floats, counts: Floats, unit: float) -> Bools:
    """Return the whole numbers in the grid, if the times seem to be recorded as such, as years are. Otherwise none."""
    used = counts[:ENTRY].sum(axis=(0, 1))
    whole = np.isclose(grid / unit, np.rint(grid / unit), rtol=1e-14, atol=0)
    by_chance = min(1.0, float(np.quantile(np.diff(grid), 0.95)) / unit)
    return whole & (by_chance < 0.6 and used[whole].sum() > (0.4 + 0.6 * by_chance) * used.sum())


def _first_events(grid: Floats, counts: Sequence[Floats]) -> tuple[Ints, Floats, Floats]:
    """Return the group, the first entry and the first event, for each party's groups with late entry."""
    stacked = np.array([own[[ENTRY, EVENT]] > 0 for own in counts])
    both = np.all(np.any(stacked, axis=3), axis=1)
    entries, events = (grid[stacked[:, kind].argmax(axis=2)[both]] for kind in range(2))
    return np.nonzero(both)[1], np.minimum(entries, events), events


def _run_length(counts: Floats, total: Floats) -> float:
    """Guess the party's `min_cell_rows`. Runs are of about one length, and unlike ties do not share their times."""
    sizes = counts[counts > 0]
    shared = (total.sum(axis=(0, 1)) > counts)[counts > 0]
    least = float(sizes.min(initial=np.inf))
    return max(least, _USUAL_RUN) if (sizes < 2 * least).sum() > max(5, len(sizes) / 2) > shared.sum() else _USUAL_RUN


def _runs_of(grid: Floats, counts: Floats, least: float, whole: Bools, scale: TimeScale) -> Iterator[_Runs]:
    middles = (grid + np.append(grid[0], grid[:-1])) / 2
    for series, own in enumerate(counts.reshape(-1, len(grid))):
        cells = np.flatnonzero(own)
        time = np.where(whole, grid, middles)[cells]
        gaps = _gaps(time, origin := _origin(grid, counts, series))
        tied: Bools = (own[cells] > 3 * least) | (grid[cells] == 0)
        tied |= whole[cells] & (gaps.min(axis=1, initial=np.inf) <= scale.factor * 1.001)
        walls, chances = _walls(time, LANDMARKS * scale.factor if scale.recorded else LANDMARKS[:0])
        rows = np.rint(own[cells]).astype(np.intp)
        parts: list[Any] = [np.full_like(cells, series), cells, rows, time, np.full_like(time, origin), gaps]
        parts += [walls, chances]
        yield _Runs(*(each[~tied] for each in parts))


def _origin(grid: Floats, counts: Floats, series: int) -> float:
    """Return about the earliest time that the series can have."""
    kind, group = divmod(series, counts.shape[1])
    entries = np.flatnonzero(counts[ENTRY, group])
    return float(grid[entries[0]] if len(entries) and kind != ENTRY else grid[0])


def _gaps(time: Floats, origin: float) -> Floats:
    """Return (runs, 2): how far it is to the run before and after. The ends are taken to be like the gaps beside."""
    if not len(time):
        return np.zeros((0, 2))
    inner, room = np.diff(time), max(0.0, time[0] - origin)
    first = min(room / _REACH, 2 * inner[0]) if len(inner) else room / _REACH
    last = 2 * inner[-2:].max() if len(inner) else 2 * first
    return np.column_stack([np.append(first, inner), np.append(inner, last)])


def _walls(time: Floats, landmarks: Floats) -> tuple[Floats, Floats]:
    """Guess the landmarks at which the party cut its times, in the way that it chose them."""
    walls, chances = np.full(len(time) + 1, np.nan), np.zeros(len(time) + 1)
    ranked, taken = landmarks[np.argsort(COSTS[: len(landmarks)], kind="stable")], [0, len(time)]
    for landmark, place in zip(ranked.tolist(), time.searchsorted(ranked, "right").tolist(), strict=True):
        at = bisect(taken, place)
        if place != taken[at - 1]:
            runs = min(place - taken[at - 1], taken[at] - place)
            walls[place], chances[place] = landmark, _SURE if runs > 1 else _LIKELY
            taken.insert(at, place)
    return np.column_stack([walls[:-1], walls[1:]]), np.column_stack([chances[:-1], chances[1:]])
