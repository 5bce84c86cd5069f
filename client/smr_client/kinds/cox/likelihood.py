"""Efron's partial likelihood at one beta, and its derivatives. docs/method.md has the equations.

The l-th of d tied events has the denominator `s0 - (l / d) e0`, where s sums `risk` over the risk set and e over the
tied events. For each event time, `a[k]` sums `w (l / d)^k / denominator` and `b[k]` the same over its square, with w
the events' mean weight.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from smr_client.design.matrix import Matrix
from smr_client.kinds.cox.sample import Sample
from smr_client.reducer import Reduced, Reducer
from smr_common.arrays import Floats

_LEAST_SHARE = 1e-10  # Of the sum from which a risk set's is subtracted under late entry.
_ROUNDING = 1e-12
_TILE = 2**14


class PartialLikelihood:
    def __init__(self, sample: Sample, beta: Floats) -> None:
        self._sets = sets = sample.risk_sets
        self._x, self._units = sample.x[:-1], sample.rows.units
        eta = np.append(beta, 1.0) @ sample.x
        eta -= np.maximum.reduceat(eta, np.flatnonzero(np.diff(sets.component, prepend=-1)))[sets.component]
        self._risk: Floats = sample.weight * np.exp(eta)
        self.observed: Floats = sample.weight * sets.event
        s0, e0, time = sets.at_risk(self._risk), sets.failing(self._risk), sets.event_time
        if not (s0 > np.maximum(_LEAST_SHARE * sets.not_yet_left(self._risk), 1e-100)).all():
            raise FloatingPointError("A risk set's sum is lost to rounding.")

        fraction = (np.arange(len(time)) - (np.cumsum(sets.tied) - sets.tied)[time]) / sets.tied[time]
        denominator = s0[time] - fraction * e0[time]
        self._failed = sets.failing(sample.weight)
        mean_weight = (self._failed / sets.tied)[time]
        self._log_likelihoods = self.observed * eta
        self._log_likelihoods[sets.events] -= mean_weight * np.log(denominator)
        self._a = [sets.by_time(mean_weight * fraction**k / denominator) for k in range(2)]
        self._b = [sets.by_time(mean_weight * fraction**k / denominator**2) for k in range(3)]
        self.expected = self._expected(1.0)  # Each row's events, as the model has them.

    @cached_property
    def sums(self) -> Reduced:
        """The `log likelihood`, `score` and `information`."""
        residuals = self.residuals()

        def add(sums: Reducer, tile: slice) -> None:
            sums.watch("expected", expected := self.expected[tile])
            sums.watch("residuals", own := residuals[tile])
            sums.add("log likelihood", self._log_likelihoods[tile])
            sums.add("score", own, 1)
            sums.add("information", expected, 2)

        return self._reduced(add, information=self._whole_between)

    def sums_in_time(self, g: Floats) -> Reduced:
        """Multiply each event time's terms by `g` there, and for the `information` by its square."""
        residuals, once, twice = self.residuals(g), self._expected(g), self._expected(g * g)

        def add(sums: Reducer, tile: slice) -> None:
            sums.watch("residuals in time", own := residuals[tile])
            sums.add("score", own, 1)
            sums.add("cross_information", once[tile], 2)
            sums.add("information", twice[tile], 2)

        return self._reduced(add, cross_information=self._between(g), information=self._between(g * g))

    def _reduced(self, add: Callable[[Reducer, slice], None], **between: Floats) -> Reduced:
        """`between` has, for each information, the part that lies between the risk sets' means and is taken off."""

        def of_tile(tile: slice) -> Reduced:
            x = self._x[:, tile] if self._varies.all() else self._x[:, tile] * self._varies[:, None]
            add(sums := Reducer(None if self._units is None else self._units[tile], Matrix.of(x)), tile)
            return sums.done()

        found = Reduced.join(of_tile(slice(at, at + _TILE)) for at in range(0, max(1, len(self.expected)), _TILE))
        kept = np.outer(self._varies, self._varies)
        return found.derived(lambda sums: {name: sums[name] - part * kept for name, part in between.items()})

    def residuals(self, g: Floats | None = None) -> Floats:
        """Return the martingale residuals, times the prior weights."""
        if g is None:
            return self.observed - self.expected
        observed = self.observed.copy()
        observed[self._sets.events] *= g[self._sets.event_time]
        return observed - self._expected(g)

    def score_residuals(self) -> Floats:
        """Return (p, rows): each row's part of the score, as the sandwich needs it."""
        sets, (a0, a1), (b0, b1, b2) = self._sets, self._a, self._b
        residuals = self._x * self.residuals()
        for row, s1, e1 in zip(residuals, *self._first_moments, strict=True):
            row += self._risk * sets.while_at_risk(s1 * b0 - e1 * b1, s1 * b1 - e1 * b2)
            row[sets.events] -= self.observed[sets.events] * ((s1 * a0 - e1 * a1) / self._failed)[sets.event_time]
        return residuals * self._varies[:, None]

    def _expected(self, g: Floats | float) -> Floats:
        return self._risk * self._sets.while_at_risk(g * self._a[0], g * self._a[1])

    @cached_property
    def _first_moments(self) -> tuple[Floats, Floats]:
        s1, e1 = np.empty((2, len(self._x), self._sets.size))
        for index, column in enumerate(self._x):
            weighted = column * self._risk
            s1[index], e1[index] = self._sets.at_risk(weighted), self._sets.failing(weighted)
        return s1, e1

    def _between(self, g: Floats | float) -> Floats:
        (s1, e1), (b0, b1, b2) = self._first_moments, self._b
        between = _products(s1, g * b0, s1)
        if b1.any():
            between += _products(e1, g * b2, e1) - 2 * _products(s1, g * b1, e1)
        return (between + between.T) / 2

    @cached_property
    def _whole_between(self) -> Floats:
        return self._between(1.0)

    @cached_property
    def _varies(self) -> Floats:
        """1 for a column that varies within some risk set, and 0 for one whose sums are only rounding error."""
        squares = np.einsum("ij,ij,j->i", self._x, self._x, self.expected)
        return np.where(squares - np.diag(self._whole_between) <= _ROUNDING * squares, 0.0, 1.0)


def _products(left: Floats, weight: Floats, right: Floats) -> Floats:
    tiles = (slice(start, start + _TILE) for start in range(0, len(weight), _TILE))
    return sum(((left[:, t] * weight[t]) @ right[:, t].T for t in tiles), np.zeros((len(left), len(right))))
