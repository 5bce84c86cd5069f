"""Link functions. `eta` is clipped so that a probability stays 1e-13 away from 0 and 1."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from smr_common.arrays import Floats
from smr_common.choices import LinkName


@dataclass(frozen=True)
class Link:
    eta: Callable[[Floats], Floats]  # g(mu)
    mean: Callable[[Floats], tuple[Floats, Floats]]  # mu = G(eta), and G'(eta)


def _logit_mean(eta: Floats) -> tuple[Floats, Floats]:
    odds = np.clip(eta, -30.0, 30.0)
    np.exp(odds, out=odds)
    rest = 1.0 / (1.0 + odds)
    odds *= rest
    rest *= odds
    return odds, rest


def _probit(mu: Floats) -> Floats:
    from scipy.special import ndtri  # SciPy is slow to import.

    return np.asarray(ndtri(mu))


def _probit_mean(eta: Floats) -> tuple[Floats, Floats]:
    from scipy.special import ndtr

    eta = np.clip(eta, -7.35, 7.35)
    return ndtr(eta), np.exp(-0.5 * eta * eta) / np.sqrt(2 * np.pi)


def _cloglog_mean(eta: Floats) -> tuple[Floats, Floats]:
    hazard = np.exp(np.clip(eta, -30.0, 3.4))
    return -np.expm1(-hazard), hazard * np.exp(-hazard)


def _loglog_mean(eta: Floats) -> tuple[Floats, Floats]:
    hazard = np.exp(-np.clip(eta, -3.4, 30.0))
    mu = np.exp(-hazard)
    return mu, hazard * mu


def _cauchit_mean(eta: Floats) -> tuple[Floats, Floats]:
    eta = np.clip(eta, -3e12, 3e12)
    return np.arctan2(1.0, -eta) / np.pi, 1 / (np.pi * (1 + eta * eta))


def _log_mean(eta: Floats) -> tuple[Floats, Floats]:
    mu = np.exp(np.clip(eta, -200.0, 200.0))
    return mu, mu


LINKS = {
    LinkName.IDENTITY: Link(lambda mu: mu, lambda eta: (eta, np.ones_like(eta))),
    LinkName.LOGIT: Link(lambda mu: np.log(mu / (1 - mu)), _logit_mean),
    LinkName.PROBIT: Link(_probit, _probit_mean),
    LinkName.CLOGLOG: Link(lambda mu: np.log(-np.log1p(-mu)), _cloglog_mean),
    LinkName.LOGLOG: Link(lambda mu: -np.log(-np.log(mu)), _loglog_mean),
    LinkName.CAUCHIT: Link(lambda mu: np.tan(np.pi * (mu - 0.5)), _cauchit_mean),
    LinkName.LOG: Link(np.log, _log_mean),
    LinkName.INVERSE: Link(lambda mu: 1 / mu, lambda eta: (1 / eta, -1 / (eta * eta))),
    LinkName.INVERSE_SQUARED: Link(lambda mu: mu**-2.0, lambda eta: (eta**-0.5, -0.5 * eta**-1.5)),
}
