"""Who is at risk at each event time. Sorting once takes n log n; each sum over all risk sets then takes n.

The distinct event times of one stratum after another are numbered from 0, and a row is at risk at a run of them.
A component is a run of event times that shares no row with any other: a stratum, or part of one under late entry.
"""

import numpy as np

from smr_common.arrays import Bools, Floats, Ints

_SAME_TIME = float(np.sqrt(np.finfo(np.float64).eps))  # As in R's aeqSurv().
_ROUNDING = 1e-14  # Shorter intervals have been dropped.


def rank_times(entry: Floats | None, exit_: Floats) -> tuple[Ints, Ints]:
    """Return ranks from 1, with 0 for no entry. Times that differ only by rounding are tied."""
    times, places = np.unique(exit_ if entry is None else np.concatenate([entry, exit_]), return_inverse=True)
    apart = np.diff(times, prepend=-np.inf) > _SAME_TIME * max(1.0, np.abs(times).sum() / max(1, len(times)))
    ranks: Ints = np.cumsum(apart, dtype=np.intp)[places]
    if entry is None:
        return np.zeros_like(ranks), ranks
    if (ranks[: len(entry)] == ranks[len(entry) :]).any():  # An interval would vanish, so tie only what rounding split.
        apart = np.diff(times, prepend=-np.inf) > _ROUNDING * np.abs(times)
        ranks = np.cumsum(apart, dtype=np.intp)[places]
    return ranks[: len(entry)], ranks[len(entry) :]


def count_covering(first: Ints, stop: Ints, size: int) -> Ints:
    """Return how many of the ranges [first, stop) hold each number below `size`."""
    return np.cumsum(np.bincount(first, minlength=size + 1) - np.bincount(stop, minlength=size + 1))[:size]


class RiskSets:
    """`rows` lists the rows that share a risk set with another; every other array is over those, in that order.

    The rest have no part in the score or the information.
    """

    def __init__(self, entry: Ints, exit_: Ints, event: Bools, stratum: Ints) -> None:
        base = stratum.astype(np.int64) * (exit_.max(initial=0) + 1)
        order = np.argsort(base + exit_, kind="stable")
        entry, exit_, event = (base + entry)[order], (base + exit_)[order], event[order]
        times = exit_[event]
        times = times[np.diff(times, prepend=-1) > 0]
        first, stop = times.searchsorted(entry, "right"), times.searchsorted(exit_, "right")
        shared = count_covering(first, stop, len(times)) > 1
        renumbered = np.concatenate([[0], np.cumsum(shared)])
        event[event] = shared[stop[event] - 1]
        first, stop = renumbered[first], renumbered[stop]
        used = first < stop
        self.rows: Ints = order[used]
        self.event: Bools = event[used]
        self.size = int(shared.sum())
        first, self._last = first[used], stop[used] - 1

        self.events: Ints = np.flatnonzero(self.event)
        self.event_time: Ints = self._last[self.events]  # In increasing order.
        self.tied: Ints = np.bincount(self.event_time, minlength=self.size)
        begins = count_covering(first + 1, self._last + 1, self.size) == 0
        self.component: Ints = (np.cumsum(begins) - 1)[self._last]  # In increasing order.
        self._late = np.flatnonzero(~begins[first])
        self._before = first[self._late] - 1
        self._tables = _padded_runs(np.flatnonzero(begins), self.size)

    @property
    def survivors(self) -> Bools:
        """The rows that outlive an event."""
        outlived = ~self.event
        outlived[self._late] |= self._before + 1 < self._last[self._late]
        early = np.ones(len(self.rows), dtype=bool)
        early[self._late] = False
        begin = self._last[np.flatnonzero(np.diff(self.component, prepend=-1))]
        return np.asarray(outlived | (early & (self._last > begin[self.component])))

    def at_risk(self, values: Floats) -> Floats:
        """Return, for each event time, the sum of the rows' values over its risk set."""
        changes = np.bincount(self._last, values, self.size)
        if len(self._late):
            changes -= np.bincount(self._before, values[self._late], self.size)
        return self._cumulated(changes, -1)

    def not_yet_left(self, values: Floats) -> Floats:
        """As `at_risk`, with the rows that have still to enter: the size that its rounding error is relative to."""
        return self._cumulated(np.bincount(self._last, values, self.size), -1)

    def failing(self, values: Floats) -> Floats:
        """Return, for each event time, the sum of the rows' values over its events."""
        return self.by_time(values[self.events])

    def by_time(self, of_events: Floats) -> Floats:
        return np.bincount(self.event_time, of_events, self.size).astype(np.float64, copy=False)

    def while_at_risk(self, values: Floats, less_at_event: Floats) -> Floats:
        """Return, for each row, the sum of the event times' values at which it is at risk."""
        cumulated = self._cumulated(values, 1)
        sums: Floats = cumulated[self._last]
        sums[self._late] -= cumulated[self._before]
        sums[self.events] -= less_at_event[self.event_time]
        return sums

    def _cumulated(self, values: Floats | Ints, direction: int) -> Floats:
        """Each component starts from zero. Subtracting the others' total instead would lose a small one."""
        if len(self._tables) == 1 and len(self._tables[0]) == 1:
            return np.cumsum(values[::direction], dtype=np.float64)[::direction]
        padded, sums = np.append(values, 0.0), np.empty(self.size + 1)
        for table in self._tables:
            places = table[:, ::direction]
            sums[places] = np.cumsum(padded[places], axis=1)
        return sums[:-1]


def _padded_runs(starts: Ints, size: int) -> list[Ints]:
    """Return the runs' places as tables, one for the runs of about each length, padded with `size`."""
    lengths = np.diff(starts, append=size)
    classes = np.frexp(lengths)[1]
    tables = []
    for alike in (classes == each for each in np.unique(classes)):
        steps = np.arange(lengths[alike].max())
        tables.append(np.where(steps < lengths[alike, None], starts[alike, None] + steps, size))
    return tables
