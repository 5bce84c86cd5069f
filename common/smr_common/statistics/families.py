"""Exponential families, with deviance and AIC as R's `glm()` defines them. All arrays are (rows,)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import inf, lgamma, log, pi

import numpy as np

from smr_common.arrays import Bools, Floats

_MOST_TABULATED = 1_000  # Counts mostly are small, and a table of them is quicker than SciPy.


def _y_log_ratio(y: Floats, mu: Floats) -> Floats:
    """Return y log(y / mu), which is 0 where y is."""
    return y * np.log(np.where(y > 0, y / mu, 1.0))


def _log_gamma(x: Floats) -> Floats:
    if x.size and 1 <= x.min() <= (most := x.max()) <= _MOST_TABULATED and ((whole := x.astype(np.intp)) == x).all():
        return np.array([inf, *map(lgamma, range(1, int(most) + 1))])[whole]
    from scipy.special import gammaln  # SciPy is slow to import.

    return np.asarray(gammaln(x))


class Family(ABC):
    low, high = 0.0, inf  # The mean lies strictly between these.
    estimates_dispersion = False
    has_likelihood = True

    @abstractmethod
    def variance(self, mu: Floats) -> Floats: ...

    @abstractmethod
    def unit_deviance(self, y: Floats, mu: Floats) -> Floats: ...

    @abstractmethod
    def natural(self, mu: Floats) -> tuple[Floats, Floats]:
        """Return theta and b(theta): the quasi-likelihood y theta - b is defined for any y at all."""

    @abstractmethod
    def likelihood_terms(self, y: Floats, weight: Floats, trials: Floats) -> Floats:
        """Return each row's part of the constant that the log-likelihood needs besides the deviance."""

    def batched_deviance(self, y: Floats, mu: Floats) -> Floats:
        """Return the unit deviances of many rows, or their sums over a few rows at a time if that is quicker."""
        return self.unit_deviance(y, mu)

    def minus_twice_likelihood(self, deviance: float, constant: float, rows: int, weight: float) -> float:
        return deviance - 2 * constant

    def admits(self, y: Floats) -> Bools:
        return (y >= self.low) & (y <= self.high)


class Gaussian(Family):
    low = -inf
    estimates_dispersion = True

    def variance(self, mu: Floats) -> Floats:
        return np.ones_like(mu)

    def unit_deviance(self, y: Floats, mu: Floats) -> Floats:
        return np.square(y - mu)

    def natural(self, mu: Floats) -> tuple[Floats, Floats]:
        return mu, mu * mu / 2

    def likelihood_terms(self, y: Floats, weight: Floats, trials: Floats) -> Floats:
        return np.zeros(len(y)) if (weight == 1).all() else np.log(weight)

    def minus_twice_likelihood(self, deviance: float, constant: float, rows: int, weight: float) -> float:
        return rows * (log(2 * pi * deviance / rows) + 1) - constant


class Binomial(Family):
    high = 1.0

    def variance(self, mu: Floats) -> Floats:
        return mu * (1 - mu)

    def unit_deviance(self, y: Floats, mu: Floats) -> Floats:
        chances = y - 1
        if y @ chances:
            return 2 * (_y_log_ratio(y, mu) + _y_log_ratio(1 - y, 1 - mu))
        return np.asarray(-2 * np.log(np.abs(chances + mu)))  # With y at 0 or 1, that is the chance of what happened.

    def batched_deviance(self, y: Floats, mu: Floats) -> Floats:
        chances = y - 1
        if len(y) % 8 or y @ chances:
            return self.unit_deviance(y, mu)
        chances += mu  # Logarithms are dear, so take one of each product of eight.
        return np.asarray(-2 * np.log(np.abs(chances.reshape(8, -1).prod(axis=0))))

    def natural(self, mu: Floats) -> tuple[Floats, Floats]:
        cumulant = -np.log1p(-mu)
        return np.log(mu) + cumulant, cumulant

    def likelihood_terms(self, y: Floats, weight: Floats, trials: Floats) -> Floats:
        mixed = (y > 0) & (y < 1)
        terms = np.zeros(len(y))
        if not mixed.any():
            return terms
        y, weight, trials = y[mixed], weight[mixed], trials[mixed]
        count, hits = np.round(trials), np.round(trials * y)
        ways = _log_gamma(count + 1) - _log_gamma(hits + 1) - _log_gamma(count - hits + 1)
        terms[mixed] = weight / trials * (ways + hits * np.log(y) + (count - hits) * np.log1p(-y))
        return terms


class Poisson(Family):
    def variance(self, mu: Floats) -> Floats:
        return mu

    def unit_deviance(self, y: Floats, mu: Floats) -> Floats:
        return 2 * (_y_log_ratio(y, mu) - (y - mu))

    def natural(self, mu: Floats) -> tuple[Floats, Floats]:
        return np.log(mu), mu

    def likelihood_terms(self, y: Floats, weight: Floats, trials: Floats) -> Floats:
        return weight * (_y_log_ratio(y, np.ones_like(y)) - y - _log_gamma(y + 1))


class QuasiBinomial(Binomial):
    estimates_dispersion, has_likelihood = True, False


class QuasiPoisson(Poisson):
    estimates_dispersion, has_likelihood = True, False


@dataclass(frozen=True)
class NegativeBinomial(Family):
    theta: float

    def variance(self, mu: Floats) -> Floats:
        return mu + mu * mu / self.theta

    def unit_deviance(self, y: Floats, mu: Floats) -> Floats:
        return 2 * (_y_log_ratio(y, mu) - (y + self.theta) * np.log1p((y - mu) / (mu + self.theta)))

    def natural(self, mu: Floats) -> tuple[Floats, Floats]:
        return -np.log1p(self.theta / mu), self.theta * np.log1p(mu / self.theta)

    def likelihood_terms(self, y: Floats, weight: Floats, trials: Floats) -> Floats:
        ways = _log_gamma(y + self.theta) - lgamma(self.theta) - _log_gamma(y + 1)
        return np.asarray(weight * (ways + _y_log_ratio(y, y + self.theta) - self.theta * np.log1p(y / self.theta)))


class _Positive(Family):
    estimates_dispersion = True

    def admits(self, y: Floats) -> Bools:
        return y > 0

    def likelihood_terms(self, y: Floats, weight: Floats, trials: Floats) -> Floats:
        return np.asarray(weight * np.log(y))


class Gamma(_Positive):
    def variance(self, mu: Floats) -> Floats:
        return mu * mu

    def unit_deviance(self, y: Floats, mu: Floats) -> Floats:
        ratio = y / mu
        return 2 * (ratio - 1 - np.log(ratio))

    def natural(self, mu: Floats) -> tuple[Floats, Floats]:
        return -1 / mu, np.log(mu)

    def minus_twice_likelihood(self, deviance: float, constant: float, rows: int, weight: float) -> float:
        shape = weight / deviance
        return -2 * (weight * (shape * (log(shape) - 1) - lgamma(shape) - 0.5) - constant)


class InverseGaussian(_Positive):
    def variance(self, mu: Floats) -> Floats:
        return mu * mu * mu

    def unit_deviance(self, y: Floats, mu: Floats) -> Floats:
        return np.square(y - mu) / (y * mu * mu)

    def natural(self, mu: Floats) -> tuple[Floats, Floats]:
        return -0.5 / (mu * mu), -1 / mu

    def minus_twice_likelihood(self, deviance: float, constant: float, rows: int, weight: float) -> float:
        return weight * (1 + log(2 * pi * deviance / weight)) + 3 * constant
