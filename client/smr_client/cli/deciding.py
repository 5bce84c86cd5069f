"""The commands with which the operator decides on jobs that wait."""

import json
from dataclasses import asdict

import typer

from smr_client.cli.context import site_state
from smr_common.runtime.commands import AsJson, Home, JobId, say
from smr_common.runtime.display import printable, when

app = typer.Typer()


@app.command()
def pending(as_json: AsJson = False, home: Home = None) -> None:
    """List the jobs that wait for your decision."""
    from smr_client.disclosure import holds
    from smr_client.disclosure.expression_ledger import exposure

    state = site_state(home)
    waiting, exposed = holds.pending(state), exposure(state)
    if as_json:
        print(json.dumps([asdict(hold) | {"exposure": asdict(exposed)} for hold in waiting], indent=2))
        return
    for hold in waiting:
        lines = [
            f"{hold.job}  from {hold.analyst}, since {when(hold.since)}",
            f"  {hold.model}",
            f"  Why: {hold.detail}",
        ]
        print("\n".join(map(printable, lines)))
    print("Decide with `smr-client approve JOB` or `smr-client deny JOB`." if waiting else "No job is waiting.")
    print(printable(exposed.text()))


@app.command()
def approve(job: JobId, home: Home = None) -> None:
    """Let a waiting job go on. The policy's rules still apply to it."""
    from smr_client.disclosure import holds

    say(f"Approved job {holds.decide(site_state(home), job, approve=True)}.")


@app.command()
def deny(job: JobId, home: Home = None) -> None:
    """Refuse a waiting job."""
    from smr_client.disclosure import holds

    say(f"Denied job {holds.decide(site_state(home), job, approve=False)}.")
