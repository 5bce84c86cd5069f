"""The distribution of the latent variable that each link implies: P(y <= k) = F(threshold k - eta)."""

from typing import NamedTuple

import numpy as np

from smr_common.arrays import Floats
from smr_common.choices import LinkName
from smr_common.statistics.links import LINKS

_FAR = 700.0  # It stands for infinity: exp() of it is still finite.


class LatentCurve(NamedTuple):
    below: Floats  # F
    above: Floats  # 1 - F, to full precision.
    density: Floats
    slope: Floats  # Of the density.


def latent_curve(link: LinkName, z: Floats) -> LatentCurve:
    z = np.clip(z, -_FAR, _FAR)
    if link is LinkName.LOGIT:
        above = 1 / (1 + (below := np.exp(z)))
        below *= above
        return LatentCurve(below, above, density := below * above, density * (above - below))
    if link is LinkName.PROBIT:
        from scipy import special  # SciPy is slow to import.

        density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        return LatentCurve(special.ndtr(z), special.ndtr(-z), density, -z * density)
    if link is LinkName.LOGLOG:
        mirrored = latent_curve(LinkName.CLOGLOG, -z)
        return LatentCurve(mirrored.above, mirrored.below, mirrored.density, -mirrored.slope)
    hazard = np.exp(z)
    density = np.exp(z - hazard)
    return LatentCurve(-np.expm1(-hazard), np.exp(-hazard), density, density * (1 - hazard))


def between(lower: LatentCurve, upper: LatentCurve) -> Floats:
    """Return the probability between two points, in a form that cancels in neither tail."""
    return upper.below * lower.above - lower.below * upper.above


def with_ends(thresholds: Floats) -> Floats:
    return np.concatenate([[-np.inf], thresholds, [np.inf]])


def category_curves(link: LinkName, thresholds: Floats, eta: Floats) -> tuple[Floats, Floats]:
    """Return each category's probability, as (categories, rows), and the density at each threshold."""
    curve = latent_curve(link, with_ends(thresholds)[:, None] - eta)
    return between(LatentCurve(*(a[:-1] for a in curve)), LatentCurve(*(a[1:] for a in curve))), curve.density[1:-1]


def flat_thresholds(link: LinkName, weights: Floats) -> Floats:
    """Return the thresholds that give the categories these weights, in a model without slopes."""
    return LINKS[link].eta(np.cumsum(weights)[:-1] / weights.sum())
