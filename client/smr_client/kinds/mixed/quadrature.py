"""At a site: adaptive Gauss-Hermite quadrature, with the nodes placed as lme4 places them. See docs/method.md.

The gradient is exact. With many nodes the Hessian is that of the integral; with few, it comes from differences.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import special

from smr_client.design.design_info import DesignInfo
from smr_client.kinds.mixed.laplace import laplace, row_terms
from smr_client.work.groups import GroupedTile, Groups, TileSums, scan
from smr_client.work.likelihood_work import Addends
from smr_client.work.model_rows import ModelRows
from smr_common.arrays import Bools, Floats
from smr_common.protocol.likelihood_sums import Derivatives

_LEAST_VARIANCE = 1e-5  # Below it the Laplace approximation is as good, and these formulas lose their digits.
_MANY_NODES = 15
_STEP = 1e-4  # In standard errors.


def integrated(rows: ModelRows, groups: Groups, beta: Floats, v: float, small: Bools) -> Addends:
    """Return the sums with as many nodes as the job asks for. One is the Laplace approximation."""
    shifted, nodes, p = rows.design.shifted(beta), rows.design.model.fit.quadrature, rows.design.p
    if nodes < 2 or v < _LEAST_VARIANCE:
        return laplace(rows, groups, shifted, v, small)[0]
    addends = _quadrature(rows, groups, shifted, v, small)
    if nodes >= _MANY_NODES:
        return addends
    sums = Derivatives(*addends.sums)
    steps = _STEP / np.sqrt(np.maximum(np.abs(sums.hessian.diagonal()), 1e-100))
    steps[-1] = _STEP * max(v, 0.01)
    moved = (
        _quadrature(rows, groups, shifted + np.pad(step[:-1], (0, len(shifted) - p)), v + step[-1], small).sums[1]
        for step in np.diag(np.minimum(steps, 1.0))
    )
    hessian = (np.array([*moved]) - sums.gradient) / np.minimum(steps, 1.0)[:, None]
    return replace(addends, sums=sums._replace(hessian=(hessian + hessian.T) / 2))


def _quadrature(rows: ModelRows, groups: Groups, shifted: Floats, v: float, small: Bools) -> Addends:
    design, p = rows.design, rows.design.p
    addends, modes = laplace(rows, groups, shifted, v, small)
    z, weights = hermegauss(design.model.fit.quadrature)
    spread = np.sqrt(v / modes.e)
    b = modes.b + np.outer(z, spread)  # (nodes, groups), as are the next three.
    misfit = np.array([scan(rows, groups, partial(_misfit, design, shifted), node[None])[0][:, 0] for node in b])
    logs = (np.log(weights / weights.sum()) + z**2 / 2)[:, None] - misfit - b**2 / (2 * v)
    posterior = special.softmax(logs, axis=0)

    scores, hessian = np.zeros((len(groups), p + 1)), np.zeros((p + 1, p + 1))
    residuals, pull, stretch = np.zeros((3, len(groups)))
    for place, node, share in zip(z, b, posterior, strict=True):
        by_group, gram, _ = scan(rows, groups, partial(_scores, design, shifted), np.array([node, share]))
        r, own = by_group[:, -1], np.column_stack([by_group[:, :-1], (node**2 / v - 1) / (2 * v)])
        scores += share[:, None] * own
        hessian += np.pad(gram, (0, 1)) - (own.T * share) @ own
        hessian[-1, -1] += share @ (node**2 / v - 0.5) / v**2
        residuals += share * r
        pull += share * (r - node / v)
        stretch += share * ((r - node / v) * place * spread + 1)
    hessian += scores.T @ scores
    # The nodes move with the parameters too.
    log_spread_slope = (np.eye(1, p + 1, p) / v - modes.log_e_slope) / 2
    gradient = -(scores.sum(axis=0) + pull @ modes.b_slope + stretch @ log_spread_slope)
    value = (np.log(modes.e) / 2 - special.logsumexp(logs, axis=0)).sum()
    sums = Derivatives(np.array([value]), gradient, hessian, addends.sums[-1])
    squares = np.square(residuals)
    return replace(
        addends, sums=sums, squares=float(squares.sum()), largest_square=float(squares[small].max(initial=0))
    )


def _misfit(design: DesignInfo, shifted: Floats, tile: GroupedTile) -> TileSums:
    """Half of each group's deviance."""
    glm, y = design.model.glm, tile.rows.y
    mu = glm.mean(tile.matrix.times(shifted) + tile.given[0])[0]
    rest = special.rel_entr(1 - y, 1 - mu) if glm.family_name.is_binomial else mu - y
    return TileSums(tile.totals(tile.rows.prior * (special.rel_entr(y, mu) + rest)))


def _scores(design: DesignInfo, shifted: Floats, tile: GroupedTile) -> TileSums:
    r, h = row_terms(design, shifted, tile)[2:4]
    gram = tile.matrix.signed_gram(h * tile.given[1])[:-1, :-1]
    return TileSums(np.hstack([tile.design_totals(r), tile.totals(r)]), gram)
