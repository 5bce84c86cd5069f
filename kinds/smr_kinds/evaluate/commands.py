"""`smr-server evaluate`."""

from typing import Annotated

import typer

from smr_common.option_fields import read_sites
from smr_common.runtime.commands import AsJson, Home, JobId
from smr_server._cli.context import finished_job, session_at
from smr_server._cli.launching import Csv, Outputs, Report, Timeout, follow

app = typer.Typer()


@app.command()
def evaluate(
    job: JobId,
    sites: Annotated[
        str | None, typer.Option(metavar="A,B", help="Any sites, for external validation. Default: the fit's.")
    ] = None,
    where: Annotated[
        str | None, typer.Option(metavar="CONDITION", help="Use these rows, in place of the fit's filter.")
    ] = None,
    timeout: Timeout = None,
    as_json: AsJson = False,
    csv: Csv = None,
    report: Report = None,
    home: Home = None,
) -> None:
    """Check a fit at the sites: AUC, Brier score and calibration, or residuals by the fitted value."""
    from smr_kinds.evaluate.choosing import evaluation_of

    outputs, chosen = Outputs(as_json, report, csv=csv), read_sites(sites)
    outputs.check()
    session = session_at(home)
    task = evaluation_of(*finished_job(session, job).model(), where)
    outputs.deliver(session, follow(session, session.sign(task, chosen or task.fit_sites, timeout)))
