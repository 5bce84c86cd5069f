"""Join a grid's cells into the bins that may leave. Every member of a pool gets the same.

Invariants:
- Each bin has at least `min_cell_rows` people, and the outermost two are open-ended.
- A value leaves only if that many people share it. The least or greatest leaves only if a tenth of the rows do.
- With enough rows the counts are rounded, so that two histograms of nearly the same rows differ in few places.
"""

from dataclasses import dataclass
from math import ceil

import numpy as np

from smr_client.kinds.describe.grid_search import FINEST_SHARE, Leaves, values_at
from smr_common.arrays import Floats, Ints
from smr_common.kinds.describe.histogram import Histogram

_BIN_SHARE, _EXTREME_SHARE = 0.01, 0.1


@dataclass
class _Bin:
    start: int  # Its first leaf.
    rows: int = 0
    people: int = 0
    tie: int | None = None  # The leaf whose one value nearly all of its rows have.


@dataclass(frozen=True)
class Binned:
    histogram: Histogram
    people: Floats  # Of each bin, and then of each value told.
    starts: Ints  # Each bin's first leaf.


def bin_leaves(leaves: Leaves, min_cell_rows: int) -> Binned:
    rows, least = int(leaves.rows.sum()), min_cell_rows + 2 * leaves.people_error
    finest = int(FINEST_SHARE * rows)
    strays = max(finest, ceil((least - 1) * rows / max(1, leaves.people.sum())))
    bins = _join(leaves, least, finest, strays)
    for end in (bins[0], bins[-1]):
        if end.tie is not None and (leaves.rows[end.tie] < _EXTREME_SHARE * rows or leaves.people[end.tie] < 2 * least):
            end.tie = None
    unit = finest if finest >= min_cell_rows else 1
    below = np.round(np.cumsum([each.rows for each in bins[:-1]]) / unit) * unit
    values = values_at(leaves.first)
    histogram = Histogram(
        edges=np.array([leaves.edge_before(each.start) for each in bins[1:]]),
        counts=np.diff(below.clip(max=rows), prepend=0.0, append=rows),
        ties=np.array([np.nan if each.tie is None else values[each.tie] for each in bins]),
        error=unit // 2 + leaves.rows_error,
        strays=strays,
    )
    people = [each.people for each in bins] + [leaves.people[each.tie] for each in bins if each.tie is not None]
    certain = (np.array(people, dtype=np.float64) - 2 * leaves.people_error).clip(min=1)
    return Binned(histogram, certain, np.array([each.start for each in bins]))


def _join(leaves: Leaves, least: int, finest: int, strays: int) -> list[_Bin]:
    """Go from left to right. A shared value gets a bin of its own, with any few rows that no other bin can take."""
    full = _BIN_SHARE * leaves.rows.sum()
    shared = leaves.tied & (leaves.people >= least) & (leaves.rows > finest)
    bins: list[_Bin] = []
    growing = _Bin(0)
    for leaf, (rows, people) in enumerate(zip(leaves.rows.tolist(), leaves.people.tolist(), strict=True)):
        if shared[leaf] and growing.rows:
            if growing.people >= least and growing.rows > finest:
                bins.append(growing)
                growing = _Bin(leaf)
            elif bins and bins[-1].tie is None:
                _absorb(bins[-1], growing)
                growing = _Bin(leaf)
        if shared[leaf] and growing.rows <= strays:
            growing.tie = leaf
        _absorb(growing, _Bin(leaf, rows, people))
        if shared[leaf] or (growing.people >= least and growing.rows >= full):
            bins.append(growing)
            growing = _Bin(leaf + 1)
    if not bins or (growing.people >= least and growing.rows > finest):
        return [*bins, growing]
    _absorb(bins[-1], growing)
    if growing.rows > strays:
        bins[-1].tie = None
    return bins


def _absorb(target: _Bin, other: _Bin) -> None:
    target.rows += other.rows
    target.people += other.people
