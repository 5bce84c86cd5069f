"""A table with noise. docs/noise.md explains its own fields."""

from dataclasses import dataclass

from smr_server._kinds.describe.result import Described
from smr_server._results.numbers import guarantee_lines


@dataclass(frozen=True)
class ColumnNoise:
    """Standard deviations."""

    name: str
    count: float  # Of each of a group's counts.
    means: tuple[float | None, ...]  # Of each group's mean; none for a factor.


@dataclass(frozen=True, kw_only=True)
class PrivatelyDescribed(Described):
    epsilon: float
    delta: float
    colluders: int | None  # None without a pool.
    noise: tuple[ColumnNoise, ...]

    def closing_line(self) -> str:
        counts = f"That of a count has a standard deviation of up to {max(each.count for each in self.noise):.2g}."
        first, *others = guarantee_lines(self.epsilon, self.delta, self.colluders)
        return " ".join([first, counts, *others, f"About {super().closing_line()}"])
