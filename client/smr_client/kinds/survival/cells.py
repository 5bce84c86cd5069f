"""Sort a party's times into cells, from which microaggregation forms its groups. No cell leaves the party.

A series is the events, the censorings or the entries of one group of rows. Cells are numbered by series, then time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smr_common.arrays import Bools, Floats, Ints
from smr_common.kinds.survival.landmarks import COSTS, EDGES

AddUp = Callable[[str, NDArray[Any]], NDArray[Any]]  # Returns the party's total of the array, under a name.
_FINEST = 200  # A group needs no fewer times than this fraction of those between it and the series' nearer end.
_DECADES = 10.0 ** np.arange(-4, 22) * (1 + 1e-13)
_PASSES = 7
_MOST_PARTS = 1_024


@dataclass(frozen=True)
class TimeCells:
    of_time: Ints  # For each of the site's own times.
    series: Ints
    upper: Floats  # No time in the cell is later.
    tied: Bools  # Whether all of a cell's times are the same, as far as is known.


def own_cells(series: Ints, times: Floats) -> TimeCells:
    """At a site alone, a cell is one distinct time."""
    order = np.lexsort((times, series))
    new = (np.diff(series[order], prepend=-1) > 0) | (np.diff(times[order], prepend=np.nan) != 0)
    of_time = np.empty(len(times), dtype=np.intp)
    of_time[order] = np.cumsum(new) - 1
    return TimeCells(of_time, series[order][new], times[order][new], np.ones(int(new.sum()), dtype=bool))


def pool_cells(add_up: AddUp, least: int, series: Ints, times: Floats, series_count: int) -> TimeCells:
    """Members count their times by powers of ten, and then split each cell that holds enough for two groups.

    So they see a time only about as finely as the pool's other times crowd around it, and nobody outside has a say.
    """
    order = np.lexsort((times, series))
    runs = np.split(times[order], series[order].searchsorted(np.arange(1, series_count)))
    edges = np.concatenate([-_DECADES[::-1], [-1e-300, 0.0], _DECADES])
    lower, upper = np.tile(edges[:-1], series_count), np.tile(edges[1:], series_count)
    owner = np.arange(series_count).repeat(len(edges) - 1)
    for number in range(_PASSES + 1):
        uppers = np.split(upper, owner.searchsorted(np.arange(1, series_count)))
        own = np.concatenate(
            [np.diff(run.searchsorted(u, "right"), prepend=0) for run, u in zip(runs, uppers, strict=True)]
        )
        counts = add_up(f"cells {number}", own.astype(np.uint64)).astype(np.intp)
        lower, upper, owner, own, counts = (each[counts > 0] for each in (lower, upper, owner, own, counts))
        room = counts // group_sizes(counts, owner, least)
        if number == _PASSES or not (room > 1).any():
            break
        split = list(map(_split, lower.tolist(), upper.tolist(), room.tolist()))
        lower, upper = np.concatenate([each[:-1] for each in split]), np.concatenate([each[1:] for each in split])
        owner = owner.repeat([len(each) - 1 for each in split])
    of_time = np.empty(len(times), dtype=np.intp)
    of_time[order] = np.arange(len(own)).repeat(own)
    return TimeCells(of_time, owner, upper, room > 1)


def _split(lower: float, upper: float, room: int) -> Floats:
    """Return the edges of a cell's parts: the best landmarks within it, or else equal steps."""
    if room < 2:
        return np.array([lower, upper])
    start, stop = EDGES.searchsorted([lower + 1e-9 * abs(lower), upper - 1e-9 * abs(upper)], "right")
    if start >= stop:
        return np.linspace(lower, upper, min(room, _MOST_PARTS) + 1)
    best = start + np.argsort(COSTS[start:stop], kind="stable")[:room]
    return np.concatenate([[lower], np.sort(EDGES[best]), [upper]])


def group_sizes(counts: Ints, series: Ints, least: int) -> Ints:
    """Return the size that a group should have at each cell. It is larger where that costs no accuracy."""
    totals = np.bincount(series, counts).astype(np.intp)
    through = np.cumsum(counts) - (np.cumsum(totals) - totals)[series]
    return np.asarray(np.maximum(least, np.minimum(through - counts, totals[series] - through) // _FINEST))
