"""The page of survival curves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from smr_common.kinds.survival.task import Survival
from smr_server._kinds.survival.result import Curve, Point, SurvivalCurves
from smr_server._pages.charts import Axis
from smr_server._pages.report import render
from smr_server._rounds.transcript import Transcript

_MOST_BANDS = 4


@dataclass(frozen=True)
class _Drawing:
    curve: Curve
    line: str
    band: str
    at_risk: dict[float, int]


def report_html(task: Survival, result: SurvivalCurves, transcript: Transcript) -> str:
    analyst, banded = transcript.signed.job.analyst, has_bands(result)
    return render(__package__, "curves.html", result=result, plot=plot_html(result), banded=banded, analyst=analyst)


def has_bands(result: SurvivalCurves) -> bool:
    return len(result.curves) <= _MOST_BANDS and bool(result.curves[0].steps)


def plot_html(result: SurvivalCurves, element_id: str = "curves", time_label: str = "Time") -> str:
    """Return a part of a page: the curves, over their numbers at risk."""
    times = [point.time for curve in result.curves for point in curve.steps] or [0.0]
    x, y = Axis(min(times), max(times) + (max(times) == min(times)), 170, 880), Axis(0.0, 1.0, 390, 10)
    drawings = [_drawing(curve, x, y, len(result.curves) <= _MOST_BANDS) for curve in result.curves]
    marked: list[float] = []  # The times whose numbers at risk have room under the axis.
    for time in sorted({time for drawing in drawings for time in drawing.at_risk if x.low <= time <= x.high}):
        if not marked or x.at(time) - x.at(marked[-1]) > 45:
            marked.append(time)
    return render(
        __package__, "plot.html", id=element_id, time_label=time_label, drawings=drawings, x=x, y=y, marked=marked
    )


def _drawing(curve: Curve, x: Axis, y: Axis, banded: bool) -> _Drawing:
    def stairs(points: Sequence[Point], height: Callable[[Point], float | None]) -> list[str]:
        corners, last = [], 1.0 if not points or (points[0].survival or 0.0) > 0.9 else points[0].survival or 0.0
        for point in points:
            level = known if (known := height(point)) is not None and known == known else point.survival or 0.0
            corners += [f"{x.at(point.time)},{y.at(last)}", f"{x.at(point.time)},{y.at(level)}"]
            last = level
        return corners

    band = stairs(curve.steps, lambda p: p.conf_high) + stairs(curve.steps, lambda p: p.conf_low)[::-1]
    line = stairs(curve.steps, lambda p: p.survival)
    return _Drawing(curve, " ".join(line), " ".join(band) if banded else "", {p.time: p.at_risk for p in curve.points})
