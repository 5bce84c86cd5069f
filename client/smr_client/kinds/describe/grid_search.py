"""Count a party's rows in the cells of a public grid, which is refined only where many rows lie.

The grid is the floating-point numbers in order, cut into 16 at each of 16 depths. So it suits any scale, no member
of a pool has to name a value, and no edge is chosen by the aggregator or taken from a row.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from smr_client.design.hashing import Hashes
from smr_client.kinds.describe.ranks import NumberSummary, RankSketch
from smr_client.work.step import Step
from smr_common.arrays import Arrays, Bools, Floats, Ints

FINEST_SHARE = 1 / 200  # A cell with no more of the rows is not refined.
_BITS = 4
_SIGN = np.uint64(1 << 63)
_OFFSET = np.uint64(0x9E3779B97F4A7)  # Keeps the edges off round numbers, where data lie.


def keys_of(values: Floats) -> Hashes:
    """Return integers in the order of the values."""
    bits = (values + 0.0).view(np.uint64)
    return np.where(bits >= _SIGN, ~bits, bits | _SIGN) - _OFFSET


def values_at(keys: Hashes) -> Floats:
    bits = keys + _OFFSET
    return np.where(bits >= _SIGN, bits ^ _SIGN, ~bits).view(np.float64)


@dataclass(frozen=True)
class Leaves:
    """The party's occupied cells, in order. Each holds the keys from `first` to `last`."""

    first: Hashes
    last: Hashes
    rows: Ints
    people: Ints  # At least so many, but for `people_error`.
    rows_error: int  # Of the count below any key.
    people_error: int

    @property
    def tied(self) -> Bools:
        return np.asarray(self.first == self.last)

    def edge_before(self, leaf: int) -> float:
        """Return the coarsest point of the grid between a leaf and the one before it."""
        low, high = int(self.last[leaf - 1]), int(self.first[leaf])
        shift = (low ^ high).bit_length() - 1
        return float(values_at(np.array([high >> shift << shift], dtype=np.uint64))[0])


class _Search:
    def __init__(self, summary: NumberSummary) -> None:
        self.sketches = summary.rows, summary.people()
        self._counters = [_counter(sketch) for sketch in self.sketches]
        self.open = np.zeros(1, dtype=np.uint64)  # The first keys of the cells to refine.
        self.bits = 64  # Of their width.
        self.rows = 0
        self.found: list[Arrays] = []

    def _children(self) -> tuple[Hashes, Hashes]:
        width = 1 << (self.bits - _BITS)
        first = (self.open[:, None] + np.arange(1 << _BITS, dtype=np.uint64) * np.uint64(width)).ravel()
        return first, first + np.uint64(width - 1)

    def own_counts(self) -> Hashes:
        first, last = self._children()
        counts = [
            below[keys.searchsorted(last, "right")] - below[keys.searchsorted(first)] for keys, below in self._counters
        ]
        return np.array(counts, dtype=np.uint64)

    def refine(self, total: Hashes, least_people: int) -> None:
        first, last = self._children()
        rows, people = total.astype(np.int64)
        self.rows, self.bits = self.rows or int(rows.sum()), self.bits - _BITS
        heavy = (people >= max(2, least_people)) & (rows > FINEST_SHARE * self.rows) & (self.bits > 0)
        self.found.append(tuple(array[(rows > 0) & ~heavy] for array in (first, last, rows, people)))
        self.open = first[heavy]

    def leaves(self, errors: Ints) -> Leaves:
        first, last, rows, people = map(np.concatenate, zip(*self.found, strict=True))
        order = np.argsort(first)
        return Leaves(first[order], last[order], rows[order], people[order], *map(int, errors))


def _counter(sketch: RankSketch) -> tuple[Hashes, Ints]:
    return keys_of(sketch.values), np.append(0, np.cumsum(sketch.weights))


def search_grid(step: Step, summaries: Sequence[NumberSummary]) -> list[Leaves]:
    """Return the party's leaves for each summary. In a pool all are refined together, one depth an exchange."""
    searches = step.once("grid", lambda: [_Search(summary) for summary in summaries])
    while active := [search for search in searches if len(search.open)]:
        totals = step.total(f"grid cells of {active[0].bits} bits", partial(_own_counts, active))
        for search, total in zip(active, totals, strict=True):
            search.refine(total, step.rules.min_cell_rows)
    (errors,) = step.total(
        "grid errors", lambda: (np.array([[k.error for k in search.sketches] for search in searches], dtype=np.uint64),)
    )
    return [search.leaves(own) for search, own in zip(searches, errors, strict=True)]


def _own_counts(searches: Sequence[_Search]) -> Arrays:
    return tuple(search.own_counts() for search in searches)
