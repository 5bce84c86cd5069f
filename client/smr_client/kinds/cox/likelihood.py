"""Efron's partial likelihood at one beta, and its derivatives. docs/method.md has the equations.

The l-th of d tied events has the denominator `s0 - (l / d) e0`, where s sums `risk` over the risk set and e over the
tied events. For each event time, `a[k]` sums `w (l / d)^k / denominator` and `b[k]` the same over its square, with w
the events' mean weight.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import accumulate
from operator import mul

import numpy as np

from smr_client.design.matrix import Matrix
from smr_client.kinds.cox.sample import Sample
from smr_client.reducer import Reduced, Reducer
from smr_common.arrays import Floats

_LEAST_SHARE = 1e-10  # Of the sum from which a risk set's is subtracted under late entry.
_ROUNDING = 1e-12
_TILE = 2**15


class PartialLikelihood:
    def __init__(self, sample: Sample, beta: Floats) -> None:
        self._sets = sets = sample.risk_sets
        self._x, self._units = sample.x[:-1], sample.rows.units
        eta = np.append(beta, 1.0) @ sample.x
        eta -= sets.components.spread(np.maximum.reduceat(eta, sets.components.starts))
        self._risk: Floats = np.exp(eta)
        self._risk *= sample.weight
        self.observed, self._failed = sample.observed, sample.failed
        s0, e0 = sets.at_risk_and_failing(self._risk)
        if not (s0 > np.maximum(_LEAST_SHARE * sets.not_yet_left(self._risk), 1e-100)).all():
            raise FloatingPointError("A risk set's sum is lost to rounding.")

        denominator, mean_weight = sets.by_event(s0) - sets.fraction * sets.by_event(e0), self._failed / sets.tied
        self._log_likelihoods = np.multiply(eta, self.observed, out=eta)
        self._log_likelihoods[sets.events] -= sets.by_event(mean_weight) * np.log(denominator)

        def by_power(terms: Floats, count: int) -> list[Floats]:
            return [mean_weight * sets.by_time(own) for own in accumulate([sets.fraction] * count, mul, initial=terms)]

        inverse = np.reciprocal(denominator, out=denominator)
        self._a, self._b = by_power(inverse, 1), by_power(inverse**2, 2)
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
        observed[self._sets.events] *= self._sets.by_event(g)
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
            s1[index], e1[index] = self._sets.at_risk_and_failing(column * self._risk)
        return s1, e1

    def _between(self, g: Floats | float) -> Floats:
        (s1, e1), (b0, b1, b2) = self._first_moments, self._b
        between = weighted_products(s1, g * b0, s1)
        if b1.any():
            between += weighted_products(e1, g * b2, e1) - 2 * weighted_products(s1, g * b1, e1)
        return (between + between.T) / 2

    @cached_property
    def _whole_between(self) -> Floats:
        return self._between(1.0)

    @cached_property
    def _varies(self) -> Floats:
        """1 for a column that varies within some risk set, and 0 for one whose sums are only rounding error."""
        squares = np.einsum("ij,ij,j->i", self._x, self._x, self.expected)
        return np.where(squares - np.diag(self._whole_between) <= _ROUNDING * squares, 0.0, 1.0)


def weighted_products(left: Floats, weight: Floats, right: Floats) -> Floats:
    tiles = (slice(start, start + _TILE) for start in range(0, len(weight), _TILE))
    return sum(((left[:, t] * weight[t]) @ right[:, t].T for t in tiles), np.zeros((len(left), len(right))))
