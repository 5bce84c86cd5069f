"""Minimise a quadratic under the elastic net's penalty, exactly, by an active-set method (Lee and others, 2007)."""

import numpy as np

from smr_common.arrays import Floats

_JITTER = 1e-11  # Of the diagonal. Columns that repeat one another then share their coefficient.


def minimum(hessian: Floats, pull: Floats, lasso: Floats, start: Floats) -> Floats:
    """Return the b that minimises b' hessian b / 2 - pull' b + lasso' |b|. A ridge is part of the `hessian`."""
    jitter = _JITTER * np.diag(hessian)
    hessian, pull = hessian + np.diag(jitter), pull + jitter * start
    b, signs, is_free = start.copy(), np.sign(start), lasso == 0
    for _ in range(20 * len(b) + 100):
        active = (signs != 0) | is_free
        goal = np.zeros_like(b)
        goal[active] = np.linalg.solve(hessian[np.ix_(active, active)], (pull - lasso * signs)[active])
        if (crosses := (goal * signs < 0) & ~is_free).any():  # Go as far as the first of them, which leaves.
            shares = np.where(crosses, b / np.where(crosses, b - goal, 1.0), np.inf)
            b += shares.min() * (goal - b)
            b[shares.argmin()] = signs[shares.argmin()] = 0.0
            continue
        b, slope = goal, pull - hessian @ goal
        excess = np.where(active, 0.0, np.abs(slope) - lasso * (1 + 1e-9))
        if excess.max() <= 0:
            break
        signs[excess.argmax()] = np.sign(slope[excess.argmax()])
    return b
