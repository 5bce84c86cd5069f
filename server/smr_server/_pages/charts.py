"""The geometry of the report's charts. The template draws them as SVG, and escapes every label."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, floor, log, log10
from statistics import median

from smr_server._results.model_fit import Coefficient, ModelFit


@dataclass(frozen=True)
class Axis:
    """Maps [low, high] to the pixels [start, end]."""

    low: float
    high: float
    start: float
    end: float

    @classmethod
    def around(cls, values: Sequence[float], start: float, end: float) -> "Axis":
        low, high = min(values, default=0.0), max(values, default=0.0)
        margin = 0.06 * (high - low) if high - low > 1e-9 * abs(high) else max(abs(high), 1.0) / 2
        return cls(low - margin, high + margin, start, end)

    def at(self, value: float) -> float:
        share = (min(max(value, self.low), self.high) - self.low) / (self.high - self.low)
        return round(self.start + share * (self.end - self.start), 1)

    def ticks(self, least: float = 0.0) -> list[float]:
        rough = (self.high - self.low) / 7
        step = next(s for s in (10 ** floor(log10(rough)) * m for m in (1, 2, 5, 10)) if s >= rough)
        step = max(step, least)
        return [count * step for count in range(ceil(self.low / step), floor(self.high / step) + 1)]


@dataclass(frozen=True)
class Forest:
    rows: list[Coefficient]
    x: Axis
    ticks: list[tuple[float, str]]


@dataclass(frozen=True)
class Convergence:
    steps: list[tuple[int, float]]  # Each round, with the logarithm of its step.
    shortened: list[int]
    x: Axis
    y: Axis


@dataclass(frozen=True)
class Calibration:
    points: list[tuple[int, float, float]]  # The site's place, the fitted mean and the observed one.
    sites: list[str]
    x: Axis
    y: Axis


def forest(result: ModelFit) -> Forest:
    """The intercept is left out, and so is the range of an interval that separation has blown up."""
    rows = [row for row in result.coefficients if row.conf_low is not None]
    rows = [row for row in rows if not row.term.endswith("(Intercept)")] or rows
    usual = 200 * median([row.std_error or 0.0 for row in rows] or [0.0])
    ends = [end or 0.0 for row in rows if (row.std_error or 0.0) <= usual for end in (row.conf_low, row.conf_high)]
    x = Axis.around([0.0, *ends], 290, 880)
    return Forest(rows, x, [(tick, f"{tick:.4g}") for tick in x.ticks()])


def ratio_ticks(x: Axis) -> list[tuple[float, str]]:
    """Return round ratios, and their places on an axis of logarithms that has 0."""
    low, high = x.low / log(10), x.high / log(10)
    if high - low > 3:
        powers = map(round, Axis(low, high, 0, 1).ticks(1))
        return [(power * log(10), f"{10.0**power:g}" if abs(power) < 5 else f"1e{power}") for power in powers]
    if high - low > 0.8:
        ratios = [digit * 10.0**power for power in range(floor(low), ceil(high)) for digit in (1, 2, 5)]
    else:
        ratios = [round(ratio, 14) for ratio in Axis(10**low, 10**high, 0, 1).ticks()]
    return [(log(ratio), f"{ratio:.12g}") for ratio in ratios if x.low <= log(ratio) <= x.high]


def convergence(result: ModelFit) -> Convergence:
    steps = [(step.round, log10(max(step.step, 1e-12))) for step in result.history if step.step is not None]
    return Convergence(
        steps,
        [step.round for step in result.history if step.shortened],
        Axis.around([1, max(2, result.rounds)], 60, 420),
        Axis.around([-3.5, 0, *(size for _, size in steps)], 270, 10),
    )
