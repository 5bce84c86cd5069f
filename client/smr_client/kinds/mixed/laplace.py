"""At a site: the Laplace approximation for a binomial or Poisson model, and its exact derivatives.

docs/method.md has the notation. A capital letter is a sum over a group's rows.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from smr_client.design.design_info import DesignInfo
from smr_client.work.groups import GroupedTile, Groups, TileSums, scan
from smr_client.work.likelihood_work import Addends
from smr_client.work.model_rows import ModelRows
from smr_common.arrays import Bools, Floats
from smr_common.choices import FamilyName, LinkName
from smr_common.protocol.likelihood_sums import Derivatives
from smr_common.refusals import Code, Refusal

_MOST_PASSES = 200
_SETTLED = 1e-7  # Newton's method converges quadratically, so what is left after such a step is rounding.
_LONGEST_STEP = 3.0
_SPACING = 2e-4


class Modes(NamedTuple):
    """Each group's most likely effect b, and e, which is v over that effect's variance. Slopes are in (beta, v)."""

    b: Floats
    e: Floats
    b_slope: Floats
    log_e_slope: Floats


def laplace(rows: ModelRows, groups: Groups, shifted: Floats, v: float, small: Bools) -> tuple[Addends, Modes]:
    """`shifted` is beta for the shifted design. `small` marks the groups that may not dominate the score."""
    design, p = rows.design, rows.design.p
    b = _modes(rows, groups, shifted, v)
    scalars, deviance, people = scan(rows, groups, partial(_scalars, design, shifted), b[None])
    assert people
    r, h, t, w, w1, w2 = scalars.T
    d, e = 1 + v * h, 1 + v * w
    half = v / (2 * e)
    vectors, whole, _ = scan(rows, groups, partial(_vectors, design, shifted), np.array([b, half, half * v * w1 / d]))
    h_x, w1_x, c_x = (np.pad(part, ((0, 0), (0, 1))) for part in np.split(vectors, 3, axis=1))
    unit = np.eye(1, p + 1, p)[0]  # The direction of v. All that follows is (groups, p + 1).

    r_slope = -(h_x + np.outer(h * r, unit)) / d[:, None]
    b_slope = v * r_slope + np.outer(r, unit)
    w_slope = w1_x + w1[:, None] * b_slope
    log_e_slope = (v * w_slope + np.outer(w, unit)) / e[:, None]
    gradient = np.append(-whole[0], -(r @ r) / 2) + log_e_slope.sum(axis=0) / 2

    c = half * (w2 - v * w1 * t / d)
    with_v = (r / d) @ h_x + (0.5 / e) @ w_slope + (half * w1 / d) @ r_slope + (r * r * h / d).sum() / 2 * unit
    one_side = np.outer(unit, with_v) + (c_x + c[:, None] / 2 * b_slope).T @ b_slope
    hessian = np.pad(whole[1:], (0, 1)) + one_side + one_side.T
    hessian -= (h_x.T * (v / d)) @ h_x + log_e_slope.T @ log_e_slope / 2

    value = (float(deviance) + (b @ b / v if v else 0.0) + np.log(e).sum()) / 2
    precisions = np.array([(w / e).sum(), np.square(w / e).sum()])
    squares = np.square(half * w1 / d - r)
    sums = Derivatives(np.array([value]), gradient, hessian, precisions)
    addends = Addends(sums, people, float(squares.sum()), float(squares[small].max(initial=0.0)))
    return addends, Modes(b, e, b_slope, log_e_slope)


def _modes(rows: ModelRows, groups: Groups, shifted: Floats, v: float) -> Floats:
    """Solve b = v R(b) in every group, by Newton's method within a bracket."""
    b = np.zeros(len(groups))
    low, high = b - np.inf, b + np.inf
    for _ in range(_MOST_PASSES):
        if not v:
            return b
        r, h = scan(rows, groups, partial(_scores, rows.design, shifted), b[None])[0].T
        step = (v * r - b) / (1 + v * h)
        if not np.isfinite(step).all():
            break
        moving = np.abs(step) > _SETTLED
        if not moving.any():
            return np.asarray(b + step)
        low, high = np.where(moving & (step > 0), b, low), np.where(moving & (step < 0), b, high)
        b = b + np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        b = np.where(moving & ((b <= low) | (b >= high)), (low + high) / 2, b)
    raise Refusal(Code.OUT_OF_DOMAIN, detail="The groups' effects do not settle at these coefficients.")


def row_terms(design: DesignInfo, shifted: Floats, tile: GroupedTile) -> tuple[Floats, ...]:
    """Return eta and mu, then r with minus its two derivatives in eta, then w with its two."""
    glm, rows = design.model.glm, tile.rows
    eta = tile.matrix.times(shifted) + tile.given[0]
    mu, w, r = glm.weights(eta, rows.y, rows.weight)
    if glm.family_name is FamilyName.POISSON:
        return eta, mu, r, w, w, w, w, w
    if glm.link_name is LinkName.LOGIT:
        slope = w * (1 - 2 * mu)
        return eta, mu, r, w, slope, w, slope, w * (1 - 6 * mu * (1 - mu))
    (_, w_down, r_down), (_, w_up, r_up) = (glm.weights(eta + s, rows.y, rows.weight) for s in (-_SPACING, _SPACING))
    h, t = np.maximum(r_down - r_up, 0.0) / (2 * _SPACING), (2 * r - r_down - r_up) / _SPACING**2
    return eta, mu, r, h, t, w, (w_up - w_down) / (2 * _SPACING), (w_up + w_down - 2 * w) / _SPACING**2


def _scores(design: DesignInfo, shifted: Floats, tile: GroupedTile) -> TileSums:
    return TileSums(tile.totals(*row_terms(design, shifted, tile)[2:4]))


def _scalars(design: DesignInfo, shifted: Floats, tile: GroupedTile) -> TileSums:
    glm, (eta, mu, *terms) = design.model.glm, row_terms(design, shifted, tile)
    r, w = terms[0], terms[3]
    deviance = glm.deviance(tile.rows.y, mu, tile.rows.weight) + glm.deviance_beyond_bounds(eta, r)
    return TileSums(tile.totals(*terms), deviance, [w, np.abs(r)])


def _vectors(design: DesignInfo, shifted: Floats, tile: GroupedTile) -> TileSums:
    _, _, r, h, t, _, w1, w2 = row_terms(design, shifted, tile)
    c = tile.given[1] * w2 - tile.given[2] * t
    whole = np.vstack([tile.matrix.transposed_times(r), tile.matrix.signed_gram(h + c)[:-1]])[:, :-1]
    return TileSums(tile.design_totals(h, w1, c), whole)
