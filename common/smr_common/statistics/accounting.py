"""Between (epsilon, delta) and the rho of zero-concentrated differential privacy (zCDP), which adds up.

The conversion is that of Canonne, Kamath and Steinke (2020). It holds at every order alpha, so the best of a
grid is sound. It uses nine tenths of delta. The last tenth is kept for the selection of levels.
"""

from functools import lru_cache
from math import log, log1p

SELECTION_SHARE = 0.1
_ORDERS = [1 + 10 ** (step / 100) for step in range(-400, 700)]


def _excess(alpha: float, delta: float) -> float:
    """Return epsilon less alpha rho."""
    return log1p(-1 / alpha) - (log((1 - SELECTION_SHARE) * delta) + log(alpha)) / (alpha - 1)


@lru_cache(maxsize=256)
def rho_of(epsilon: float, delta: float) -> float:
    return max((epsilon - _excess(alpha, delta)) / alpha for alpha in _ORDERS)


def epsilon_of(rho: float, delta: float) -> float:
    return max(0.0, min(alpha * rho + _excess(alpha, delta) for alpha in _ORDERS)) if rho > 0 else 0.0
