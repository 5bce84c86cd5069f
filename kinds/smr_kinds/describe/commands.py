"""`smr-server describe`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from smr_common.option_fields import read_sites
from smr_common.runtime.commands import AsJson, Home, say, with_options
from smr_kinds.private_describe.task import DescribeOptions
from smr_server._cli.context import session_at
from smr_server._cli.launching import Csv, Outputs, Report, Sites, Timeout, follow

if TYPE_CHECKING:
    from smr_common.protocol.job import Task
    from smr_server._analyst.session import Finished

app = typer.Typer()


@app.command()
@with_options(DescribeOptions)
def describe(
    options: dict[str, Any],
    columns: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[COLUMN]...", help="Or expressions, such as 'log(pay)'. Default: all that sites share."
        ),
    ] = None,
    sites: Sites = None,
    timeout: Timeout = None,
    as_json: AsJson = False,
    csv: Csv = None,
    report: Report = None,
    home: Home = None,
) -> None:
    """Print a Table 1: counts, means, quartiles and levels, overall or by groups."""
    from smr_kinds.describe.choosing import choose

    outputs, chosen = Outputs(as_json, report, csv=csv), read_sites(sites)
    outputs.check()
    session = session_at(home)

    def run(task: "Task") -> "Finished":
        return follow(session, session.sign(task, chosen, timeout))

    task = choose(columns or None, options, lambda first: run(first).result(), lambda text: say(f"Warning: {text}"))
    outputs.deliver(session, run(task))
