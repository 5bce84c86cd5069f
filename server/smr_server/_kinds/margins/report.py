"""Margins as a page, with a plot of each table."""

from collections.abc import Iterator
from dataclasses import replace
from math import log

from smr_common.protocol.job import Task
from smr_server._kinds.margins.result import Standardised
from smr_server._pages.forests import Forest, forest, line_of
from smr_server._pages.report import report_page
from smr_server._rounds.transcript import Transcript


def report_html(task: Task, result: Standardised, transcript: Transcript) -> str:
    return report_page(__package__, "margins.html", task, result, forests=[*margins_forests(result)])


def margins_forests(result: Standardised) -> Iterator[Forest]:
    for name, margins in result.parts().items():
        lines = [line_of(own.level, own, ratios=False) for own in margins]
        if is_ratio := margins is result.ratios:
            lines = [replace(line, ends=line.ends and _logs(*line.ends)) for line in lines]
        against = f" against {result.means[0].level}" * (margins is not result.means)
        caption = f"Standardised {name} by {result.factor}{against}, with {100 * result.level:g}% intervals"
        yield forest(caption, name.capitalize(), lines, ratios=is_ratio, from_zero=bool(against))


def _logs(low: float, middle: float, high: float) -> tuple[float, float, float]:
    return log(max(low, 1e-300)), log(middle), log(high)
