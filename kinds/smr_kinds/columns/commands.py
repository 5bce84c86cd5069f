"""`smr-server columns`."""

import typer

from smr_common.option_fields import split_names
from smr_common.runtime.commands import AsJson, Home
from smr_kinds.columns.task import ListColumns
from smr_server._cli.context import session_at
from smr_server._cli.launching import Outputs, Sites, Timeout, follow

app = typer.Typer()


@app.command()
def columns(sites: Sites = None, timeout: Timeout = None, as_json: AsJson = False, home: Home = None) -> None:
    """Show which permitted columns each site has, and where their kinds disagree."""
    session = session_at(home)
    Outputs(as_json).deliver(session, follow(session, session.sign(ListColumns(), split_names(sites), timeout)))
