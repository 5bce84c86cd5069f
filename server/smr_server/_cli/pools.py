"""`smr-server pool`: the administrator's commands."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from smr_common.option_fields import split_names
from smr_common.runtime.commands import AsJson, Home, new_app, say
from smr_common.runtime.display import table
from smr_server._cli.context import server_home

if TYPE_CHECKING:
    from smr_server._service.pool_registry import PoolRegistry

app = new_app("Let three or more sites answer as one.")
Name = Annotated[str, typer.Argument(help="The pool's name.")]


def _registry(home: Path | None) -> "PoolRegistry":
    from smr_server._service.administration import open_registry

    return open_registry(server_home(home)).pools


@app.command()
def propose(name: Name, sites: Annotated[list[str], typer.Argument(help="Its members.")], home: Home = None) -> None:
    """Propose a pool. It answers once the operator of each member has accepted it."""
    pool = _registry(home).propose(name, split_names(",".join(sites)))
    say(f"Proposed the pool {name} of {', '.join(pool.members)}.")
    say("Each operator runs `smr-client pool list`, compares the code with the others, and accepts.")


@app.command("list")
def list_pools(as_json: AsJson = False, home: Home = None) -> None:
    """List the pools, and who has still to accept."""
    proposals = _registry(home).proposals()
    if as_json:
        print(
            json.dumps(
                [{"name": p.pool.name, "members": p.pool.members, "awaited": p.awaited} for p in proposals], indent=2
            )
        )
        return
    rows = [(p.pool.name, ", ".join(p.pool.members), ", ".join(p.awaited)) for p in proposals]
    print(table([("Pool", "Members", "Still to accept"), *rows]))


@app.command()
def withdraw(name: Name, home: Home = None) -> None:
    """Remove a pool that no site answers through."""
    _registry(home).withdraw(name)
    say(f"Withdrew the pool {name}.")
