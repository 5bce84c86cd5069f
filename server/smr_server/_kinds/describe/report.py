"""Table 1 as a page, with a histogram of each number."""

from dataclasses import dataclass
from itertools import pairwise

from smr_common.formula.columns import ColumnKind
from smr_common.protocol.job import Task
from smr_server._kinds.describe.result import Described, DescribedColumn, is_told, iso_date
from smr_server._kinds.describe.table_one import footnotes, header, lines
from smr_server._pages.charts import Axis
from smr_server._pages.report import render, report_page
from smr_server._rounds.transcript import Transcript

_MOST_GROUPS = 7  # There are no more colours.
_BALANCED = 0.1  # The usual bound on an SMD.


@dataclass(frozen=True)
class _Chart:
    name: str
    x: Axis
    y: Axis
    ticks: list[tuple[float, str]]
    bars: list[tuple[float, float, float]]  # Of all rows: left, right and top, in pixels.
    outlines: list[tuple[int, str]]  # A group's place, and the points of its outline.
    beyond: float  # The share of the values that lies outside, or the most that can.


def report_html(task: Task, result: Described, transcript: Transcript) -> str:
    shown = lines(result)
    return report_page(
        __package__,
        "table_one.html",
        task,
        result,
        header=header(result),
        lines=shown,
        footnotes=footnotes(result, shown),
        histograms=histograms_html(result),
        balance=balance_html(result),
    )


def balance_html(result: Described) -> str:
    """Return a plot of each column's SMD before and after weighting. It is empty for any other table."""
    rows = [
        (column.name, [own if is_told(own) else None for own in (column.unweighted.smd, column.smd)])
        for column in result.columns
        if column.unweighted and column.smd is not None
    ]
    highest = max([1.5 * _BALANCED, *(1.06 * smd for _, pair in rows for smd in pair if smd)])
    x = Axis(0.0, highest, 300, 740)
    ticks = [(tick, f"{tick:.4g}") for tick in x.ticks()]
    return render(__package__, "balance.html", rows=rows, x=x, ticks=ticks, balanced=_BALANCED) if rows else ""


def histograms_html(result: Described) -> str:
    """Return a part of a page, which is empty if no column has a histogram."""
    groups = [group.name for group in result.columns[0].groups]
    outlined = groups if result.by and len(groups) <= _MOST_GROUPS else []
    drawn = (column for column in result.columns if len(column.all_groups[0].histogram or ()) > 1)
    charts = [_chart(column, bool(outlined)) for column in drawn]
    return render(__package__, "histograms.html", groups=outlined, charts=charts) if charts else ""


def _chart(column: DescribedColumn, outlined: bool) -> _Chart:
    edges, overall = column.edges or (), column.all_groups[0].histogram or ()
    groups = {place: own.histogram for place, own in enumerate(column.groups) if outlined and own.histogram}
    tallest = max(max(shares) for shares in (overall, *groups.values()))
    x, y = Axis(edges[0], edges[-1], 45, 400), Axis(0, 105 * tallest or 1.0, 170, 10)
    spans = list(pairwise(map(x.at, edges)))
    write = iso_date if column.kind is ColumnKind.DATE else "{:.10g}".format
    every = -(-len(edges) * max(3, *(len(write(edge)) for edge in edges)) // 36)
    outlines = [
        (place, " ".join(f"{end},{y.at(100 * share)}" for span, share in zip(spans, own, strict=True) for end in span))
        for place, own in groups.items()
    ]
    return _Chart(
        name=column.name,
        x=x,
        y=y,
        ticks=[(x.at(edge), write(edge)) for edge in edges[::every]],
        bars=[(*span, y.at(100 * share)) for span, share in zip(spans, overall, strict=True)],
        outlines=outlines,
        beyond=max(column.all_groups[0].beyond or 0.0, 1 - sum(overall)),
    )
