"""Spline bases, column for column those of R's `splines::ns` and `splines::bs`."""

import numpy as np
from scipy.interpolate import BSpline

from smr_common.arrays import Floats


def natural_spline(x: Floats, knots: list[float], ends: list[float], intercept: bool) -> Floats:
    """Return the basis as (columns, rows). It is linear beyond the boundary knots."""
    all_knots = np.array([ends[0]] * 4 + knots + [ends[1]] * 4)
    kept = np.eye(len(all_knots) - 4)[:, int(not intercept) :]
    curvature = BSpline(all_knots, kept, 3)(ends, nu=2)
    # The combinations of the B-splines that have no curvature at either end.
    spline = BSpline(all_knots, kept @ np.linalg.qr(curvature.T, mode="complete").Q[:, 2:], 3)
    inside = np.clip(x, ends[0], ends[1])
    basis: Floats = spline(inside)
    beyond = np.flatnonzero(inside != x)
    basis[beyond] += (x - inside)[beyond, None] * spline(inside[beyond], nu=1)
    return np.ascontiguousarray(basis.T)


def b_spline(x: Floats, knots: list[float], ends: list[float], intercept: bool, degree: int) -> Floats:
    """Return the basis as (columns, rows). The outermost polynomials go on beyond the boundary knots."""
    all_knots = np.array([ends[0]] * (degree + 1) + knots + [ends[1]] * (degree + 1))
    kept = np.eye(len(all_knots) - degree - 1)[:, int(not intercept) :]
    return np.ascontiguousarray(BSpline(all_knots, kept, degree)(x).T)
