"""One group's weighted figures from the parties' parts of it, as R's survey package defines them."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil, inf, isfinite, isnan, log2, nan, sqrt

import numpy as np

from smr_common.kinds.describe.releases import MEAN_STEP
from smr_server._kinds.describe.combining import Part
from smr_server._kinds.describe.result import Group


def weighted_group(plain: Group, parts: Sequence[Part]) -> Group:
    """A factor keeps its counts of rows. A number loses its quantiles, which have no weights."""
    held, weight = [part for part in parts if part.values], sum(part.weighted.total for part in parts)
    if plain.levels is not None:
        shares = {level: _share(held, level) for level in plain.levels}
        return replace(
            plain, weight=weight, shares={level: None if isnan(own) else own for level, own in shares.items()}
        )
    mean, sd = _moments(held)
    whole, counted = Group(plain.name, plain.rows, plain.missing, mean, sd, weight=weight), plain.partial or plain
    told = [part for part in held if not isnan(part.weighted.sd)]
    if len(told) == len(held) and plain.rows is not None:
        return whole
    rows = dict.fromkeys(("mean", "sd"), int(sum(part.values for part in told)))
    return replace(whole, partial=Group(plain.name, counted.rows, counted.missing, *_moments(told), figure_rows=rows))


def smd_error(groups: Sequence[Sequence[Part]]) -> float:
    """Return twice the deviation of the rounding in a difference of two groups, in their standard deviations."""
    variances = sorted(_rounding_variance([part for part in parts if part.values]) for parts in groups)
    return nan if any(map(isnan, variances)) else 2 * sqrt(sum(variances[-2:]))


def _rounding_variance(parts: Sequence[Part]) -> float:
    """A step is a power of two that divides the figure. The weight's own step bounds the heaviest person's share."""
    variance, whole = 0.0, sum(part.weighted.weight for part in parts)
    for part in parts:
        own = part.weighted
        heaviest = 2.0 ** ceil(log2(min(0.5, _grain(own.weight) / own.weight))) if own.weight > 0 else nan
        precision = MEAN_STEP * (heaviest / part.values) ** 0.25  # The effective size lies between 1 / that and all.
        if own.shares:
            told = [share for share in own.shares.values() if share > 0]
            squares = sum(min(_grain(p), max(precision * sqrt(p * (1 - p)), heaviest / 2)) ** 2 / p for p in told)
        else:
            squares = min(_grain(own.mean) / own.sd, max(precision, heaviest)) ** 2 if own.sd else 0.0
        variance += (own.weight / whole) ** 2 * squares / 12
    return variance


def _grain(value: float) -> float:
    """Return the largest power of two that divides it."""
    if not isfinite(value) or not value:
        return inf
    above, below = value.as_integer_ratio()
    return (above & -above) / below


def _share(parts: Sequence[Part], level: str) -> float:
    weights = [part.weighted.weight for part in parts]
    shares = [part.weighted.shares.get(level, nan) if part.count(level) else 0.0 for part in parts]
    return float(np.average(shares, weights=weights)) if parts else nan


def _moments(parts: Sequence[Part]) -> tuple[float, float]:
    if not parts:
        return nan, nan
    weights, means, sds = np.array([(own.weight, own.mean, own.sd) for own in (part.weighted for part in parts)]).T
    mean, rows = means[0] + np.average(means - means[0], weights=weights), sum(part.values for part in parts)
    return float(mean), sqrt(np.average(sds**2 + (means - mean) ** 2, weights=weights) * rows / max(rows - 1, 1))
