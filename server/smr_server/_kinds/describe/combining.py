"""One group's figures from the parties' parts of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from math import ceil, floor, hypot, isfinite, isnan, log10, nan, sqrt
from statistics import fmean

import numpy as np

from smr_common.kinds.describe.histogram import Histogram
from smr_common.runtime.documents import to_json
from smr_server._kinds.describe.quantiles import TOLERANCE, PooledHistogram
from smr_server._kinds.describe.result import Group, is_told

_QUARTILES = (0.25, 0.5, 0.75)
_DRAWN_BINS = 24


@dataclass(frozen=True)
class WeightedPart:
    """The same under the weights."""

    total: float = nan  # Of the group.
    weight: float = nan  # Of the rows that have a value.
    mean: float = nan
    sd: float = nan
    shares: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Part:
    """What one party told of one column in one group. NaN is withheld."""

    rows: float
    missing: float = nan
    mean: float = nan
    sd: float = nan
    histogram: Histogram | None = None
    counts: Mapping[str, float] | None = None
    is_bound: bool = False  # The group is withheld, and has at most `rows`.
    weighted: WeightedPart = WeightedPart()

    @property
    def values(self) -> float:
        """The rows that have a value, or the most that can."""
        return self.rows if isnan(self.missing) else self.rows - self.missing

    def count(self, level: str) -> float:
        """A level that is not listed has no rows, unless some rows are not accounted for."""
        counts = self.counts or {}
        return counts.get(level, 0.0 if np.nansum(list(counts.values())) == self.values else nan)


_HAS_FIGURE: dict[str, Callable[[Part], bool]] = {
    "mean": lambda part: not isnan(part.mean),
    "sd": lambda part: not isnan(part.sd),
    "quantiles": lambda part: part.histogram is not None,
}


def factor_group(name: str, parts: Sequence[Part], levels: Sequence[str]) -> Group:
    counts = {level: [part.count(level) for part in parts] for level in levels}
    whole, told = _counted(name, parts)
    return _with_partial(
        replace(whole, levels={level: _whole(sum(own)) for level, own in counts.items()}),
        replace(told, levels={level: int(np.nansum(own)) for level, own in counts.items()}),
    )


def number_group(name: str, parts: Sequence[Part], probabilities: Sequence[float], edges: Sequence[float]) -> Group:
    whole, told = _counted(name, parts)
    held = [part for part in parts if part.values]
    with_mean, with_sd = ([part for part in held if not isnan(getattr(part, what))] for what in ("mean", "sd"))
    mean, sd = _mean(with_mean), _sd(with_sd)
    whole = replace(
        whole, mean=mean if len(with_mean) == len(held) else nan, sd=sd if len(with_sd) == len(held) else nan
    )
    told = replace(told, mean=mean, sd=sd)
    asked = (*_QUARTILES, *probabilities)
    values, errors = np.full((2, len(asked)), nan)
    if pooled := pooled_histogram(held):
        values, errors = np.array([list(vars(pooled.quantile(probability)).values()) for probability in asked]).T
        shares = np.diff(pooled.share_below(np.array(edges))).clip(min=0).round(4)
        whole = replace(whole, histogram=tuple(shares.tolist()))
    good = errors <= TOLERANCE
    return _with_partial(
        _with_quantiles(whole, probabilities, np.where(good, values, nan).tolist(), errors[good].tolist()),
        _with_quantiles(told, probabilities, values.tolist(), errors.tolist()),
    )


def with_coverage(group: Group, by_group: Sequence[Sequence[Part]], edges: Sequence[float]) -> Group:
    """Say how many values each partial figure has, and drop one of all groups that leaves out a whole group."""
    held = [own for parts in by_group if (own := [part for part in parts if part.values and not part.is_bound])]
    everyone = [part for parts in by_group for part in parts if part.values]
    if edges and (pooled := pooled_histogram(everyone)):
        group = replace(group, beyond=round(pooled.most_outside(edges[0], edges[-1]), 4))
    if (told := group.partial) is None:
        return group
    rows: dict[str, int] = {}
    for figure, has in _HAS_FIGURE.items():
        is_of_all = all(any(map(has, parts)) for parts in held)
        rows[figure] = int(sum(part.values for part in everyone if has(part))) * is_of_all
    told = replace(told, mean=told.mean if rows["mean"] else nan, sd=told.sd if rows["sd"] else nan, figure_rows=rows)
    if not rows["quantiles"]:
        probabilities = [*map(float, told.quantiles or ())]
        told = _with_quantiles(told, probabilities, [nan] * (len(_QUARTILES) + len(probabilities)), [])
    return replace(group, partial=told)


def pooled_histogram(parts: Sequence[Part]) -> PooledHistogram | None:
    histograms = [part.histogram for part in parts if part.histogram]
    unseen = sum(part.values for part in parts if not part.histogram)
    return PooledHistogram(histograms, unseen) if histograms else None


def _counted(name: str, parts: Sequence[Part]) -> tuple[Group, Group]:
    """Return the group's counts, and those of its rows that were told."""
    rows, missing = [nan if part.is_bound else part.rows for part in parts], [part.missing for part in parts]
    return Group(name, _whole(sum(rows)), _whole(sum(missing))), Group(
        name, int(np.nansum(rows)), int(np.nansum(missing))
    )


def _whole(count: float) -> int | None:
    return None if isnan(count) else int(count)


def _with_partial(whole: Group, told: Group) -> Group:
    same = to_json(replace(whole, histogram=None)) == to_json(told)
    return whole if same else replace(whole, partial=told)


def _with_quantiles(group: Group, probabilities: Sequence[float], values: list[float], errors: list[float]) -> Group:
    q1, median, q3, *others = values
    quantiles: dict[str, float | None] = dict(zip(map(repr, probabilities), others, strict=True))
    error = round(max(errors, default=nan), 4)
    return replace(group, q1=q1, median=median, q3=q3, quantiles=quantiles or None, quantile_error=error)


def _mean(parts: Sequence[Part]) -> float:
    values, first = sum(part.values for part in parts), parts[0].mean if parts else nan
    return float(first + sum(part.values / values * (part.mean - first) for part in parts))


def _sd(parts: Sequence[Part]) -> float:
    values, mean = sum(part.values for part in parts), _mean(parts)
    if values < 2:
        return nan
    within = (part.sd * sqrt((part.values - 1) / (values - 1)) for part in parts)
    return hypot(*within, *((part.mean - mean) * sqrt(part.values / (values - 1)) for part in parts))


def drawn_edges(pooled: PooledHistogram | None) -> tuple[float, ...]:
    """Return round edges of one width over the bulk of the values."""
    if pooled is None:
        return ()
    low, q1, q3, high = (pooled.interpolate(probability) for probability in (0.015, 0.25, 0.75, 0.985))
    if q3 > q1:
        low, high = max(low, q1 - 5 * (q3 - q1)), min(high, q3 + 5 * (q3 - q1))
    rough = ((high - low) or abs(low) or 1.0) / _DRAWN_BINS
    if not (isfinite(rough) and rough > max(1e-300, 1e-15 * abs(low))):
        return ()
    width = next(step for step in (10.0 ** floor(log10(rough)) * m for m in (1, 2, 5, 10)) if step >= rough)
    if pooled.is_of_whole_numbers:
        width = max(1, ceil(width))
    return tuple(float(f"{count * width:.15g}") for count in range(floor(low / width), floor(high / width) + 2))


def standardised_difference(groups: Sequence[Group]) -> float:
    """Return the mean over all pairs of groups, as R's tableone does."""
    differences = [_difference(one, other) for one, other in combinations(groups, 2)]
    return fmean(differences) if differences else nan


def _difference(one: Group, other: Group) -> float:
    """For a factor, the Mahalanobis distance of Yang and Dalton (2012)."""
    if one.levels is None or other.levels is None:
        if not all(map(is_told, figures := (one.mean, other.mean, one.sd, other.sd))):
            return nan
        first, second, *sds = np.array(figures, dtype=np.float64).tolist()
        return 0.0 if first == second else abs(first - second) * sqrt(2) / (hypot(*sds) or nan)
    counts = np.array([list(group.levels.values()) for group in (one, other) if group.levels], dtype=np.float64)
    known = [(group.rows or nan) - (group.missing or 0) for group in (one, other)]
    if not counts.size or (counts.sum(axis=1) != known).any() or not all(known):
        return nan
    shares = counts / counts.sum(axis=1, keepdims=True)
    if one.shares is not None:
        shares = np.array([[*(group.shares or {}).values()] for group in (one, other)], dtype=np.float64)
        if np.isnan(shares := shares / shares.sum(axis=1, keepdims=True)).any():
            return nan
    apart, covariance = shares[0] - shares[1], sum(np.diag(p) - np.outer(p, p) for p in shares) / 2
    solved = np.linalg.pinv(covariance, rtol=1e-12, hermitian=True) @ apart
    return sqrt(max(0.0, apart @ solved)) if np.allclose(covariance @ solved, apart) else nan
