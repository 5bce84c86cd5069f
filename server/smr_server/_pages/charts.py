"""The geometry of the report's charts. The template draws them as SVG, and escapes every label."""

from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from math import ceil, floor, log10

from smr_server._results.model_fit import ModelFit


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


def shortened(text: str, room: float) -> str:
    """Leave out the middle of a label that would be wider than so many pixels."""
    widths = [12.0 if c in "MWmw@%" or ord(c) > 0x2E7F else 8.5 if c.isupper() else 6.6 for c in text]
    if sum(widths) <= room:
        return text
    head, tail = (
        bisect([*accumulate(own)], share * (room - 12)) for own, share in ((widths, 0.4), (widths[::-1], 0.6))
    )
    return f"{text[:head]}\N{HORIZONTAL ELLIPSIS}{text[len(text) - tail :]}"


def convergence(result: ModelFit) -> Convergence:
    steps = [(step.round, log10(max(step.step, 1e-12))) for step in result.history if step.step is not None]
    return Convergence(
        steps,
        [step.round for step in result.history if step.shortened],
        Axis.around([1, max(2, result.rounds)], 60, 420),
        Axis.around([-3.5, 0, *(size for _, size in steps)], 270, 10),
    )
