"""Choose smr-exact's next beta.

The fit of a round's representatives is the usual answer. With a non-canonical link the rounds then converge
only linearly, as Fisher scoring does, so slow progress is extrapolated from the last rounds (Anderson mixing).
"""

import numpy as np

from smr_common.arrays import Floats
from smr_server._kinds.glm.surrogate import Surrogate

_MEMORY = 8
_SLOW = 0.05  # A step is slow if it is over this share of the one before.
_WILD = 30  # A fit that lies this many Fisher steps away has left the region where the points are faithful.
# A pool or an imputed fit starts far from the estimate, where slow steps are not yet linear convergence and
# extrapolation misleads. So these wait for a step of under this many standard errors.
_NEAR = 0.5
_CAREFUL_ITERATIONS = 3


def first_estimate(surrogate: Surrogate, flat: Floats) -> Floats:
    estimate = _trusted_fit(surrogate, flat)
    return surrogate.solve(flat, _CAREFUL_ITERATIONS)[0] if estimate is None else estimate


def _trusted_fit(surrogate: Surrogate, beta: Floats) -> Floats | None:
    estimate, settled = surrogate.solve(beta)
    fisher = np.linalg.norm(surrogate.score(beta) @ surrogate.covariance_root(beta))
    return estimate if settled and np.linalg.norm(surrogate.whiten(beta, estimate - beta)) <= _WILD * fisher else None


class Stepper:
    def __init__(self, *, starts_far: bool) -> None:
        self._starts_far = starts_far
        self._rounds: list[tuple[Floats, Floats]] = []  # Each beta, with the fit that it led to.
        self._score = np.zeros(0)
        self._careful = False  # Once a fit has raised the deviance, only single Fisher steps are taken.

    def advance(self, surrogate: Surrogate, beta: Floats, dispersion: float) -> Floats:
        """Return the next beta after a round that lowered the deviance."""
        self._score = surrogate.score(beta)
        fit = None if self._careful else _trusted_fit(surrogate, beta)
        if fit is None:
            root = surrogate.covariance_root(beta)
            fit = beta + root @ (self._score @ root)
        self._rounds = [*self._rounds[-_MEMORY:], (beta, fit)]
        betas, fits = map(np.array, zip(*self._rounds, strict=True))
        steps = surrogate.whiten(beta, fits - betas)
        if self._starts_far and not (len(steps) > 1 and np.linalg.norm(steps[-2]) < _NEAR * np.sqrt(dispersion)):
            self._rounds = self._rounds[-1:]
            return fit
        if len(steps) < 2 or np.linalg.norm(steps[-1]) <= _SLOW * np.linalg.norm(steps[-2]):
            return fit
        mixture = np.linalg.lstsq(np.diff(steps, axis=0).T, steps[-1], rcond=1e-6)[0]
        mixed: Floats = fit - mixture @ np.diff(fits, axis=0)
        return mixed if self._score @ (mixed - beta) > 0 else fit

    def shorten(self, surrogate: Surrogate, beta: Floats, best: Floats) -> Floats:
        """Return a point between `best` and a beta that raised the deviance, near where the slope is zero."""
        if not self._careful:
            self._rounds, self._careful = [], True
        step = beta - best
        before, after = self._score @ step, surrogate.score(beta) @ step
        return best + step * (float(np.clip(before / (before - after), 0.1, 0.6)) if before > 0 > after else 0.5)
