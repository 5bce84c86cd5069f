"""smr: the score-matching representatives of Li and Yang's Algorithm 1, for all blocks at once."""

from collections.abc import Callable

import numpy as np

from smr_client.blocks.census import Census
from smr_client.design.design_info import DesignInfo
from smr_client.reducer import Reduced
from smr_client.representatives.centres import mean_representatives
from smr_common.arrays import Floats, Ints
from smr_common.protocol.messages import Representatives

# Fine at first, to tell roots apart. After the last, a straight line finds the root to rounding error.
_GRIDS = [np.linspace(0.0, 1.0, points) for points in (33, 33, 17, 9, 9, 9, 9, 9)]
_ZERO = 1e-9


def score_matching_representatives(
    design: DesignInfo, beta: Floats, numbers: Ints, census: Census, sums: Reduced
) -> Representatives:
    glm, means = design.model.glm, mean_representatives(design, numbers, census, sums)
    r_x, nu_eta, nu_eta_y = (sums.by_block[name] for name in ("r_x", "nu_eta", "nu_eta_y"))
    n = means.weight
    scores = design.unshifted(r_x)  # The offset is a predictor whose coefficient is 1.
    with np.errstate(all="ignore"):
        weighted = np.abs(nu_eta) > _ZERO * sums.shares["nu_eta"].total
        y = np.where(weighted, nu_eta_y / nu_eta, means.y)  # Equation 3.3.
        target = r_x @ design.shifted(beta) / n

        def gap(eta: Floats) -> Floats:  # Equation 3.2, divided by the block's size.
            return glm.nu(eta) * (y[:, None] - glm.mean(eta)[0]) * eta - target[:, None]

        eta = closest_root(gap, -sums.highest["minus_eta"], sums.highest["eta"], means.x @ beta + means.offset)
        denominator = n * glm.nu(eta) * (y - glm.mean(eta)[0])
        matched = scores / denominator[:, None]  # Equation 3.4.
    # Falling back for every point that lands outside its block would be less accurate, not more.
    usable = np.abs(denominator) > _ZERO * sums.shares["r"].total + 1e-13 * n * np.abs(glm.nu(eta) * y)
    x = np.where(usable[:, None], matched[:, :-1], means.x)
    offset = np.where(usable, matched[:, -1], means.offset)
    return Representatives(numbers, means.records, n, np.where(usable, y, means.y), offset, x)


def closest_root(function: Callable[[Floats], Floats], low: Floats, high: Floats, near: Floats) -> Floats:
    """Return for each block the root in [low, high] closest to `near`. `function` maps (blocks, points).

    Theorem 3.1 promises a root but no change of sign at the ends, so this searches a grid, and zooms in
    on the nearest crossing, or on the least value where the curve only touches zero.
    """
    blocks = np.arange(len(low))
    for grid in _GRIDS:
        points = low[:, None] + (high - low)[:, None] * grid
        values = function(points)
        left, right = values[:, :-1], values[:, 1:]
        share = left / np.where(left == right, 1.0, left - right)
        crossings = points[:, :-1] + share * np.diff(points, axis=1)
        distance = np.where(left * right <= 0, np.abs(crossings - near[:, None]), np.inf)
        crossed, cell, least = (
            np.isfinite(distance).any(axis=1),
            distance.argmin(axis=1),
            np.abs(values).argmin(axis=1),
        )
        low = points[blocks, np.where(crossed, cell, np.maximum(least - 1, 0))]
        high = points[blocks, np.where(crossed, cell + 1, np.minimum(least + 1, len(grid) - 1))]
    return np.asarray(np.where(crossed, crossings[blocks, cell], points[blocks, least]))
