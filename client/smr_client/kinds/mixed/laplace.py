"""At a site: the Laplace approximation for a binomial or Poisson model, and its exact derivatives.

docs/method.md has the notation. A capital letter is a sum over a group's rows.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from smr_client.design.design_info import DesignInfo
from smr_client.reducer import Reduced
from smr_client.work.groups import GroupedTile, Groups, TileSums, scan
from smr_client.work.model_rows import ModelRows
from smr_common.arrays import Floats, Ints
from smr_common.choices import FamilyName, LinkName
from smr_common.formula.spelling import spell
from smr_common.protocol.likelihood_sums import derivative_shapes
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
    precision: Floats


def laplace(rows: ModelRows, groups: Groups, shifted: Floats, v: float, holders: Ints) -> tuple[Reduced, Modes]:
    """`shifted` is beta for the shifted design. `holders` numbers the groups that are too small to dominate a sum."""
    design, p = rows.design, rows.design.p
    b = _modes(rows, groups, shifted, v)
    r, h, t, w, w1, w2 = scan(rows, groups, partial(_scalars, design, shifted), b[None])[0].T
    d, e = 1 + v * h, 1 + v * w
    half = v / (2 * e)
    vectors, sums = scan(rows, groups, partial(_vectors, design, shifted), np.array([b, half, half * v * w1 / d]))
    h_x, w1_x, c_x = (np.pad(part, ((0, 0), (0, 1))) for part in np.split(vectors, 3, axis=1))
    unit = np.broadcast_to(np.eye(1, p + 1, p), h_x.shape)  # The direction of v. All that follows is (groups, p + 1).

    r_slope = -(h_x + (h * r)[:, None] * unit) / d[:, None]
    b_slope = v * r_slope + r[:, None] * unit
    w_slope = w1_x + w1[:, None] * b_slope
    log_e_slope = (v * w_slope + w[:, None] * unit) / e[:, None]
    c = half * (w2 - v * w1 * t / d)
    parts = (r / d, h_x), (0.5 / e, w_slope), (half * w1 / d, r_slope), (r * r * h / d / 2, unit)
    with_v, ones = sum((weight[:, None] * part for weight, part in parts), np.zeros(())), np.ones(len(b))

    sums = watching_groups(rows, sums, half * w1 / d - r, holders)
    sums = sums.with_groups("value", holders, (b * b / (v or np.inf) + np.log(e)) / 2)
    sums = sums.with_groups("gradient", holders, ones / 2, log_e_slope - (r * r)[:, None] * unit)
    for weights, left, right in (
        (2 * ones, unit, with_v),
        (2 * ones, c_x + c[:, None] / 2 * b_slope, b_slope),
        (-v / d, h_x, h_x),
        (-ones / 2, log_e_slope, log_e_slope),
    ):
        sums = sums.with_groups("hessian", holders, weights, left, right)
    return with_precisions(sums, w / e, holders), Modes(b, e, b_slope, log_e_slope, w / e)


def watching_groups(rows: ModelRows, sums: Reduced, scores: Floats, holders: Ints) -> Reduced:
    return sums.watching("groups", np.square(scores), holders, spell(rows.design.model.fit.formula.groups[0]))


def with_precisions(sums: Reduced, precisions: Floats, holders: Ints) -> Reduced:
    for power in (1, 2):
        sums = sums.with_groups("precisions", holders, precisions**power, at=(power - 1,))
    return sums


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
    return TileSums(tile.totals(*row_terms(design, shifted, tile)[2:]))


def _vectors(design: DesignInfo, shifted: Floats, tile: GroupedTile) -> TileSums:
    eta, mu, r, h, t, w, w1, w2 = row_terms(design, shifted, tile)
    c, rows, x = tile.given[1] * w2 - tile.given[2] * t, tile.rows, slice(-1)
    sums = tile.reducer(derivative_shapes(design.p))
    sums.watch("weights", w)
    sums.watch("residuals", minus_r := -r)
    sums.add("value", design.model.glm.deviances(rows.y, mu, rows.weight, (eta, r), in_batches=False) / 2)
    sums.add("gradient", minus_r, 1, (x,))
    sums.add("hessian", h + c, 2, (x, x))
    return TileSums(tile.design_totals(h, w1, c), sums)
