"""Sums of powers of one variable, and the constants of R's scale() and poly() that follow from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from math import comb, sqrt

_RESOLVED = 1e-11  # A polynomial's squared norm under this share of the power's own is rounding error.


@dataclass(frozen=True)
class PowerSums:
    """`sums[k]` is the sum of (x - centre)^k, so `sums[0]` counts the rows."""

    centre: float
    sums: tuple[float, ...]

    @property
    def mean(self) -> float:
        return self.centre + self.sums[1] / self.sums[0]

    def spread(self, about: float) -> float:
        """Return the root mean square about a point, on n - 1 degrees of freedom."""
        return sqrt(max(0.0, float(self.moved(about)[2])) / max(1.0, self.sums[0] - 1))

    def moved(self, centre: float) -> list[Fraction]:
        """Return the sums about another centre. Exact arithmetic, since the binomial terms cancel."""
        gap, sums = Fraction(self.centre) - Fraction(centre), [*map(Fraction, self.sums)]
        return [
            sum((comb(k, j) * gap ** (k - j) * sums[j] for j in range(k + 1)), Fraction()) for k in range(len(sums))
        ]

    def recurrence(self, degree: int) -> tuple[list[float], list[float]] | None:
        """Return poly()'s `alpha` and `norm2` by Chebyshev's algorithm, or None if too few values are distinct."""
        sums = [*map(Fraction, self.sums[: 2 * degree + 1])]
        before, mixed = [Fraction()] * len(sums), sums  # mixed[j] is the sum of P_k(x) (x - centre)^j.
        alpha, norm2 = [], [Fraction(1), sums[0]]
        for k in range(degree):
            a, b = mixed[k + 1] / norm2[-1] - before[k] / norm2[-2], norm2[-1] / norm2[-2]
            before, mixed = mixed, [mixed[j + 1] - a * mixed[j] - b * before[j] for j in range(len(mixed) - 1)]
            if mixed[k + 1] <= _RESOLVED * sums[2 * k + 2]:
                return None
            alpha.append(self.centre + float(a))
            norm2.append(mixed[k + 1])
        return alpha, [*map(float, norm2)]


def pooled(parts: Sequence[PowerSums]) -> PowerSums:
    first = parts[0].mean  # Adding differences keeps a constant's mean exact.
    rows = sum(part.sums[0] for part in parts)
    centre = first + sum((part.mean - first) * part.sums[0] for part in parts) / rows
    columns = zip(*(part.moved(centre) for part in parts), strict=True)
    return PowerSums(centre, tuple(float(sum(column)) for column in columns))
