"""At a site: adaptive Gauss-Hermite quadrature, with the nodes placed as lme4 places them. See docs/method.md.

The gradient is exact. With many nodes the Hessian is that of the integral; with few, it comes from differences.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import special

from smr_client.design.design_info import DesignInfo
from smr_client.kinds.mixed.laplace import laplace, row_terms, watching_groups, with_precisions
from smr_client.reducer import Reduced
from smr_client.work.groups import GroupedTile, Groups, TileSums, scan
from smr_client.work.model_rows import ModelRows
from smr_common.arrays import Floats, Ints
from smr_common.protocol.likelihood_sums import derivative_shapes

_LEAST_VARIANCE = 1e-5  # Below it the Laplace approximation is as good, and these formulas lose their digits.
_MANY_NODES = 15
_STEP = 1e-4  # In standard errors.


def integrated(rows: ModelRows, groups: Groups, beta: Floats, v: float, holders: Ints) -> Reduced:
    """Return the sums with as many nodes as the job asks for. One is the Laplace approximation."""
    shifted, nodes, p = rows.design.shifted(beta), rows.design.model.fit.quadrature, rows.design.p
    if nodes < 2 or v < _LEAST_VARIANCE:
        return laplace(rows, groups, shifted, v, holders)[0]
    found = _quadrature(rows, groups, shifted, v, holders)
    if nodes >= _MANY_NODES:
        return found
    steps = _STEP / np.sqrt(np.maximum(np.abs(found.sums["hessian"].diagonal()), 1e-100))
    steps[-1] = _STEP * max(v, 0.01)
    moved = (
        _quadrature(rows, groups, shifted + np.pad(step[:-1], (0, len(shifted) - p)), v + step[-1], holders)
        for step in np.diag(np.minimum(steps, 1.0))
    )
    gradients = np.array([each.sums["gradient"] for each in moved])
    hessian = (gradients - found.sums["gradient"]) / np.minimum(steps, 1.0)[:, None]
    return found.derived(lambda _: {"hessian": (hessian + hessian.T) / 2})


def _quadrature(rows: ModelRows, groups: Groups, shifted: Floats, v: float, holders: Ints) -> Reduced:
    design, p = rows.design, rows.design.p
    modes = laplace(rows, groups, shifted, v, holders)[1]
    z, weights = hermegauss(design.model.fit.quadrature)
    spread = np.sqrt(v / modes.e)
    b = modes.b + np.outer(z, spread)  # (nodes, groups), as are the next three.
    misfit = np.array([scan(rows, groups, partial(_misfit, design, shifted), node[None])[0][:, 0] for node in b])
    logs = (np.log(weights / weights.sum()) + z**2 / 2)[:, None] - misfit - b**2 / (2 * v)
    posterior = special.softmax(logs, axis=0)

    scores, products, curvature = np.zeros((len(groups), p + 1)), np.zeros((p + 1, p + 1)), np.zeros(len(groups))
    residuals, pull, stretch = np.zeros((3, len(groups)))
    for place, node, share in zip(z, b, posterior, strict=True):
        by_group = scan(rows, groups, partial(_scores, design, shifted), node[None])[0]
        r, own = by_group[:, -1], np.column_stack([by_group[:, :-1], (node**2 / v - 1) / (2 * v)])
        scores += share[:, None] * own
        products += (own.T * share) @ own
        curvature += share * (node**2 / v - 0.5) / v**2
        residuals += share * r
        pull += share * (r - node / v)
        stretch += share * ((r - node / v) * place * spread + 1)
    # The nodes move with the parameters too.
    log_spread_slope = (np.eye(1, p + 1, p) / v - modes.log_e_slope) / 2
    slopes, ones = scores + pull[:, None] * modes.b_slope + stretch[:, None] * log_spread_slope, np.ones(len(groups))

    sums = scan(rows, groups, partial(_information, design, shifted), np.vstack([modes.b, b, posterior]))[1]
    sums = watching_groups(rows, sums, residuals, holders)
    sums = sums.with_groups("value", holders, np.log(modes.e) / 2 - special.logsumexp(logs, axis=0))
    sums = sums.with_groups("gradient", holders, -ones, slopes).with_groups("hessian", holders, ones, scores, scores)
    sums = sums.with_groups("hessian", holders, curvature, at=(-1, -1))
    return with_precisions(sums, modes.precision, holders).derived(lambda own: {"hessian": own["hessian"] - products})


def _misfit(design: DesignInfo, shifted: Floats, tile: GroupedTile) -> TileSums:
    """Half of each group's deviance."""
    glm, y = design.model.glm, tile.rows.y
    mu = glm.mean(tile.matrix.times(shifted) + tile.given[0])[0]
    rest = special.rel_entr(1 - y, 1 - mu) if glm.family_name.is_binomial else mu - y
    return TileSums(tile.totals(tile.rows.prior * (special.rel_entr(y, mu) + rest)))


def _scores(design: DesignInfo, shifted: Floats, tile: GroupedTile) -> TileSums:
    r = row_terms(design, shifted, tile)[2]
    return TileSums(np.hstack([tile.design_totals(r), tile.totals(r)]))


def _information(design: DesignInfo, shifted: Floats, tile: GroupedTile) -> TileSums:
    """The tile is given the modes, then the nodes, then their shares."""
    terms, sums = row_terms(design, shifted, tile), tile.reducer(derivative_shapes(design.p))
    sums.watch("weights", terms[5])
    sums.watch("residuals", terms[2])
    nodes = zip(*np.split(tile.given[1:], 2), strict=True)
    h = sum(share * row_terms(design, shifted, replace(tile, given=node[None]))[3] for node, share in nodes)
    sums.add("hessian", np.asarray(h), 2, (slice(-1), slice(-1)))
    return TileSums(np.zeros((len(tile.starts), 0)), sums)
