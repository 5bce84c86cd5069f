"""A number's histograms over the rounds. Where wide bounds leave a quantile in a crowded bin, the next are finer."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from smr_common.arrays import Floats
from smr_common.kinds.private_describe.releases import BINS
from smr_common.protocol.noise_options import Bound

QUARTILES = (0.25, 0.5, 0.75)
_CROWDED = 0.15  # Of the values.


def edges_of(bound: Bound) -> Floats:
    return np.linspace(bound.low, bound.high, BINS + 1)


def cleaned(histogram: Floats, total: float) -> Floats:
    """Return the nearest counts that are not negative and add up to `total`."""
    descending = np.sort(histogram)[::-1]
    shifts = (np.cumsum(descending) - total) / np.arange(1, len(histogram) + 1)
    return np.asarray(np.maximum(histogram - shifts[descending > shifts][-1], 0.0))


def shares_below(histogram: Floats, total: float) -> Floats:
    """Return the share of the values below each edge, which always grows."""
    counts = cleaned(histogram, total)
    return np.asarray(np.append(0.0, np.cumsum(counts / counts.sum())) + np.linspace(0, 1e-12, BINS + 1))


@dataclass(frozen=True)
class Counts:
    edges: Floats
    counts: Floats  # (groups, bins)
    noise: float


@dataclass
class Bins:
    drawn: Counts  # In bins of one width.
    finest: Counts
    values: float  # In all groups.

    @classmethod
    def even(cls, bound: Bound, counts: Floats, noise: float, values: float) -> Self:
        first = Counts(edges_of(bound), counts, noise)
        return cls(first, first, max(1.0, values))

    def _crowded(self, probabilities: Sequence[float]) -> tuple[Floats, Floats]:
        """Return the shares below the edges, and the widths of the crowded bins in which a quantile lies."""
        below = shares_below(self.finest.counts.sum(axis=0), self.values)
        bins = (below.searchsorted([*QUARTILES, *probabilities]) - 1).clip(0, BINS - 1)
        by_noise = 3 * self.finest.noise * np.sqrt(len(self.finest.counts)) / self.values
        return below, np.diff(self.finest.edges)[bins[np.diff(below)[bins] > max(_CROWDED, by_noise)]]

    def next_edges(self, probabilities: Sequence[float]) -> Floats:
        """Return the same edges again, or else edges with about as many values between each two."""
        (below, widths), edges = self._crowded(probabilities), self.finest.edges
        if not len(widths):
            return edges
        # Crowded bins get twice their share of the new edges.
        mass = np.diff(below) * (1 + (np.diff(below) > _CROWDED))
        return np.interp(np.linspace(0, mass.sum(), BINS + 1), np.append(0.0, np.cumsum(mass)), edges)

    def add(self, new: Counts) -> None:
        """Counts in the same bins are averaged, each by its precision."""
        old = self.finest
        if np.array_equal(old.edges, new.edges):
            share = old.noise**2 / (old.noise**2 + new.noise**2)
            new = Counts(new.edges, old.counts + share * (new.counts - old.counts), new.noise * np.sqrt(share))
            self.drawn = new if self.drawn is old else self.drawn
        self.finest = new

    def doubt(self, probabilities: Sequence[float]) -> float:
        """Return the width of a crowded bin that blurs a quantile, or 0 if none is wide beside the quartiles' range."""
        below, widths = self._crowded(probabilities)
        q1, _, q3 = np.interp(QUARTILES, below, self.finest.edges)
        return float(widths[widths > (q3 - q1) / 2].max(initial=0.0))
