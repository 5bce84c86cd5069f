"""The geometry of the report's charts. The template draws them as SVG, and escapes every label."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, floor, log10
from typing import Any

import numpy as np

from smr_common.protocol.messages import SITE_WIDE
from smr_common.statistics.glm import Glm
from smr_server._results.text import Document
from smr_server._results.transcript import Transcript

_MOST_POINTS = 1_500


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


def forest(result: Document) -> dict[str, Any]:
    """The intercept is left out, and so is the range of an interval that separation has blown up."""
    rows = [row for row in result["coefficients"] if row["conf_low"] is not None]
    rows = [row for row in rows if row["term"] != "(Intercept)"] or rows
    usual = 200 * float(np.median([row["std_error"] for row in rows] or [0.0]))
    ends = [row[end] for row in rows if row["std_error"] <= usual for end in ("conf_low", "conf_high")]
    return {"rows": rows, "x": Axis.around([0.0, *ends], 290, 880)}


def convergence(result: Document) -> dict[str, Any]:
    steps = [(step["round"], log10(max(step["step"], 1e-12))) for step in result["history"] if step["step"] is not None]
    return {
        "steps": steps,
        "shortened": [step["round"] for step in result["history"] if step["shortened"]],
        "x": Axis.around([1, max(2, result["rounds"])], 60, 420),
        "y": Axis.around([-3.5, 0, *(size for _, size in steps)], 270, 10),
    }


def calibration(glm: Glm, result: Document, transcript: Transcript) -> dict[str, Any]:
    """Observed against fitted, block by block, at the estimate.

    smr-exact's pairs give a block's mean eta and mean working residual; other methods sent mean responses.
    """
    beta = np.array([row["estimate"] or 0.0 for row in result["coefficients"]])
    exact = result["method"] == "smr-exact"
    tables = {site: s.representatives for site, question, s in transcript.summaries() if exact or question.round == 1}
    points = []
    for number, table in enumerate(tables.values()):
        table = table.select(table.block != SITE_WIDE)
        block = np.unique(table.block, return_inverse=True)[1]
        eta = table.x @ beta + table.offset
        with np.errstate(all="ignore"):
            _, w, r = glm.weights(eta, table.y, table.weight)
            weight = np.bincount(block, w)
            fitted, slope = glm.mean(np.bincount(block, w * eta) / weight)
            observed = np.clip(fitted + slope * np.bincount(block, r) / weight, glm.family.low, glm.family.high)
        points += [
            (number, x, y) for x, y in zip(fitted.tolist(), observed.tolist(), strict=True) if np.isfinite(x + y)
        ]
    points = points[:: ceil(len(points) / _MOST_POINTS) or 1]
    values = [value for _, *pair in points for value in pair]
    return {
        "points": points,
        "sites": list(tables),
        "x": Axis.around(values, 60, 420),
        "y": Axis.around(values, 270, 10),
    }
