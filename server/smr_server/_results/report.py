"""One self-contained HTML page about a fit."""

from importlib.resources import files

import jinja2

from smr_common.protocol.job import Fit
from smr_common.protocol.wire.envelopes import key_fingerprint
from smr_common.statistics.glm import Glm
from smr_server._results import charts, text
from smr_server._results.transcript import Transcript

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")


def report_html(fit: Fit, result: text.Document, transcript: Transcript) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"p": text.p_value, "count": "{:,}".format}
    released = {site["name"]: {"rounds": 0, "block": 0, "wide": 0, "least": site["rows"]} for site in result["sites"]}
    for site, _, summary in transcript.summaries():
        table, entry = summary.representatives, released[site]
        entry["rounds"] += 1
        entry["block"] += int((table.block >= 0).sum())
        entry["wide"] += int((table.block < 0).sum())
        entry["least"] = min(entry["least"], int(table.records.min()))
    return environment.from_string(files(__package__).joinpath("report.html").read_text(encoding="utf-8")).render(
        result=result,
        analyst=transcript.signed.job.analyst,
        model=text.model_lines(result),
        statistics=text.statistic_lines(result),
        coefficients=text.coefficient_rows(result),
        wald=text.wald_rows(result),
        forest=charts.forest(result),
        convergence=charts.convergence(result),
        calibration=charts.calibration(Glm(fit.family, fit.link, fit.theta), result, transcript),
        released=released,
        keys={site.name: key_fingerprint(site.signing_key) for site in transcript.outcome.sites},
        colours=_COLOURS,
    )
