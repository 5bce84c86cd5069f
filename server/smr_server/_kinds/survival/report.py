"""The page of survival curves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from smr_common.kinds.survival.task import Survival
from smr_server._kinds.survival.result import Curve, Point, SurvivalCurves
from smr_server._pages.charts import Axis
from smr_server._pages.report import render, report_page
from smr_server._rounds.transcript import Transcript

_MOST_BANDS = 4


@dataclass(frozen=True)
class _Drawing:
    curve: Curve
    line: str
    band: str
    at_risk: dict[float, int]


def report_html(task: Survival, result: SurvivalCurves, transcript: Transcript) -> str:
    analyst, plot = transcript.signed.job.analyst, plot_html(result)
    return report_page(__package__, "curves.html", task, result, plot=plot, banded=has_bands(result), analyst=analyst)


def has_bands(result: SurvivalCurves) -> bool:
    return len(result.curves) <= _MOST_BANDS and bool(result.curves[0].steps)


def plot_html(result: SurvivalCurves, element_id: str = "curves", time_label: str = "Time") -> str:
    """Return a part of a page: the curves, over their numbers at risk."""
    times = [point.time for curve in result.curves for point in curve.steps] or [0.0]
    x, y = Axis(min(times), max(times) + (max(times) == min(times)), 170, 880), Axis(0.0, _top(result), 390, 10)
    drawings = [_drawing(curve, x, y, len(result.curves) <= _MOST_BANDS) for curve in result.curves]
    marked: list[float] = []  # The times whose numbers at risk have room under the axis.
    for time in sorted({time for drawing in drawings for time in drawing.at_risk if x.low <= time <= x.high}):
        if not marked or x.at(time) - x.at(marked[-1]) > 45:
            marked.append(time)
    return render(
        __package__,
        "plot.html",
        id=element_id,
        time_label=time_label,
        measure=result.measure,
        drawings=drawings,
        x=x,
        y=y,
        marked=marked,
    )


def _top(result: SurvivalCurves) -> float:
    """Incidences are often small, so their axis ends at a round figure above them."""
    heights = (own for curve in result.curves for point in curve.steps for own in (point.incidence, point.conf_high))
    highest = max((own for own in heights if own is not None and own == own), default=1.0)
    return (
        next(top for top in (0.01, 0.02, 0.04, 0.1, 0.2, 0.4, 0.6, 0.8, 1.0) if top >= min(highest, 1.0))
        if result.has_causes
        else 1.0
    )


def _drawing(curve: Curve, x: Axis, y: Axis, banded: bool) -> _Drawing:
    def stairs(points: Sequence[Point], height: Callable[[Point], float | None]) -> list[str]:
        start = 1.0 if curve.cause is None else 0.0
        first = (points[0].height or 0.0) if points else start
        corners, last = [], start if abs(first - start) < 0.1 else first
        for point in points:
            level = known if (known := height(point)) is not None and known == known else point.height or 0.0
            corners += [f"{x.at(point.time)},{y.at(last)}", f"{x.at(point.time)},{y.at(level)}"]
            last = level
        return corners

    steps = [point for point in curve.steps if point.height is not None and point.height == point.height]
    band = stairs(steps, lambda p: p.conf_high) + stairs(steps, lambda p: p.conf_low)[::-1]
    line = stairs(steps, lambda p: p.height)
    return _Drawing(curve, " ".join(line), " ".join(band) if banded else "", {p.time: p.at_risk for p in curve.points})
