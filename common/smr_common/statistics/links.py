"""Link functions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from smr_common.arrays import Floats
from smr_common.choices import LinkName


@dataclass(frozen=True)
class Link:
    eta: Callable[[Floats], Floats]  # g(mu)
    inverse: Callable[[Floats], tuple[Floats, Floats]]  # mu = G(eta), and G'(eta)
    bounds: tuple[float, float] | None = None  # On eta. They keep a probability 1e-13 away from 0 and 1.

    def clip(self, eta: Floats) -> Floats:
        """Return `eta` itself if it is within bounds."""
        if self.bounds is None or not eta.size or self.bounds[0] <= eta.min() <= eta.max() <= self.bounds[1]:
            return eta
        return np.clip(eta, *self.bounds)


def _logit_mean(eta: Floats) -> tuple[Floats, Floats]:
    odds = np.exp(eta)
    rest = 1.0 / (1.0 + odds)
    odds *= rest
    rest *= odds
    return odds, rest


def _probit(mu: Floats) -> Floats:
    from scipy.special import ndtri  # SciPy is slow to import.

    return np.asarray(ndtri(mu))


def _probit_mean(eta: Floats) -> tuple[Floats, Floats]:
    from scipy.special import ndtr

    return ndtr(eta), np.exp(-0.5 * eta * eta) / np.sqrt(2 * np.pi)


def _cloglog_mean(eta: Floats) -> tuple[Floats, Floats]:
    hazard = np.exp(eta)
    return -np.expm1(-hazard), hazard * np.exp(-hazard)


def _loglog_mean(eta: Floats) -> tuple[Floats, Floats]:
    hazard = np.exp(-eta)
    mu = np.exp(-hazard)
    return mu, hazard * mu


def _cauchit_mean(eta: Floats) -> tuple[Floats, Floats]:
    return np.arctan2(1.0, -eta) / np.pi, 1 / (np.pi * (1 + eta * eta))


def _log_mean(eta: Floats) -> tuple[Floats, Floats]:
    mu = np.exp(eta)
    return mu, mu


LINKS = {
    LinkName.IDENTITY: Link(lambda mu: mu, lambda eta: (eta, np.ones_like(eta))),
    LinkName.LOGIT: Link(lambda mu: np.log(mu / (1 - mu)), _logit_mean, (-30.0, 30.0)),
    LinkName.PROBIT: Link(_probit, _probit_mean, (-7.35, 7.35)),
    LinkName.CLOGLOG: Link(lambda mu: np.log(-np.log1p(-mu)), _cloglog_mean, (-30.0, 3.4)),
    LinkName.LOGLOG: Link(lambda mu: -np.log(-np.log(mu)), _loglog_mean, (-3.4, 30.0)),
    LinkName.CAUCHIT: Link(lambda mu: np.tan(np.pi * (mu - 0.5)), _cauchit_mean, (-3e12, 3e12)),
    LinkName.LOG: Link(np.log, _log_mean, (-200.0, 200.0)),
    LinkName.INVERSE: Link(lambda mu: 1 / mu, lambda eta: (1 / eta, -1 / (eta * eta))),
    LinkName.INVERSE_SQUARED: Link(lambda mu: mu**-2.0, lambda eta: (eta**-0.5, -0.5 * eta**-1.5)),
}
