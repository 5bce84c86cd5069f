"""`smr-server columns`."""

import json
from functools import partial
from typing import Annotated

import typer

from smr_common.option_fields import read_sites
from smr_common.runtime.commands import AsJson, Home, say
from smr_server._cli.context import session_at
from smr_server._cli.launching import Sites, follow

app = typer.Typer()


@app.command()
def columns(
    sites: Sites = None,
    timeout: Annotated[
        int | None, typer.Option(metavar="SECONDS", help="Wait this long for a site that is online. Default: 600.")
    ] = None,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Show which permitted columns each site has, and where their kinds disagree."""
    from smr_kinds.columns.listing import list_columns

    session = session_at(home)
    listing = list_columns(session, read_sites(sites), timeout, partial(follow, session))
    print(json.dumps(listing.columns.printed()) if as_json else listing.columns.text())
    for absence in listing.absences:
        say(f"Warning: {absence}")
