"""One group's figures from its sums with noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import hypot, nan, sqrt

import numpy as np

from smr_common.arrays import Floats
from smr_common.formula.layout import Levels
from smr_server._kinds.describe.result import Group
from smr_server._kinds.private_describe.bins import QUARTILES, cleaned, shares_below

_CLEAR = 3.0  # Standard deviations of the noise.


def count(value: float) -> int:
    return max(0, round(value))


def _if_clear(value: float, noise: float) -> float:
    """Most columns have nothing missing, and noise alone should not say otherwise."""
    return value if value > _CLEAR * noise else 0.0


def factor_group(name: str, rows: float, counts: Floats, noise: float, levels: Levels) -> Group:
    """The counts are made to add up to the rows, but for those with a level that was not found."""
    others, missing = (min(_if_clear(value, noise), max(rows, 0.0)) for value in counts[-2:].tolist())
    rest = rows - others - missing
    own = cleaned(counts[:-2], rest) if levels and rest >= 0.5 else np.zeros(len(levels))
    return Group(name, count(rows), count(missing), levels=dict(zip(levels, map(count, own.tolist()), strict=True)))


@dataclass(frozen=True)
class NumberSums:
    """Of values scaled to u in [-1, 1]."""

    counts: Floats  # Present and missing.
    total: Floats  # Of u.
    squares: Floats  # Of 2 u^2 - 1.
    histogram: Floats  # In bins of one width.
    finest: Floats  # In the bins from which quantiles are taken.


def number_group(
    name: str, rows: float, sums: NumberSums, noise: Sequence[float], edges: Floats, probabilities: Sequence[float]
) -> tuple[Group, float]:
    """Return the group, and the standard deviation of its mean's noise. Too few rows to tell from none give NaN."""
    (present, missing), (low, high) = sums.counts.tolist(), edges[[0, -1]].tolist()
    half, wanted = (high - low) / 2, (*QUARTILES, *probabilities)
    mean = sd = error = nan
    quantiles, shares = [nan] * len(wanted), None
    if present > max(_CLEAR * noise[0], 0.5):
        centre = float(np.clip(sums.total[0] / present, -1, 1))
        variance = float((sums.squares[0] / present + 1) / 2 - centre**2)
        mean, sd = low + half * (1 + centre), half * sqrt(min(variance, 1.0)) if variance > 0 else nan
        error = half * hypot(noise[1], centre * noise[0]) / present
        counts = cleaned(sums.histogram, present)
        shares = tuple((counts / counts.sum()).tolist())
        quantiles = np.interp(wanted, shares_below(sums.finest, present), edges).tolist()
    q1, median, q3, *others = quantiles
    further: dict[str, float | None] | None = dict(zip(map(repr, probabilities), others, strict=True)) or None
    group = Group(
        name,
        count(rows),
        count(min(_if_clear(missing, noise[0]), rows)),
        mean,
        sd,
        q1,
        median,
        q3,
        further,
        None,
        shares,
    )
    return group, error
