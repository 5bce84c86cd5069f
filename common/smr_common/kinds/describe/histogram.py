"""A party's counts in bins, and what they say of the rows below any value."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smr_common.arrays import Floats
from smr_common.protocol.wire.envelopes import rejected

WIDTH = 6  # Of `Histogram.to_array`.
MOST_BINS = 256  # Each has over a 200th of the rows.


@dataclass(frozen=True)
class Histogram:
    """Bin i runs from `edges[i - 1]` up to but not including `edges[i]`. The outermost two are open-ended."""

    edges: Floats  # (bins - 1,)
    counts: Floats
    ties: Floats  # The value that a bin's rows share, or NaN.
    error: float  # The most by which the count below an edge is wrong.
    strays: float  # The most rows of a tied bin that lie below its value. Only in the last can as many lie above.

    def to_array(self) -> Floats:
        tied = ~np.isnan(self.ties)
        columns = (np.append(0.0, self.edges), self.counts, tied, np.nan_to_num(self.ties), self.error, self.strays)
        return np.stack(np.broadcast_arrays(*columns), axis=1).astype(np.float64)

    @classmethod
    def from_array(cls, array: Floats) -> "Histogram":
        if array.shape[1:] != (WIDTH,) or not len(array):
            raise rejected("wrong shape: a histogram without bins")
        edges, counts, tied, values, error, strays = array.T
        found = cls(edges[1:], counts, np.where(tied > 0, values, np.nan), error[0], strays[0])
        outside = (found.ties[1:] < found.edges) | (found.ties[:-1] >= found.edges)
        if (edges[2:] <= edges[1:-1]).any() or outside.any() or min(*counts, error[0], strays[0]) < 0:
            raise rejected("a histogram whose bins are out of order, or whose counts are negative")
        return found

    @property
    def rows(self) -> float:
        return float(self.counts.sum())

    @cached_property
    def spans(self) -> tuple[Floats, Floats]:
        """Return where each bin's rows are taken to start and end. An open bin is as wide as its neighbour."""
        edges = self.edges if len(self.edges) else np.zeros(1)
        with np.errstate(over="ignore"):
            widths = np.diff(edges) if len(edges) > 1 else np.abs(edges) / 8
            outer = np.nan_to_num([edges[0] - widths[0], edges[-1] + widths[-1]])
        low, high = np.append(outer[0], self.edges), np.append(self.edges, outer[1])
        return np.where(np.isnan(self.ties), low, self.ties), np.where(np.isnan(self.ties), high, self.ties)

    @property
    def is_informative(self) -> bool:
        return len(self.edges) > 0 or not np.isnan(self.ties[0])

    def likely_below(self, x: Floats, *, inclusive: bool, masses: Floats | None = None) -> Floats:
        """Interpolate the rows below each x, or else the given mass of each bin."""
        masses = self.counts if masses is None else masses
        at = self.edges.searchsorted(x, "right")
        low, high = (ends[at] for ends in self.spans)
        with np.errstate(all="ignore"):
            share = np.where(high > low, (x / 2 - low / 2) / (high / 2 - low / 2), (x >= low) if inclusive else x > low)
        return np.asarray(np.append(0.0, np.cumsum(masses))[at] + masses[at] * np.nan_to_num(share).clip(0, 1))

    def bounds(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the fewest rows that can be at most x, and the most that can be under it."""
        at = self.edges.searchsorted(x, "right")
        before, counts, ties = np.append(0.0, np.cumsum(self.counts))[at], self.counts[at], self.ties[at]
        few = np.minimum(counts, self.strays)
        fewest = before + np.where(x >= ties, counts - few * (at == len(self.edges)), 0.0)
        most = before + np.where(x == np.append(-np.inf, self.edges)[at], 0.0, np.where(x <= ties, few, counts))
        return (fewest - self.error).clip(min=0), (most + self.error).clip(max=self.rows)
