"""A table with noise. docs/noise.md explains its own fields."""

from dataclasses import dataclass

from smr_common.kinds.private_describe.task import PrivateDescribe
from smr_server._kinds.describe.result import Described, table_report
from smr_server._kinds.kind import Rounds, job_kind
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


def _rounds() -> "Rounds[PrivateDescribe, PrivatelyDescribed]":
    from smr_server._kinds.private_describe.rounds import run

    return run


KIND = job_kind(PrivateDescribe, PrivatelyDescribed, _rounds, table_report)
