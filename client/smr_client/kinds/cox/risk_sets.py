"""Who is at risk at each event time. Sorting once takes n log n; each sum over all risk sets then takes n.

The distinct event times of one stratum after another are numbered from 0, and a row is at risk at a run of them.
A component is a run of event times that shares no row with any other: a stratum, or part of one under late entry.
"""

from functools import cached_property

import numpy as np

from smr_common.arrays import Bools, Floats, Ints

_SAME_TIME = float(np.sqrt(np.finfo(np.float64).eps))  # As in R's aeqSurv().
_ROUNDING = 1e-14  # Shorter intervals have been dropped.
_LONG_RUN = 8  # From this mean length on, a call for each run is quicker than a look-up for each place.


def rank_times(entry: Floats | None, exit_: Floats) -> tuple[Ints, Ints]:
    """Return ranks from 1, with 0 for no entry. Times that differ only by rounding are tied."""
    times, places = _distinct(exit_ if entry is None else np.concatenate([entry, exit_]))
    apart = np.diff(times, prepend=-np.inf) > _SAME_TIME * max(1.0, np.abs(times).sum() / max(1, len(times)))
    ranks: Ints = np.cumsum(apart, dtype=np.intp)[places]
    if entry is None:
        return np.zeros(len(ranks), dtype=np.intp), ranks
    if (ranks[: len(entry)] == ranks[len(entry) :]).any():  # An interval would vanish, so tie only what rounding split.
        apart = np.diff(times, prepend=-np.inf) > _ROUNDING * np.abs(times)
        ranks = np.cumsum(apart, dtype=np.intp)[places]
    return ranks[: len(entry)], ranks[len(entry) :]


def _distinct(times: Floats) -> tuple[Floats, Ints]:
    """Return the distinct times in order, and each time's place among them. Whole days need no sorting."""
    if len(times) and times.min() >= 0 and times.max() < len(times):
        whole = times.astype(np.intp)
        if (whole == times).all():
            occurs = np.bincount(whole) > 0
            return np.flatnonzero(occurs).astype(np.float64), (np.cumsum(occurs) - 1).take(whole)
    return np.unique(times, return_inverse=True)


def _stable_order(keys: Ints) -> Ints:
    """Sorting numbers is several times as quick as ordering them, so each key carries its place in its low bits."""
    bits = len(keys).bit_length()
    if int(keys.max(initial=0)).bit_length() + bits > 63:
        return np.argsort(keys, kind="stable")
    packed = keys.astype(np.int64, copy=False) << bits
    packed += np.arange(len(keys))
    packed.sort()
    packed &= 2**bits - 1
    return packed


class RowRuns:
    """Consecutive runs of places, none of them empty."""

    def __init__(self, lengths: Ints) -> None:
        self.lengths, self.starts = lengths, np.cumsum(lengths) - lengths
        self._numbers = None if lengths.sum() > _LONG_RUN * len(lengths) else np.arange(len(lengths)).repeat(lengths)

    def sums(self, values: Floats) -> Floats:
        if self._numbers is None:
            return np.add.reduceat(values, self.starts, dtype=np.float64)
        return np.bincount(self._numbers, values, len(self.lengths)).astype(np.float64, copy=False)

    def spread(self, of_runs: Floats) -> Floats:
        """Return each place's value of its run."""
        return of_runs.repeat(self.lengths) if self._numbers is None else of_runs.take(self._numbers)


def count_covering(first: Ints, stop: Ints, size: int) -> Ints:
    """Return how many of the ranges [first, stop) hold each number below `size`."""
    return np.cumsum(np.bincount(first, minlength=size + 1) - np.bincount(stop, minlength=size + 1))[:size]


class RiskSets:
    """`rows` lists the rows that share a risk set with another; every other array is over those, in that order.

    The rest have no part in the score or the information. The order is that of their exits, and at each time the events
    come first. So the rows that fail at an event time are one run, and those that leave before the next are another.
    """

    def __init__(self, entry: Ints, exit_: Ints, event: Bools, stratum: Ints) -> None:
        event = event & (entry < exit_)
        if stratum.any():
            base = stratum.astype(np.int64) * (exit_.max(initial=0) + 1)
            entry, exit_ = base + entry, base + exit_
        order = _stable_order(2 * exit_ + ~event)
        exit_, event = exit_.take(order), event.take(order)
        is_new = event.copy()  # Whether a row has the first event at its time.
        is_new[1:] &= exit_[1:] != exit_[:-1]
        times, stop = exit_[is_new], np.cumsum(is_new, dtype=np.intp)
        first = times.searchsorted(entry.take(order), "right") if entry.any() else np.zeros(len(stop), dtype=np.intp)
        shared = count_covering(first, stop, len(times)) > 1
        if not shared.all():
            renumbered = np.concatenate([[0], np.cumsum(shared)])
            event[event] = shared[stop[event] - 1]
            first, stop = renumbered[first], renumbered[stop]
        if not (used := first < stop).all():
            order, event, first, stop = order[used], event[used], first[used], stop[used]
        self.rows: Ints = order
        self.event: Bools = event
        self.size = int(shared.sum())
        self._last = stop - 1

        self.events: Ints = np.flatnonzero(self.event)
        self.event_time: Ints = self._last[self.events]  # In increasing order.
        self.tied: Ints = np.bincount(self.event_time, minlength=self.size)
        leaving = np.diff(self.events[np.cumsum(self.tied) - self.tied], append=len(order))  # Events come first.
        self._ties, self._leaving = RowRuns(self.tied), RowRuns(leaving)
        counts = np.column_stack([self.tied, leaving - self.tied]).ravel()
        self._occurs, self._outcomes = np.flatnonzero(counts), RowRuns(counts[counts > 0])
        begins = count_covering(first + 1, stop, self.size) == 0
        self.component: Ints = (np.cumsum(begins) - 1).repeat(leaving)  # In increasing order.
        self.components = RowRuns(np.diff(self._leaving.starts[begins], append=len(order)))
        self._late = np.flatnonzero(~begins[first])
        self._before = first[self._late] - 1
        self._tables = _padded_runs(np.flatnonzero(begins), self.size)

    @cached_property
    def fraction(self) -> Floats:
        """Efron's l / d, for the l-th of d tied events."""
        return np.asarray(
            (np.arange(len(self.events)) - self._ties.starts[self.event_time]) / self.tied[self.event_time]
        )

    @property
    def survivors(self) -> Bools:
        """The rows that outlive an event."""
        outlived = ~self.event
        outlived[self._late] |= self._before + 1 < self._last[self._late]
        early = np.ones(len(self.rows), dtype=bool)
        early[self._late] = False
        begin = self._last[self.components.starts]
        return np.asarray(outlived | (early & (self._last > begin[self.component])))

    def at_risk_and_failing(self, values: Floats) -> tuple[Floats, Floats]:
        """Return, for each event time, the sum of the rows' values over its risk set, and over its events."""
        sums = np.zeros(2 * self.size)
        sums[self._occurs] = self._outcomes.sums(values)
        changes = sums[::2] + sums[1::2]
        if len(self._late):
            changes -= np.bincount(self._before, values[self._late], self.size)
        return self._cumulated(changes, -1), sums[::2]

    def not_yet_left(self, values: Floats) -> Floats:
        """The sums over the risk sets and the rows still to enter: the size that rounding error is relative to."""
        return self._cumulated(self._leaving.sums(values), -1)

    def by_time(self, of_events: Floats) -> Floats:
        return self._ties.sums(of_events)

    def by_event(self, of_times: Floats) -> Floats:
        return self._ties.spread(of_times)

    def while_at_risk(self, values: Floats, less_at_event: Floats) -> Floats:
        """Return, for each row, the sum of the event times' values at which it is at risk."""
        cumulated = self._cumulated(values, 1)
        sums = self._outcomes.spread(np.column_stack([cumulated - less_at_event, cumulated]).take(self._occurs))
        sums[self._late] -= cumulated[self._before]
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
