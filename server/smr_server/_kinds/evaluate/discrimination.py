"""The ROC curve and its area, from the parties' counts in bins."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from smr_common.arrays import Floats
from smr_common.kinds.describe.histogram import Histogram
from smr_common.kinds.evaluate.releases import BinSums, Ranking

_STEEPEST, _HALVINGS = 200.0, 40
_DRAWN_POINTS = 60
_ROUNDING = 1e-8  # A threshold lies just under a score that many rows share.


@dataclass(frozen=True)
class Classes:
    """One party's non-events and events, spread over the bins of its histogram."""

    histogram: Histogram
    masses: Floats  # (2, bins of the histogram)

    @classmethod
    def of(cls, sums: BinSums, ranking: Ranking) -> "Classes":
        """Within each of the party's bins, tilt the rows exponentially until a class has the mean rank that was told.

        Of all ways to spread the class, that is the one with the most entropy.
        """
        histogram, starts = Histogram.from_array(ranking.histogram), ranking.starts.astype(np.intp)
        rows, bins = histogram.counts.clip(min=0.5), starts.searchsorted(np.arange(len(histogram.counts)), "right") - 1
        below = np.cumsum(rows) - rows
        places = (below + rows / 2 - below[starts][bins]) / np.add.reduceat(rows, starts)[bins]
        low, high = np.full((2, 2, len(starts)), _STEEPEST) * np.array([-1.0, 1.0])[:, None, None]
        for _ in range(_HALVINGS):
            tilt = (low + high) / 2
            shares = rows * np.exp(tilt[:, bins] * (places - 0.5))
            shares /= np.add.reduceat(shares, starts, axis=1)[:, bins]
            short = np.add.reduceat(shares * places, starts, axis=1) < ranking.places
            low, high = np.where(short, tilt, low), np.where(short, high, tilt)
        return cls(histogram, shares * np.stack([sums.weight - sums.outcome, sums.outcome])[:, bins])


@dataclass(frozen=True)
class Roc:
    area: float
    std_error: float  # Of DeLong, DeLong and Clarke-Pearson (1988), if the weights count trials.
    points: tuple[tuple[float, float], ...]  # The shares of non-events and of events above a threshold.
    scores: Floats  # Thresholds of the linear predictor, in order.
    above: Floats  # (2, scores): the weight of non-events and of events at each or above it.

    @property
    def ks(self) -> float:
        """The Kolmogorov-Smirnov distance between the two classes' scores."""
        shares = self.above / self.above[:, :1]
        return float(np.abs(shares[1] - shares[0]).max())

    def edges(self, weights: Sequence[float]) -> Iterator[tuple[float, Floats]]:
        """Yield the thresholds that come nearest to parting bins of these weights, each with `above`."""
        wanted = np.cumsum(weights[::-1])[-2::-1]
        places = np.abs(self.above.sum(axis=0) - wanted[:, None]).argmin(axis=1) if len(weights) > 1 else ()
        return ((float(self.scores[at]), self.above[:, at]) for at in dict.fromkeys(places) if at)


def roc_of(parties: Sequence[Classes]) -> Roc | None:
    """Return None unless both classes occur. Ties count a half."""
    totals = sum((party.masses.sum(axis=1) for party in parties), np.zeros(2))
    if not (totals > 0).all():
        return None
    knots = np.unique(np.concatenate([np.concatenate([*p.histogram.spans, p.histogram.edges]) for p in parties]))
    below = np.zeros((2, len(knots), 2))  # For each class: just under each knot, and at it.
    for party in parties:
        for event, side in np.ndindex(2, 2):
            below[event, :, side] += party.histogram.likely_below(
                knots, inclusive=bool(side), masses=party.masses[event]
            )
    shares = np.pad(below.reshape(2, -1) / totals[:, None], ((0, 0), (1, 1)))
    shares[:, -1] = 1.0
    steps, middles = np.diff(shares), (shares[:, 1:] + shares[:, :-1]) / 2
    area = float(steps[1] @ middles[0])
    variances = np.array([steps[0] @ (1 - middles[1] - area) ** 2, steps[1] @ (middles[0] - area) ** 2])
    drawn = np.linspace(0, 2, _DRAWN_POINTS)
    curve = (1 - np.interp(drawn, shares.sum(axis=0), own)[::-1] for own in shares)
    points = tuple(zip(*(own.round(4).tolist() for own in curve), strict=True))
    error = float(np.sqrt((variances / np.maximum(totals - 1, 1)).sum().clip(min=0)))
    above = np.column_stack([totals, (totals[:, None] - below[:, :, 0]).clip(min=0)])
    return Roc(area, error, points, np.append(-np.inf, knots - _ROUNDING), above)
