"""The `smr-server` command. Each command imports what it needs, so that `--help` is quick."""

from smr_common.runtime.commands import Version, new_app, run
from smr_server._cli import administration, fitting, jobs, pools, r_session, studies, tables

app = new_app("Run the aggregator, and fit models across its sites.")
for commands in (administration, fitting, tables, jobs, r_session):
    app.add_typer(commands.app)


@app.callback()
def options(version: Version = False) -> None:
    pass


app.add_typer(pools.app, name="pool")
app.add_typer(studies.app, name="study")


def main() -> None:
    run(app, "smr-server", {"fit": fitting.fit, "study run": studies.run})
