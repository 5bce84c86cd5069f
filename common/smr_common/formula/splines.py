"""The natural cubic spline basis, column for column that of R's `splines::ns`."""

import numpy as np
from scipy.interpolate import BSpline

from smr_common.arrays import Floats


def natural_spline(x: Floats, knots: list[float], ends: list[float]) -> Floats:
    """Return the basis as (len(knots) + 1, rows). It is linear beyond the boundary knots."""
    all_knots = np.array([ends[0]] * 4 + knots + [ends[1]] * 4)
    count = len(all_knots) - 4
    curvature = BSpline(all_knots, np.eye(count), 3)(ends, nu=2)[:, 1:]
    # The combinations of all B-splines but the first that have no curvature at either end.
    natural = np.linalg.qr(curvature.T, mode="complete").Q[:, 2:]
    spline = BSpline(all_knots, np.vstack([np.zeros(count - 3), natural]), 3)
    inside = np.clip(x, ends[0], ends[1])
    basis: Floats = spline(inside)
    beyond = np.flatnonzero(inside != x)
    basis[beyond] += (x - inside)[beyond, None] * spline(inside[beyond], nu=1)
    return np.ascontiguousarray(basis.T)
