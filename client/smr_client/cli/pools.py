"""The commands of `smr-client pool`."""

import json
from typing import Annotated

import typer

from smr_client.cli.context import site_home, site_state
from smr_common.runtime.commands import AsJson, Home, new_app, say
from smr_common.runtime.documents import to_json

app = new_app("Answer together with other sites, so that nobody sees this site's part.")


@app.command("list")
def list_pools(as_json: AsJson = False, home: Home = None) -> None:
    """Show the pools that name this site, with their members' keys and the code to compare."""
    from smr_client.enrolment import load_site
    from smr_client.operator_tools import pools

    found = pools.list_pools(load_site(site_home(home)))
    text = "\n\n".join(pool.text() for pool in found) or "No pool names this site."
    print(json.dumps(to_json(found), indent=2) if as_json else text)


@app.command()
def accept(
    name: Annotated[str, typer.Argument(help="The pool's name.")],
    code: Annotated[str, typer.Option("--code", metavar="CODE", help="As the other operators read it to you.")],
    home: Home = None,
) -> None:
    """Pin a pool's members and keys. From then on the site answers only through it."""
    from smr_client.enrolment import load_site
    from smr_client.operator_tools import pools

    pool = pools.accept_pool(load_site(site_home(home)), site_state(home), name, code)
    say(f"This site now answers only through the pool {pool.name} of {', '.join(pool.members)}.")


@app.command()
def leave(home: Home = None) -> None:
    """Answer alone again. The pool stops answering."""
    from smr_client.enrolment import load_site
    from smr_client.operator_tools import pools

    pools.leave_pool(load_site(site_home(home)), site_state(home))
    say("This site is in no pool.")
