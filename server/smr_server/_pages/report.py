"""Self-contained HTML pages."""

from dataclasses import dataclass
from functools import cache

import jinja2

from smr_common.protocol.job import Task
from smr_common.protocol.messages import Query, Sums
from smr_common.protocol.wire.envelopes import key_fingerprint
from smr_server._pages import charts
from smr_server._pages.forests import model_forests
from smr_server._pages.penalty_path import path_plots
from smr_server._results.flow import flow_notes, flow_of, flow_rows
from smr_server._results.model_fit import ModelFit
from smr_server._results.numbers import number, p_value
from smr_server._results.result import Result
from smr_server._rounds.transcript import Transcript

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")


@dataclass
class _Released:
    least: int
    rounds: int = 0
    sums: int = 0
    block: int = 0
    wide: int = 0


@cache
def _environment(package: str) -> jinja2.Environment:
    loader = jinja2.ChoiceLoader([jinja2.PackageLoader(name, ".") for name in (package, __package__)])
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"p": p_value, "number": number, "count": "{:,}".format, "shortened": charts.shortened}
    return environment


def render(package: str, template: str, **values: object) -> str:
    """Fill a template of the package. It may extend page.html and import drawing.html. Every value is escaped."""
    return _environment(package).get_template(template).render(colours=_COLOURS, **values)


def report_page(package: str, template: str, task: Task, result: Result, **values: object) -> str:
    """Fill a job's own page, which may include flow.html."""
    flows = flow_of(task, result)
    flow = {"rows": flow_rows(flows), "notes": flow_notes(flows)}
    return render(package, template, result=result, flow=flow, **values)


def path_html(result: ModelFit, suffix: str = "") -> str:
    """`suffix` makes the ids unique in a page."""
    return render(__package__, "penalty_path.html", plots=plots, suffix=suffix) if (plots := path_plots(result)) else ""


def model_report(result: ModelFit, transcript: Transcript, calibration: charts.Calibration | None = None) -> str:
    released = {site.name: _Released(site.rows) for site in result.sites}
    for site, _, summary in transcript.summaries():
        table, entry = summary.representatives, released[site]
        entry.rounds += 1
        entry.block += int((table.block >= 0).sum())
        entry.wide += int((table.block < 0).sum())
        entry.least = min(entry.least, int(table.records.min()))
    for exchange in transcript.exchanges:
        for site, answer in exchange.answers.items():
            if isinstance(answer, Sums) and isinstance(exchange.question, Query):
                released[site].rounds += bool(exchange.question.round)
                released[site].sums += sum(array.size for array in answer.arrays)
    return report_page(
        __package__,
        "report.html",
        transcript.signed.job.task,
        result,
        analyst=transcript.signed.job.analyst,
        forests=[*model_forests(result)],
        path=path_html(result),
        convergence=charts.convergence(result),
        calibration=calibration,
        released=released,
        keys={site.name: key_fingerprint(site.signing_key) for site in transcript.outcome.sites},
    )
