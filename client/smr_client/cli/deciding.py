"""The commands with which the operator decides on jobs that wait."""

import json
from dataclasses import asdict
from typing import Annotated

import typer

from smr_client.cli.context import site_state
from smr_common.errors import SmrError
from smr_common.runtime.commands import AsJson, Home, JobId, say
from smr_common.runtime.display import printable

app = typer.Typer()
Why = Annotated[str, typer.Option(metavar="TEXT", help="The analyst sees this, so name nobody in it.")]


def checked_reason(typed: str) -> str:
    from smr_common.refusals import WHY_CHARACTERS

    if len(why := " ".join(typed.split())) > WHY_CHARACTERS:
        raise SmrError("options", f"Shorten the reason to {WHY_CHARACTERS} characters. Nothing was changed.")
    return why


@app.command()
def pending(as_json: AsJson = False, home: Home = None) -> None:
    """List the jobs that wait for your decision, and those that were given up while they waited."""
    from smr_client.disclosure.expression_ledger import exposure
    from smr_client.operator_tools.pending import waiting_jobs

    state = site_state(home)
    jobs, exposed = waiting_jobs(state), exposure(state)
    if as_json:
        print(json.dumps([job.printed() | {"exposure": asdict(exposed)} for job in jobs], indent=2))
        return
    for job in jobs:
        print(job.text())
    is_any_waiting = not all(job.hold.abandoned for job in jobs)
    advice = "Decide with `smr-client approve JOB` or `smr-client deny JOB --why TEXT`."
    print(advice if is_any_waiting else "No job is waiting.")
    if any(job.hold.abandoned for job in jobs):
        print("`smr-client deny JOB` clears an abandoned job. `approve` does too, and accepts its key and expressions.")
    print(printable(exposed.text()))


@app.command()
def approve(job: JobId, home: Home = None) -> None:
    """Let a waiting job go on. The policy's rules still apply to it."""
    from smr_client.disclosure import holds

    state = site_state(home)
    abandoned = {hold.job for hold in holds.pending(state) if hold.abandoned}
    job = holds.decide(state, job, approve=True)
    say(f"Approved job {job}." + " It had been abandoned, so its analyst must run it again." * (job in abandoned))


@app.command()
def deny(
    job: JobId,
    reason: Annotated[str, typer.Argument(help="The same as --why.", show_default=False)] = "",
    why: Why = "",
    home: Home = None,
) -> None:
    """Refuse a waiting job."""
    from smr_client.disclosure import holds

    if reason and why:
        raise SmrError("options", "Give the reason once, in quotes, as in --why 'too few rows'. Nothing was changed.")
    why = checked_reason(why or reason)
    say(f"Denied job {holds.decide(site_state(home), job, approve=False, why=why)}.")
