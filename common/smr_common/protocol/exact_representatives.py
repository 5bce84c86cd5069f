"""smr-exact: representatives that carry each block's score and the site's information exactly.

A site makes its own. The aggregator makes a pool's, from the total of its members' sums.
"""

from dataclasses import dataclass

import numpy as np

from smr_common.arrays import Floats, Ints
from smr_common.protocol.messages import SITE_WIDE, Representatives
from smr_common.statistics.glm import Glm
from smr_common.statistics.scoring import spectrum

_HEAVY = 100.0  # Site-wide points are heavy and short, so that they act as a quadratic does.
_LEAST_SPREAD = 1e-10  # Keeps c from being rounding error over rounding error. The score is exact for any s.


@dataclass(frozen=True)
class ExactSums:
    """x is a row of the design and then the offset, less `shift`. Up to `r_x`, the first axis runs over blocks."""

    rows: Floats
    w: Floats
    r: Floats
    pearson: Floats
    w_x: Floats
    r_x: Floats
    information: Floats
    meat: Floats | None
    shift: Floats  # All zero without an intercept.


def exact_representatives(glm: Glm, intercept: bool, beta: Floats, numbers: Ints, sums: ExactSums) -> Representatives:
    def unshifted(points: Floats) -> Floats:
        return points + points[:, :1] * sums.shift

    shifted = np.append(beta, 1.0)
    shifted[0] += sums.shift @ shifted
    weight, records = sums.w, sums.rows.astype(np.int64)
    m = sums.w_x / weight[:, None]
    e = sums.r / weight
    square = sums.pearson / weight
    s = np.sqrt(np.maximum(square - e * e, 0.0) + _LEAST_SPREAD * square)
    c = (sums.r_x - e[:, None] * sums.w_x) / (weight * np.where(s > 0, s, np.inf))[:, None]
    if intercept:
        m[:, 0], c[:, 0] = 1.0, 0.0

    pairs = unshifted(np.stack([m + c, m - c], axis=1).reshape(-1, m.shape[1]))
    x, offset = pairs[:, :-1], pairs[:, -1]
    eta, centre = x @ beta + offset, m @ shifted
    # A point can land where the link gives no valid mean. Its offset then puts it at the block's centre.
    with np.errstate(all="ignore"):
        stray = ~glm.valid(glm.mean(eta + 0.1 * (eta - centre.repeat(2)))[0])
    offset = offset + np.where(stray, centre.repeat(2) - eta, 0.0)
    residual = np.column_stack([e + s, e - s]).ravel()
    parts = [_as_rows(glm, beta, numbers.repeat(2), records.repeat(2), x, offset, weight.repeat(2) / 2, residual)]

    # What the pairs leave of the information is positive semi-definite, by Cauchy-Schwarz.
    information = sums.information[:-1, :-1]
    m, c = m[:, :-1], c[:, :-1]
    rest = information - (m.T * weight) @ m - (c.T * weight) @ c
    if intercept:
        rest[0, :] = rest[:, 0] = 0.0
    heavy = _HEAVY * weight.sum()
    x = _roots(rest, np.diag(information)) / np.sqrt(heavy)
    mean_eta, count = weight @ centre / weight.sum(), len(x)
    everyone = np.full(count, SITE_WIDE), np.full(count, records.sum())
    parts.append(_as_rows(glm, beta, *everyone, x, mean_eta - x @ beta, np.full(count, heavy), np.zeros(count)))

    if sums.meat is not None:
        roots = _roots(sums.meat[:-1, :-1], None)
        x = unshifted(np.pad(roots, ((0, 0), (0, 1))))[:, :-1]
        zeros = np.zeros(len(x))
        parts.append(
            Representatives(np.full(len(x), SITE_WIDE), np.full(len(x), records.sum()), zeros, zeros, zeros, x)
        )
    return Representatives.join(parts)


def _roots(matrix: Floats, diagonal: Floats | None) -> Floats:
    """Return rows whose outer products add up to the matrix."""
    scale, values, vectors = spectrum(matrix, diagonal)
    return np.asarray((vectors * np.sqrt(values)).T * scale)


def _as_rows(
    glm: Glm, beta: Floats, block: Ints, records: Ints, x: Floats, offset: Floats, w: Floats, z: Floats
) -> Representatives:
    """Return the GLM rows that have working weight `w` and working residual `z` at beta."""
    mu, slope = glm.mean(x @ beta + offset)
    return Representatives(block, records, w * glm.family.variance(mu) / slope**2, mu + slope * z, offset, x)
