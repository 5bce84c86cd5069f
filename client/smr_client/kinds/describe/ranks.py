"""A small summary of a column's order, which pieces make apart and then join. It never leaves the site."""

from dataclasses import dataclass
from math import hypot, sqrt

import numpy as np

from smr_client.design.hashing import Hashes, hash_rows, scramble
from smr_common.arrays import Floats, Ints

_POINTS_OF_A_PIECE, _POINTS_OF_A_JOIN = 2**11, 2**14
_EXACT_ENDS = 64
_LARGEST = float(np.finfo(np.float64).max)


@dataclass(frozen=True)
class RankSketch:
    """Sorted values, each the mean of a run of `weights` rows. The rows below any value are right within `error`."""

    values: Floats
    weights: Ints
    error: int = 0

    @classmethod
    def of(cls, ordered: Floats) -> "RankSketch":
        """Take sorted values. An infinite one counts as the largest number."""
        count = len(ordered)
        if count and not np.isfinite(ordered[[0, -1]]).all():
            ordered = ordered.clip(-_LARGEST, _LARGEST)
        if count < 2 * _POINTS_OF_A_PIECE:
            return cls(ordered.copy(), np.ones(count, dtype=np.int64))
        run = count // _POINTS_OF_A_PIECE
        starts = _with_exact_ends(np.arange(0, count, run), count)
        return cls._of_runs(ordered, ordered, starts, np.diff(starts, append=count), 0)

    @classmethod
    def _of_runs(cls, values: Floats, addends: Floats, starts: Ints, weights: Ints, error: int) -> "RankSketch":
        with np.errstate(all="ignore"):
            means = np.nan_to_num(np.add.reduceat(addends, starts) / weights)
        lasts = np.append(starts[1:], len(values)) - 1
        return cls(means.clip(values[starts], values[lasts]), weights, error + int(weights.max()))

    def join(self, other: "RankSketch") -> "RankSketch":
        values = np.concatenate([self.values, other.values])
        order = np.argsort(values, kind="stable")
        values, weights = values[order], np.concatenate([self.weights, other.weights])[order]
        error = self.error + other.error
        if len(values) < 4 * _POINTS_OF_A_JOIN:
            return RankSketch(values, weights, error)
        below = np.cumsum(weights)
        marks = np.searchsorted(below, np.arange(0, below[-1], below[-1] // _POINTS_OF_A_JOIN))
        starts = _with_exact_ends(marks, len(values))
        with np.errstate(over="ignore"):
            return self._of_runs(values, values * weights, starts, np.add.reduceat(weights, starts), error)

    @property
    def count(self) -> int:
        return int(self.weights.sum())


def _with_exact_ends(starts: Ints, count: int) -> Ints:
    """The rules on outliers and on rare values are about the outermost rows."""
    inner = starts[(np.diff(starts, prepend=-1) > 0) & (starts > _EXACT_ENDS) & (starts < count - _EXACT_ENDS)]
    return np.concatenate([np.arange(_EXACT_ENDS + 1), inner, np.arange(count - _EXACT_ENDS, count)])


@dataclass(frozen=True)
class MeanAndSpread:
    """`spread` is the root of the sum of squared deviations, which neither overflows nor underflows as that would."""

    count: int = 0
    mean: float = 0.0
    spread: float = 0.0

    @classmethod
    def of(cls, ordered: Floats) -> "MeanAndSpread":
        if not len(ordered):
            return cls()
        centre, scale = float(ordered[len(ordered) // 2]), float(ordered[-1]) - float(ordered[0]) or 1.0
        with np.errstate(all="ignore"):
            scaled = ordered - centre
            scaled /= scale
            mean = float(scaled.mean())
            scaled -= mean
            return cls(len(ordered), centre + scale * mean, scale * sqrt(scaled @ scaled))

    def join(self, other: "MeanAndSpread") -> "MeanAndSpread":
        """Chan, Golub and LeVeque (1983), equation 1.5."""
        if not (self.count and other.count):
            return self if self.count else other
        count, apart = self.count + other.count, other.mean - self.mean
        between = apart * sqrt(self.count * other.count / count)
        return MeanAndSpread(
            count, self.mean + apart * (other.count / count), hypot(self.spread, other.spread, between)
        )


@dataclass(frozen=True)
class PersonSample:
    """One value of each person, picked by a hash. Those in an interval are a lower bound on its people, and add up."""

    units: Hashes
    values: Floats

    @classmethod
    def of(cls, units: Hashes, values: Floats) -> "PersonSample":
        order = np.lexsort((scramble(hash_rows(values[None]) ^ units), units))
        units, values = units[order], values[order]
        first = np.append(True, units[1:] != units[:-1])[: len(units)]
        return cls(units[first], values[first])

    def join(self, other: "PersonSample") -> "PersonSample":
        return self.of(np.concatenate([self.units, other.units]), np.concatenate([self.values, other.values]))


@dataclass(frozen=True)
class NumberSummary:
    """The site's own values of one column in one group."""

    rows: RankSketch
    moments: MeanAndSpread
    sample: PersonSample | None  # None where each row is a person.

    @classmethod
    def of(cls, values: Floats, units: Hashes | None = None) -> "NumberSummary":
        """NaN is missing."""
        ordered = np.sort(values)
        ordered = ordered[: np.searchsorted(ordered, np.nan)]
        sample = None if units is None else PersonSample.of(units[known := ~np.isnan(values)], values[known])
        return cls(RankSketch.of(ordered), MeanAndSpread.of(ordered), sample)

    def join(self, other: "NumberSummary") -> "NumberSummary":
        sample = self.sample.join(other.sample) if self.sample and other.sample else None
        return NumberSummary(self.rows.join(other.rows), self.moments.join(other.moments), sample)

    def people(self) -> RankSketch:
        return RankSketch.of(np.sort(self.sample.values)) if self.sample else self.rows


NO_NUMBERS = NumberSummary.of(np.zeros(0))
