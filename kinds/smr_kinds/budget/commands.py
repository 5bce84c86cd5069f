"""`smr-server budget`."""

import typer

from smr_common.option_fields import read_sites
from smr_common.runtime.commands import AsJson, Home
from smr_kinds.budget.task import ShowBudget
from smr_server._cli.context import session_at
from smr_server._cli.launching import Outputs, Sites, Timeout, follow

app = typer.Typer()


@app.command()
def budget(sites: Sites = None, timeout: Timeout = None, as_json: AsJson = False, home: Home = None) -> None:
    """Show what is left of each site's privacy budget."""
    session = session_at(home)
    Outputs(as_json).deliver(session, follow(session, session.sign(ShowBudget(), read_sites(sites), timeout)))
