"""Pooled quantiles from the parties' histograms, each with a bound on its error."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from smr_common.arrays import Floats
from smr_common.kinds.describe.histogram import Histogram

TOLERANCE = 0.03
_NEAR_TIE, _NEAR_ROUND = 0.005, 0.002  # How far an estimate may move to a shared value, and to a rounder one.


@dataclass(frozen=True)
class Quantile:
    value: float
    error: float  # For certain, it is the quantile of a probability this near to the one asked for.


class PooledHistogram:
    def __init__(self, histograms: Sequence[Histogram], unseen: float = 0.0) -> None:
        """`unseen` is the most rows that no histogram holds."""
        self._parts = histograms
        self.rows, self._unseen = sum(part.rows for part in histograms), unseen
        self._knots = np.unique(np.concatenate([np.concatenate([*part.spans, part.edges]) for part in histograms]))
        self._ties = np.unique(np.concatenate([part.ties[~np.isnan(part.ties)] for part in histograms]))
        limits = np.stack([self.share_below(self._knots, inclusive=side) for side in (False, True)], axis=1)
        self._shares = np.maximum.accumulate(limits.ravel())  # Just under each knot, and at it.

    @property
    def is_of_whole_numbers(self) -> bool:
        """Whether most rows are known to share whole values."""
        whole = sum(part.counts[part.ties == np.round(part.ties)].sum() for part in self._parts)
        return bool(whole > self.rows / 2)

    def share_below(self, x: Floats, *, inclusive: bool = False) -> Floats:
        return np.asarray(sum(part.likely_below(x, inclusive=inclusive) for part in self._parts) / self.rows)

    def most_outside(self, low: float, high: float) -> float:
        """Return the largest share of the rows in the histograms that can lie below `low`, or at `high` and above."""
        ends = np.array([low, np.nextafter(high, -np.inf)])
        fewest, most = np.sum([part.bounds(ends) for part in self._parts], axis=0)
        return float(min(1.0, (most[0] + self.rows - fewest[1]) / self.rows))

    def interpolate(self, probability: float) -> float:
        after = int(self._shares.searchsorted(probability).clip(1, len(self._shares) - 1))
        (under, over), (low, high) = self._shares[after - 1 : after + 1], self._knots[[(after - 1) // 2, after // 2]]
        share = (probability - under) / (over - under) if over > under else 0.0
        return float(low if low == high else low * (1 - share) + high * share)

    def quantile(self, probability: float) -> Quantile:
        """Prefer a value that rows share, then the roundest near the estimate, then any whose bound is good enough."""
        estimate = self.interpolate(probability)
        rounded = np.array([0.0, *(float(f"{estimate:.{digits}e}") for digits in range(17))])
        ties, knots = (x[np.argsort(self._miss(x, probability), kind="stable")] for x in (self._ties, self._knots))
        near = [x[self._miss(x, probability) <= most] for x, most in ((ties, _NEAR_TIE), (rounded, _NEAR_ROUND))]
        candidates = np.concatenate([*near, [estimate], knots])
        errors = self._error(candidates, probability)
        best = int((errors <= TOLERANCE).argmax())
        return Quantile(float(candidates[best]), float(errors[best]))

    def _miss(self, x: Floats, probability: float) -> Floats:
        under, over = self.share_below(x), self.share_below(x, inclusive=True)
        return np.asarray(np.maximum(under - probability, probability - over).clip(min=0))

    def _error(self, x: Floats, probability: float) -> Floats:
        fewest, most = np.sum([part.bounds(x) for part in self._parts], axis=0)
        rows = self.rows + self._unseen
        return np.asarray(
            np.maximum(probability - fewest / rows, (most + self._unseen) / rows - probability).clip(min=0)
        )
