"""Forest plots: a line for each estimate, with its interval. Ratios get a logarithmic axis."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import ceil, floor, isfinite, log
from statistics import median
from typing import Literal

from smr_server._pages.charts import Axis
from smr_server._results.effects import Effect, MetaAnalysis, without_intercept
from smr_server._results.model_fit import Coefficient, ModelFit
from smr_server._results.numbers import p_value

_LEFT, _RIGHT = 300, 670  # Of the axis, in pixels. Labels stand before it, and figures after it.
_MOST_PLOTS = 20  # Of a meta-analysis. Its table has all terms.


@dataclass(frozen=True)
class Line:
    label: str
    text: str = ""
    ends: tuple[float, float, float] | None = None  # The interval with the estimate between, in the axis's units.
    style: Literal["point", "heading", "summary"] = "point"
    size: float = 3.0


@dataclass(frozen=True)
class Forest:
    caption: str
    measure: str
    lines: Sequence[Line]
    x: Axis
    ticks: list[tuple[float, str]]


def line_of(label: str, effect: Effect | Coefficient, ratios: bool) -> Line:
    """An effect with ratios has its estimate and interval on their logarithms' scale."""
    figures = {name: getattr(effect, name) for name in Effect.__annotations__}
    text = "{} ({})".format(*Effect(**figures | ({} if ratios else {"ratio": None})).shown())
    low, estimate, high = effect.conf_low, effect.estimate, effect.conf_high
    if low is None or estimate is None or high is None or not isfinite(low + estimate + high):
        return Line(label, "not estimated")
    return Line(label, text if len(text) < 38 else "too uncertain to show", (low, estimate, high))


def forest(caption: str, measure: str, lines: Sequence[Line], *, ratios: bool, from_zero: bool = True) -> Forest:
    """The axis leaves out the range of an interval that separation has blown up. Such a line ends in an arrow."""
    drawn = [line.ends for line in lines if line.ends]
    usual = 200 * median([high - low for low, _, high in drawn] or [0.0])
    usual = min(usual, 40.0) if ratios else usual
    x = Axis.around(
        [0.0] * from_zero + [end for ends in drawn if ends[2] - ends[0] <= usual for end in ends], _LEFT, _RIGHT
    )
    ticks = ratio_ticks(x) if ratios else [(tick, f"{tick:.6g}") for tick in x.ticks()]
    return Forest(caption + ", on a logarithmic axis" * ratios, measure, lines, x, _spaced(ticks, x))


def _spaced(ticks: list[tuple[float, str]], x: Axis) -> list[tuple[float, str]]:
    """Drop the labels that have no room, working outwards from 0."""
    kept: list[tuple[float, str]] = []
    for tick, label in sorted(ticks, key=lambda pair: abs(pair[0])):
        has_room = all(abs(x.at(tick) - x.at(at)) > 3.6 * (len(label) + len(text)) + 6 for at, text in kept if text)
        kept.append((tick, label * has_room))
    return sorted(kept)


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


def model_forests(result: ModelFit) -> Iterator[Forest]:
    """Yield that of the coefficients, without an intercept, and then those of any further fits."""
    rows = [row for row in result.coefficients if row.conf_low is not None and result.penalty is None]
    slopes = [row for row in rows if not row.term.endswith("(Intercept)")]
    if rows:
        lines = [line_of(row.term, row, bool(result.ratio and slopes)) for row in slopes or rows]
        yield _of_model(result, "{} of each term", lines, ratios=bool(slopes))
    if result.subgroups:
        yield _of_subgroups(result)
    for own in without_intercept(result.meta_analysis or ())[:_MOST_PLOTS]:
        yield _of_sites(result, own)


def _of_model(result: ModelFit, caption: str, lines: Sequence[Line], ratios: bool = True) -> Forest:
    """`caption` has a place for the measure first."""
    ratio = result.ratio if ratios else None
    measure, scale = (ratio or "estimate").capitalize(), f", on the {result.link} scale" * (not ratio)
    caption = f"{caption.replace('{}', measure, 1)}, with {100 * result.level:g}% intervals{scale}"
    return forest(caption, measure, lines, ratios=bool(ratio))


def _of_subgroups(result: ModelFit) -> Forest:
    ratios, lines = bool(result.ratio), []
    terms = dict.fromkeys(effect.term for own in result.subgroups or () for effect in own.effects)
    for own in result.subgroups or ():
        lines.append(Line(own.factor, f"p for interaction: {p_value(own.p_value)}", style="heading"))
        lines += [line_of(own.label(effect), effect, ratios) for effect in own.effects]
    for row in (row for row in result.coefficients if row.term in terms):
        lines.append(replace(line_of("All rows" + f": {row.term}" * (len(terms) > 1), row, ratios), style="summary"))
    return _of_model(result, "{} of " + ", ".join(terms) + " in subgroups", lines)


def _of_sites(result: ModelFit, own: MetaAnalysis) -> Forest:
    ratios, largest = bool(result.ratio), max(site.weight for site in own.sites)
    lines = [replace(line_of(s.name, s, ratios), size=1.5 + 4 * (s.weight / largest) ** 0.5) for s in own.sites]
    pooled = next(row for row in result.coefficients if row.term == own.term)
    lines += [
        replace(line_of("Random effects", own, ratios), style="summary"),
        replace(line_of("All rows in one model", pooled, ratios), style="summary"),
    ]
    tau2, i2, _ = own.heterogeneity()
    return _of_model(
        result, "{} of " + f"{own.term} at each site (tau\N{SUPERSCRIPT TWO} {tau2}, I\N{SUPERSCRIPT TWO} {i2})", lines
    )
