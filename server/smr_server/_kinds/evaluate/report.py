"""An evaluation as a page: calibration and the ROC curve, or residuals by the fitted value."""

from dataclasses import dataclass

from smr_common.protocol.job import Task
from smr_server._kinds.evaluate.result import Bin, Evaluated
from smr_server._pages.charts import Axis
from smr_server._pages.report import render, report_page
from smr_server._rounds.transcript import Transcript

PARTY_NOTE = "Observed, fitted and residual are means. An external site took no part in the fit."
_MOST_SITES = 7  # There are no more colours.
_Z = 1.96


@dataclass(frozen=True)
class _Frame:
    x: Axis
    y: Axis


def report_html(task: Task, result: Evaluated, transcript: Transcript) -> str:
    return report_page(__package__, "evaluation.html", task, result, plots=plots_html(result, "h2", PARTY_NOTE))


def plots_html(result: Evaluated, heading: str, lead: str = "") -> str:
    """Return a part of a page. `heading` is the tag of each plot's title, and `lead` comes before the colours' key."""

    def height(own: Bin) -> float:
        return own.observed if result.is_binary else own.residual

    if not result.bins:
        return ""
    sites = result.sites if 1 < len(result.sites) <= _MOST_SITES else ()
    bins = [own for party in (result, *sites) for own in party.bins]
    reach = [height(own) + sign * _Z * (own.std_error or 0.0) for own in result.bins for sign in (-1, 1)]
    across, up = [own.fitted for own in bins], [0.0, *map(height, bins), *reach]
    if result.is_binary:
        across = up = [min(max(value, 0.0), 1.0) for value in across + up[1:]]
    return render(
        __package__,
        "plots.html",
        result=result,
        heading=heading,
        lead=lead,
        sites=sites,
        height=height,
        z=_Z,
        bins=_Frame(Axis.around(across, 60, 420), Axis.around(up, 270, 10)),
        unit=_Frame(Axis(0, 1, 60, 420), Axis(0, 1, 270, 10)),
    )
