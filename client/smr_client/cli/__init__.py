"""The `smr-client` command. Each command imports what it needs, so that `--help` is quick."""

from pathlib import Path
from typing import Annotated

import typer

from smr_client.cli import audit, deciding, joining, offline, pools, studies, upkeep
from smr_client.cli.context import CACHE_GB, DATA_OPTION, CacheGb, site_home
from smr_common.errors import SmrError
from smr_common.runtime.commands import Home, Version, new_app, run

app = new_app("Run a site. With --data and no command, serve that folder's files to the federation.")
for commands in (joining, offline, deciding, audit, upkeep):
    app.add_typer(commands.app)
app.add_typer(pools.app, name="pool")
app.add_typer(studies.app, name="study")


@app.callback(invoke_without_command=True)
def daemon(
    context: typer.Context,
    data: Annotated[Path | None, DATA_OPTION] = None,
    home: Home = None,
    cache_gb: CacheGb = CACHE_GB,
    dask: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Compute on this Dask scheduler.")] = None,
    invite: Annotated[
        Path | None, typer.Option("--join", metavar="FILE", help="Join with this invite first, unless it is spent.")
    ] = None,
    version: Version = False,
) -> None:
    if context.invoked_subcommand:
        source = context.get_parameter_source("home")
        if data or dask or invite or (source and source.name == "COMMANDLINE"):
            raise SmrError("options", f"Put the options after `{context.invoked_subcommand}`.")
        return
    if data is None:
        raise SmrError("options", "Give --data DIR to start the site, or see `smr-client --help`.")
    from smr_client.daemon.run import run_daemon
    from smr_common.runtime.processes import as_daemon

    with as_daemon():
        run_daemon(site_home(home), data, int(cache_gb * 1e9), dask, invite)


def main() -> None:
    run(app, "smr-client")
